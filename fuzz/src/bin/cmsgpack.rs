//! Any bytes survive as a MessagePack string. What unpacks can be packed, and that unpacks to as many values.

#![no_main]

const CHECK: &str = "
    local function count(succeeded, ...) return succeeded and select('#', ...), {...} end
    assert(cmsgpack.unpack(cmsgpack.pack(ARGV[1])) == ARGV[1])
    pcall(cmsgpack.unpack_one, ARGV[1], ARGV[1]:byte(-1))
    pcall(cmsgpack.unpack_limit, ARGV[1], ARGV[1]:byte(-2, -1))
    local length, values = count(pcall(cmsgpack.unpack, ARGV[1]))
    if length and length > 0 then
        local again, fault = count(pcall(cmsgpack.unpack, cmsgpack.pack(unpack(values, 1, length))))
        -- A table that is nested too deep is packed as nil, even where it is a key.
        assert(again == length or fault[1] == 'table index is nil')
    end
    return 1";

libfuzzer_sys::fuzz_target!(|input: &[u8]| redoubt_fuzz::lua::assert_holds(CHECK, &[input]));
