//! The memory limit bounds all that a script makes the process allocate, and the memory comes back.

use redoubt_resp::{Protocol, Reply};
use redoubt_script::{
    Input, Libraries, ScriptCache,
    limits::{MAX_EVICTABLE_SCRIPTS, MIN_MEMORY_LIMIT},
};

use crate::{
    allocator::{measure, room_for},
    harness::{INPUT, Server, cache, check_values, eval, eval_on, show},
};

const NO_MEMORY: &str = "-ERR Error running script SHA, not enough memory|";
const REPLY_TOO_LARGE: &str = "-ERR the script's reply is larger than its memory limit allows|";

#[test]
fn no_script_allocates_past_the_limit_or_leaves_memory_behind() {
    check_peaks(2 << 20, || ScriptCache::new(2 << 20));
}

#[test]
fn nor_past_the_room_of_the_process() {
    // A run may take this much before it asks.
    const UNASKED_BYTES: usize = 256 << 10;
    check_peaks((2 << 20) + UNASKED_BYTES, || in_process_with_room(2 << 20));
}

fn in_process_with_room(bytes: usize) -> ScriptCache {
    let mut cache = cache();
    cache.set_process_room(room_for(bytes));
    cache
}

#[track_caller]
fn check_peaks(most_bytes: usize, new_cache: fn() -> ScriptCache) {
    // Each runs with a string `s` of growing length and a table `t` that has it many times, until something is refused.
    for work in [
        "return s",
        "return t",
        "return {ok = s}",
        "return {err = s}",
        "return {big_number = s}",
        "return {verbatim_string = {format = 'txt', string = s}}",
        "error(s)",
        "error({err = s})",
        "redis.error_reply(s)",
        "return _G[s]",
        "pcall(cjson.encode_keep_buffer, s)",
        "loadstring('error()', s)()",
        "local n = 0 load(function() n = n + 1 return t[n] end)",
        "table.concat(t)",
        "cjson.encode(s)",
        "cjson.encode(t)",
        "cjson.encode((s:gsub('x', '\\1')))",
        "cjson.decode('\"\\\\n' .. s .. '\"')",
        "cjson.decode('[' .. ('1,'):rep(#s / 8) .. '1]')",
        "local p = {} for i = 1, #s / 64 do p[i] = '\"' .. i .. '\":1' end p = table.concat(p, ',') \
         cjson.decode('{' .. p .. '}')",
        "cmsgpack.pack(t)",
        "cmsgpack.pack(unpack(t))",
        "cmsgpack.unpack('\\221\\127\\0\\0\\0' .. s)",
        "struct.pack(('c0'):rep(#t), unpack(t))",
        "struct.pack('!1073741824 c0 i32', s, 1)",
        "struct.unpack('c' .. #s - 1, s)",
        "redis.call('echo', unpack(t))",
        "local all = {} for i = 1, #s / 32 do all[i] = tostring(i) end",
    ] {
        let mut cache = new_cache();
        let source = format!("local s, t = ('x'):rep(ARGV[1]), {{}} for i = 1, 8 do t[i] = s end {work}");
        let script = cache.load(source.as_bytes()).unwrap();
        for length in [50_000, 120_000, 300_000, 450_000, 700_000, 1_500_000] {
            let length = length.to_string();
            let input = Input { keys: &[], args: &[length.as_bytes()] };
            let usage = measure(|| _ = cache.run(&script, input, &mut Server::default(), &mut Reply::segmented()));
            assert!(usage.peak <= most_bytes && usage.left < 256 << 10, "{work}, with {length} bytes: {usage:?}");
        }
    }
}

#[test]
fn arguments_count_against_the_limit() {
    let mut cache = ScriptCache::new(MIN_MEMORY_LIMIT);
    let script = cache.load(b"return 1").unwrap();
    let long = vec![b'x'; 2 * MIN_MEMORY_LIMIT];
    let mut reply = Reply::default();
    let usage =
        measure(|| _ = cache.run(&script, Input { keys: &[], args: &[&long] }, &mut Server::default(), &mut reply));
    assert!(show(&reply).ends_with("not enough memory|") && usage.peak < MIN_MEMORY_LIMIT, "{usage:?}");
}

