//! Any text survives as a JSON string. What decodes can be encoded, and that decodes to as much.

#![no_main]

const CHECK: &str = "
    assert(cjson.decode(cjson.encode(ARGV[1])) == ARGV[1])
    local is_json, value = pcall(cjson.decode, ARGV[1])
    if is_json then
        cjson.encode_invalid_numbers('null')
        cjson.encode_number_precision(1 + #ARGV[1] % 14)
        local again = cjson.decode(cjson.encode(value))
        assert(type(value) ~= 'table' or #again == #value)
        assert(type(value) ~= 'string' or again == value)
    end
    return 1";

libfuzzer_sys::fuzz_target!(|input: &[u8]| redoubt_fuzz::lua::assert_holds(CHECK, &[input]));
