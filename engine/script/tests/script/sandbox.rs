//! What scripts cannot reach or change.

use crate::harness::{cache, check, check_errors, check_values, eval};

#[test]
fn the_globals_are_exactly_the_allowed_ones() {
    check_values(&[(
        "(function(t) for name in pairs(_G) do t[#t + 1] = name end table.sort(t) return unpack(t) end)({})",
        "ARGV KEYS _G _VERSION assert bit cjson cmsgpack collectgarbage coroutine error gcinfo getmetatable ipairs \
         load loadstring math next pairs pcall rawequal rawget rawset redis select server setmetatable string struct \
         table tonumber tostring type unpack xpcall",
    )]);
    check_errors(&[("return setfenv", "Script attempted to access nonexistent global variable 'setfenv'")]);
}

#[test]
fn every_reachable_table_refuses_every_kind_of_write() {
    let source = "local seen, queue, changed = {[KEYS] = true, [ARGV] = true}, {_G, getmetatable('')}, {}
        local writes = {
            function(t) t.new = 1 end,
            function(t) t[next(t)] = 1 end,
            function(t) rawset(t, 'new', 1) end,
            function(t) table.insert(t, 1) end,
            function(t) setmetatable(t, nil) end,
        }
        local count = 0
        for _, t in ipairs(queue) do
            if type(t) == 'table' and not seen[t] then
                seen[t], count = true, count + 1
                for i, write in ipairs(writes) do
                    local ok, message = pcall(write, t)
                    if ok or not message:find('Attempt to modify a readonly table') then changed[#changed + 1] = i end
                end
                queue[#queue + 1] = getmetatable(t) or false
                queue[#queue + 1] = select(2, pairs(t))
                for _, value in pairs(t) do queue[#queue + 1] = value end
            end
        end
        return {count, changed}";
    check(&[(source, "*2|:12|*0|")]);
}

#[test]
fn read_only_tables_read_like_plain_ones() {
    check_values(&[
        ("rawget(_G, 'redis') == redis, rawget(_G, 'nope'), next(bit) ~= nil, redis.nope", "true nil true nil"),
        ("table.foreach(struct, function() return 'seen' end), getmetatable(redis)", "seen nil"),
        (
            "getmetatable('').__index == string, ('x'):rep(2), setmetatable({}, {__index = math}).pi == math.pi",
            "true xx true",
        ),
        (
            "getmetatable(setmetatable({}, {__metatable = false})), getmetatable(1), getmetatable(cjson.null)",
            "false nil nil",
        ),
    ]);
}

#[test]
fn loaded_code_shares_the_sandbox() {
    check_values(&[
        ("loadstring('return ...')(3), loadstring('return _G')() == _G", "3 true"),
        ("load(('return 4'):gmatch('.'))()", "4"),
        ("coroutine.wrap(function() return loadstring('return _G')() == _G end)()", "true"),
        ("loadstring('+', '=name')", "nil name:1: unexpected symbol near '+'"),
    ]);
}

#[test]
fn bytecode_is_never_loaded() {
    let refusal = "nil x:1: unexpected symbol near 'char(27)'";
    check_values(&[
        ("loadstring(string.dump(function() end), '=x')", refusal),
        ("load(string.dump(function() end):gmatch('.'), '=x')", refusal),
    ]);
    check(&[(
        "\x1bLua",
        "-ERR Error compiling script (new function): user_script:1: unexpected symbol near 'char(27)'|",
    )]);
}

/// CVE-2025-49844: the chunk's name was freed if the collector ran as parsing began.
#[test]
fn a_collection_during_parsing_keeps_the_chunk_name() {
    let source = "for i = 1, 50 do
            local pieces, at = {'e', 'rror(\"x\")'}, 0
            local chunk = load(function()
                collectgarbage()
                for j = 1, 20 do local reuse = ('%07d'):format(j) end
                at = at + 1
                return pieces[at]
            end)
            local _, message = pcall(chunk)
            if message ~= '(load):1: x' then return message end
        end
        return 'intact'";
    // Lua's parser asks a reader again after an empty first piece, at the moment when nothing holds the name.
    let empty_first = "local calls = 0 load(function() calls = calls + 1 collectgarbage() end) return calls";
    check(&[(source, "$6|intact|"), (empty_first, ":1|")]);
}

/// CVE-2025-46817.
#[test]
fn unpack_refuses_ranges_that_overflow() {
    check_errors(&[
        ("unpack({}, 0, 2147483647)", "too many results to unpack"),
        ("unpack({}, -2, 2147483647)", "too many results to unpack"),
        ("unpack({}, -2147483648, 2147483647)", "too many results to unpack"),
        ("unpack({}, 1, 10000)", "too many results to unpack"),
    ]);
    check_values(&[("unpack({}, 2147483646, 2147483647)", "nil nil")]);
}

/// CVE-2025-46818.
#[test]
fn basic_types_keep_their_metatables() {
    check_errors(&[
        ("getmetatable('').__index = {}", "Attempt to modify a readonly table"),
        ("getmetatable('').__index.len = 1", "Attempt to modify a readonly table"),
        ("setmetatable(1, {})", "bad argument #1 to 'setmetatable' (table expected, got number)"),
        ("newproxy(true)", "Script attempted to access nonexistent global variable 'newproxy'"),
        ("getfenv(0)", "Script attempted to access nonexistent global variable 'getfenv'"),
    ]);
}

/// CVE-2025-46819.
#[test]
fn long_string_delimiters_are_bounded() {
    let literal = |level| format!("loadstring(('return [%s[x]%s]'):gsub('%%s', ('='):rep({level})), '=x')");
    check_values(&[
        (&format!("{}()", literal(65536)), "x"),
        (&literal(65537), "nil long string delimiter has more than 65536 '=' signs"),
    ]);
}

#[test]
fn a_script_cannot_leave_the_collector_off() {
    let mut cache = cache();
    eval(&mut cache, "collectgarbage('setpause', 1e6) collectgarbage('stop')");
    for _ in 0..5000 {
        eval(&mut cache, "return {}");
    }
    assert!(cache.interpreter_memory() < 100 << 10, "{} bytes", cache.interpreter_memory());
}