#[test]
fn shared_parts_that_cannot_fit_are_refused_without_being_written() {
    let doubled = "local t = {} for i = 1, 40 do t = {t, t} end";
    let wide = "local t = {} for i = 1, 15 do t = {t, t, t, t, t, t, t, t} end";
    let repeated = "local s, t = ('x'):rep(2^18), {} for i = 1, 2^14 do t[i] = s end";
    let mut cache = cache();
    for (build, encode, expected) in [
        (doubled, "return t", REPLY_TOO_LARGE),
        (doubled, "return {map = {[t] = t}}", REPLY_TOO_LARGE),
        ("local t = {} t[1] = t t[2] = t", "return t", REPLY_TOO_LARGE),
        (repeated, "return t", REPLY_TOO_LARGE),
        (doubled, "cjson.encode(t)", NO_MEMORY),
        ("local t = {} for i = 1, 40 do t = {a = t, b = t} end", "cjson.encode(t)", NO_MEMORY),
        (repeated, "cjson.encode(t)", NO_MEMORY),
        ("cjson.encode_sparse_array(false, 0)", "cjson.encode({[2^30] = 1})", NO_MEMORY),
        (wide, "cmsgpack.pack(t)", NO_MEMORY),
        (repeated, "cmsgpack.pack(t)", NO_MEMORY),
        ("local t = {} for i = 1, 8 do t[i] = t end", "cmsgpack.pack(t)", NO_MEMORY),
    ] {
        let source = format!("{build} {encode}");
        let usage = measure(|| assert_eq!(eval(&mut cache, &source), expected, "{source}"));
        assert!(usage.peak < 8 << 20, "{source}: {usage:?}");
    }
}

