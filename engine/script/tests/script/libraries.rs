//! `bit`, `struct`, `cmsgpack` and `math.random`.

use crate::harness::{check, check_errors, check_values};

#[test]
fn bit_works_on_signed_32_bit_integers() {
    check_values(&[
        ("bit.tobit(2^32 + 5), bit.tobit(0xffffffff), bit.tobit(2.5), bit.bnot(0)", "5 -1 2 -1"),
        ("bit.band(7, 14, 12), bit.bor(1, 2, '4'), bit.bxor(1, 3)", "4 7 2"),
        ("bit.lshift(1, 33), bit.rshift(-256, 8), bit.arshift(-256, 8)", "2 16777215 -1"),
        ("bit.rol(0x80000001, 1), bit.ror(3, 1), bit.bswap(0x01020304)", "3 -2147483647 67305985"),
        ("bit.tohex(255), bit.tohex(-1, -4), bit.tohex(65535, -2147483648)", "000000ff FFFF 0000FFFF"),
    ]);
    check_errors(&[("bit.band(1, {})", "bad argument #2 to 'band' (number expected, got table)")]);
}

#[test]
fn struct_packs_records() {
    check_values(&[
        ("hex(struct.pack('>hI3<Hbx', -2, 1, 1, 255))", "fffe0000010100ff00"),
        ("hex(struct.pack('>!4 b i f', 1, 2, 1.5))", "01000000000000023fc00000"),
        ("hex(struct.pack('s c2 c0', 'a', 'bcd', 'ef'))", "610062636566"),
        ("struct.unpack('>hB', '\\255\\254\\255')", "-2 255 4"),
        ("struct.unpack('Bc0s', 'x\\2abc\\0', 2)", "ab c 7"),
        ("struct.unpack('dl', struct.pack('dl', 0.1, -2^40))", "0.1 -1099511627776 17"),
        ("struct.size('!bd'), struct.size('bdc3')", "16 12"),
    ]);
    check_errors(&[
        ("struct.pack('z')", "bad argument #1 to 'pack' (invalid format option 'z')"),
        ("struct.pack('ii', 1)", "bad argument #3 to 'pack' (number expected, got nil)"),
        ("struct.pack('i33', 1)", "integral size 33 is larger than limit of 32"),
        ("struct.pack('c99999999999', '')", "integral size overflow"),
        ("struct.pack('!3')", "alignment 3 is not a power of 2"),
        ("struct.unpack('i', 'abc')", "bad argument #2 to 'unpack' (data string too short)"),
        ("struct.unpack('bc0', '\\255abc')", "bad argument #2 to 'unpack' (data string too short)"),
        ("struct.unpack('c0', 'abc')", "format 'c0' needs a previous size"),
        ("struct.unpack('s', 'abc')", "unfinished string in data"),
        ("struct.size('s')", "bad argument #1 to 'size' (option 's' has no fixed size)"),
    ]);
}

#[test]
fn msgpack_picks_the_shortest_form() {
    check_values(&[
        ("hex(cmsgpack.pack(127, 128, 256, 65536, 2^32))", "7fcc80cd0100ce00010000cf0000000100000000"),
        ("hex(cmsgpack.pack(-32, -33, -129, -32769))", "e0d0dfd1ff7fd2ffff7fff"),
        ("hex(cmsgpack.pack(1.5, 0.1, nil, true, type))", "ca3fc00000cb3fb999999999999ac0c3c0"),
        ("hex(cmsgpack.pack({}, {1, 'a'}, {[2] = 1}))", "909201a161810201"),
        ("hex(cmsgpack.pack(('x'):rep(32)):sub(1, 2)), hex(cmsgpack.pack(('x'):rep(256)):sub(1, 3))", "d920 da0100"),
        ("(function(t) t[1] = t return hex(cmsgpack.pack(t)) end)({})", "91919191919191919191919191919191c0"),
    ]);
}

#[test]
fn msgpack_unpacks_streams() {
    check_values(&[
        ("cmsgpack.unpack(cmsgpack.pack(-129, 2^40, 0.1, 'a', nil, false))", "-129 1099511627776 0.1 a nil false"),
        ("cjson.encode(cmsgpack.unpack(cmsgpack.pack({a = {1, {b = 2}}})))", r#"{"a":[1,{"b":2}]}"#),
        ("cmsgpack.unpack_one('\\1\\2\\3', 1)", "2 2"),
        ("cmsgpack.unpack_limit('\\1\\2\\3', 5, 1)", "-1 2 3"),
    ]);
    check_errors(&[
        ("cmsgpack.unpack('\\221\\255\\255\\255\\255')", "Missing bytes in input."),
        ("cmsgpack.unpack('\\193')", "Bad data format in input."),
        ("cmsgpack.unpack('\\129\\192\\1')", "table index is nil"),
        ("cmsgpack.unpack_one('a', 2)", "Start offset 2 greater than input length 1."),
        ("cmsgpack.pack()", "bad argument #0 to 'pack' (MessagePack pack needs input.)"),
    ]);
}

#[test]
fn decoders_survive_random_bytes() {
    let source = r#"math.randomseed(7)
        local function noise(alphabet)
            local t = {}
            for i = 1, math.random(12) do
                local at = alphabet and math.random(#alphabet)
                t[i] = alphabet and alphabet:sub(at, at) or string.char(math.random(0, 255))
            end
            return table.concat(t)
        end
        local accepted = {0, 0, 0, 0}
        local function try(kind, ...) if pcall(...) then accepted[kind] = 1 end end
        for i = 1, 5000 do
            try(1, cjson.decode, noise('[]{}",:\\u0d8e.+-xpinfa '))
            try(2, cmsgpack.unpack, noise())
            try(3, struct.unpack, noise('<>!xbBhlTiIcsfd0139 '), noise() .. noise(), math.random(-1, 3))
            try(4, struct.pack, noise('<>!xbBhlTiIcsfd0139 '), -1, 1e300, '12', 0/0)
        end
        return accepted"#;
    check(&[(source, "*4|:1|:1|:1|:1|")]);
}

#[test]
fn integers_are_read_as_strtod_reads_them() {
    check_values(&[
        ("tonumber('0'), tonumber('007'), tonumber(''), tonumber('12 '), tonumber('12x')", "0 7 nil 12 nil"),
        ("tonumber('0x10'), tonumber('1e3'), tonumber('-5'), tonumber('1.5')", "16 1000 -5 1.5"),
        ("tonumber('999999999999999') == 1e15 - 1, tonumber('9007199254740993') == 2^53", "true true"),
    ]);
}

#[test]
fn random_numbers_follow_redis() {
    check_values(&[
        ("math.random()", "0.39646477363839"),
        ("math.randomseed(10), math.random(1000), math.random(-5, 5)", "nil 879 3"),
    ]);
    check_errors(&[("math.random(2, 1)", "bad argument #2 to 'random' (interval is empty)")]);
}
