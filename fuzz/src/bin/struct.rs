//! An input is a format, a line break and data. `unpack`, `pack` and `size` fail cleanly, or agree on the length.

#![no_main]

const CHECK: &str = "
    local format, data = ARGV[1], ARGV[2]
    pcall(struct.unpack, format, data, data:byte(-1))
    pcall(struct.pack, format, data, -1e300, 0 / 0, #data, data)
    local has_size, size = pcall(struct.size, format)
    local values = {pcall(struct.unpack, format, data)}
    if values[1] and has_size then
        assert(values[#values] == size + 1)
        assert(#struct.pack(format, unpack(values, 2)) == size)
    end
    return 1";

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut parts = input.splitn(2, |&byte| byte == b'\n');
    let format = parts.next().unwrap_or_default();
    redoubt_fuzz::lua::assert_holds(CHECK, &[format, parts.next().unwrap_or_default()]);
});