#[test]
fn shared_parts_that_fit_are_written_in_full() {
    let build = "local t = {'leaf'} for i = 1, 14 do t = {t, t} end";
    let nest = |leaf: &str, pair: fn(&str) -> String| (0..14).fold(leaf.to_owned(), |inner, _| pair(&inner));
    let mut cache = cache();
    assert!(eval(&mut cache, &format!("{build} return t")) == nest("*1|$4|leaf|", |it| format!("*2|{it}{it}")));
    let json = nest(r#"["leaf"]"#, |it| format!("[{it},{it}]"));
    for encode in ["cjson.encode(t)", "cjson.encode(select(2, cmsgpack.unpack(cmsgpack.pack(1, t))))"] {
        assert!(eval(&mut cache, &format!("{build} return {encode}")) == format!("${}|{json}|", json.len()));
    }
}

#[test]
fn garbage_does_not_crowd_out_a_script_that_fits() {
    let keep = "local kept = {} for i = 1, 25 do kept[i] = ('x'):rep(1e5) .. i end";
    for mut cache in [ScriptCache::new(4 << 20), in_process_with_room(4 << 20)] {
        for churn in ["local s = kept[1] .. i", "redis.call('echo', kept[1], i)", "cjson.encode({kept[1], i})"] {
            let source = format!("{keep} for i = 1, 100 do {churn} end return #kept");
            assert_eq!(eval(&mut cache, &source), ":25|", "{churn}");
        }
    }
}

#[test]
fn the_limit_can_change_between_runs() {
    let mut cache = cache();
    for (limit, expected) in [(64 << 20, ":3000000|"), (2 << 20, NO_MEMORY), (64 << 20, ":3000000|")] {
        cache.set_memory_limit(limit);
        assert_eq!(eval(&mut cache, "return #('x'):rep(1000):rep(3000)"), expected);
    }
}

#[test]
fn a_run_that_frees_much_has_the_host_give_it_back() {
    let mut cache = cache();
    let gauge = cache.memory_gauge();
    for (source, purges) in [("return 1", 0), ("local s = ('x'):rep(1e4) for i = 1, 10 do s = s .. s end", 1)] {
        let mut server = Server::default();
        eval_on(&mut cache, &mut server, Protocol::Resp2, source);
        assert_eq!(server.purges, purges, "{source}");
        assert!((10_000..200_000).contains(&gauge.bytes()), "{source} left {} bytes", gauge.bytes());
    }
}

#[test]
fn a_library_counts_its_text_and_gives_its_data_back() {
    let mut libraries = Libraries::new(4 << 20);
    let gauge = libraries.memory_gauge();
    let library = |comment_bytes| {
        let hoard = "local kept redis.register_function('hoard', function() kept = ('x'):rep(1e6) end)";
        format!("#!lua name=l\n{hoard} --{}", "-".repeat(comment_bytes))
    };
    let refusal = libraries.load(library(5 << 20).as_bytes(), false, &mut Server::default()).unwrap_err();
    assert!(refusal.to_string().ends_with("not enough memory"));

    libraries.load(library(500_000).as_bytes(), false, &mut Server::default()).unwrap();
    let hoard = libraries.find(b"hoard").unwrap().clone();
    libraries.run(&hoard, INPUT, &mut Server::default(), &mut Reply::default());
    assert!((1_500_000..1_700_000).contains(&gauge.bytes()), "{}", gauge.bytes());
    libraries.delete(b"l");
    assert!(gauge.bytes() < 200_000, "{}", gauge.bytes());
}

#[test]
fn scripts_sent_with_eval_give_way_to_newer_ones() {
    let mut cache = cache();
    let loaded = cache.load(b"return 'loaded'").unwrap().digest;
    let promoted = cache.load_evictable(b"return 'promoted'").unwrap().digest;
    let idle = cache.load_evictable(b"return 'idle'").unwrap().digest;
    let busy = cache.load_evictable(b"return 'busy'").unwrap().digest;
    cache.load(b"return 'promoted'").unwrap();
    for number in 0..3 * MAX_EVICTABLE_SCRIPTS {
        let new = cache.load_evictable(format!("return {number}").as_bytes()).unwrap();
        let mut reply = Reply::default();
        for script in [new, cache.find(busy.as_ref()).unwrap()] {
            cache.run(&script, INPUT, &mut Server::default(), &mut reply);
        }
        assert_eq!(show(&reply), format!(":{number}|$4|busy|"));
    }
    assert_eq!([loaded, promoted, idle].map(|digest| cache.find(digest.as_ref()).is_some()), [true, true, false]);
    assert_eq!(cache.script_count(), MAX_EVICTABLE_SCRIPTS + 2);
    assert_eq!(cache.sources().count(), cache.script_count());
}

#[test]
fn the_cache_stays_within_the_limit() {
    const LIMIT: usize = 2 << 20;
    let mut cache = ScriptCache::new(LIMIT);
    let source = |number| format!("return '{number:050000}'");
    let usage = measure(|| (0..200).for_each(|number| _ = cache.load_evictable(source(number).as_bytes()).unwrap()));
    assert!(usage.peak < LIMIT, "{usage:?}");
    let refusal = (200..400).find_map(|number| cache.load(source(number).as_bytes()).err());
    assert!(refusal.unwrap().to_string().ends_with("not enough memory"));
}

/// Keys that all collide come out of `pairs` in an order that depends only on the order in which they went in.
#[test]
fn every_byte_of_a_string_counts_in_its_hash() {
    let ignored_positions = "(function()
        local function order(length, position, first, step)
            local keys, ranks = {}, {}
            for rank = 1, 20 do
                local letter = string.char(first + step * rank)
                keys[('x'):rep(position - 1) .. letter .. ('x'):rep(length - position)] = rank
            end
            for _, rank in pairs(keys) do ranks[#ranks + 1] = rank end
            return table.concat(ranks, ' ')
        end
        local ignored = 0
        for _, length in ipairs({1, 31, 32, 128, 129, 500}) do
            for position = 1, length do
                if order(length, position, 64, 1) == order(length, position, 85, -1) then ignored = ignored + 1 end
            end
        end
        return ignored
    end)()";
    check_values(&[(ignored_positions, "0")]);
}
