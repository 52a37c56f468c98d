//! `cjson`.

use crate::harness::{check, check_errors, check_values};

#[test]
fn values_are_encoded() {
    check_values(&[
        ("cjson.encode({1, 'a', true, cjson.null, {}})", r#"[1,"a",true,null,{}]"#),
        ("cjson.encode({[1] = 1, [3] = 3}), cjson.encode({[0] = 1}), cjson.encode(nil)", r#"[1,null,3] {"0":1} null"#),
        (r#"cjson.encode('"\\/\b\f\n\r\t\0\127é')"#, r#""\"\\\/\b\f\n\r\t\u0000\u007fé""#),
        (
            "cjson.encode({0.1, 1/3, 1e14, 99999999999999, -1e-5, 2^53})",
            "[0.1,0.33333333333333,1e+14,99999999999999,-1e-05,9.007199254741e+15]",
        ),
    ]);
}

#[test]
fn numbers_are_written_as_c_writes_them() {
    let source = "math.randomseed(1) for i = 1, 3000 do
        local precision, n = math.random(14), (math.random() - 0.5) * 10 ^ math.random(-20, 20)
        if i % 2 == 0 then n = math.floor(n) end
        cjson.encode_number_precision(precision)
        if cjson.encode(n) ~= string.format('%.' .. precision .. 'g', n) then return tostring(n) end
    end return 'same'";
    check(&[(source, "$4|same|")]);
}

#[test]
fn text_is_decoded() {
    check_values(&[
        (r#"cjson.decode(' {"a" : [1, {"b": null}]} ').a[2].b == cjson.null"#, "true"),
        ("unpack(cjson.decode('[0.0, -5e3, 0.3e-3, true, false]'))", "0 -5000 0.0003 true false"),
        ("unpack(cjson.decode('[+1, 0x1F, 0x1.8p1, 007, -Infinity]'))", "1 31 3 7 -inf"),
        (r#"cjson.decode([["a\u00e9\ud83d\ude00\/b"]])"#, "aé😀/b"),
    ]);
}

#[test]
fn bad_input_is_located() {
    check_errors(&[
        ("cjson.decode('')", "Expected value but found T_END at character 1"),
        ("cjson.decode('[1,]')", "Expected value but found T_ARR_END at character 4"),
        ("cjson.decode('[1 2]')", "Expected comma or array end but found T_NUMBER at character 4"),
        ("cjson.decode('{1:2}')", "Expected object key string but found T_NUMBER at character 2"),
        (r#"cjson.decode('{"a" "b"}')"#, "Expected colon but found T_STRING at character 6"),
        ("cjson.decode('1 x')", "Expected the end but found invalid token at character 3"),
        ("cjson.decode('-')", "Expected value but found invalid number at character 1"),
        (r#"cjson.decode('"abc')"#, "Expected value but found unexpected end of string at character 5"),
        (r#"cjson.decode([["\ud83d"]])"#, "Expected value but found invalid unicode escape code at character 2"),
        (r#"cjson.decode([["a\q"]])"#, "Expected value but found invalid escape code at character 3"),
        ("cjson.decode('1\\0')", "JSON parser does not support UTF-16 or UTF-32"),
        ("cjson.encode(1/0)", "Cannot serialise number: must not be NaN or Inf"),
        ("cjson.encode({type})", "Cannot serialise function: type not supported"),
        ("cjson.encode({[true] = 1})", "Cannot serialise boolean: table key must be a number or string"),
        ("cjson.encode({[20] = 1})", "Cannot serialise table: excessively sparse array"),
        ("cjson.encode()", "bad argument #1 to 'encode' (expected 1 argument)"),
    ]);
}

#[test]
fn settings_apply_to_one_table_and_one_run() {
    check_values(&[
        ("cjson.encode_sparse_array(true), cjson.encode({[20] = 1})", r#"true {"20":1}"#),
        ("cjson.encode_sparse_array()", "false 2 10"),
        ("cjson.encode_invalid_numbers('null'), cjson.encode(1/0)", "null null"),
        (
            "(function(j) j.encode_number_precision(2) return j.encode(1/3), cjson.encode(0.125) end)(cjson.new())",
            "0.33 0.125",
        ),
    ]);
    check_errors(&[
        ("cjson.encode_max_depth(1) cjson.encode({{}})", "Cannot serialise, excessive nesting (2)"),
        ("cjson.decode_max_depth(1) cjson.decode('[[]]')", "Found too many nested data structures (2) at character 2"),
        (
            "cjson.decode_invalid_numbers(false) cjson.decode('01')",
            "Expected value but found invalid number at character 1",
        ),
        (
            "cjson.encode_number_precision(15)",
            "bad argument #1 to 'encode_number_precision' (expected integer between 1 and 14)",
        ),
    ]);
}
