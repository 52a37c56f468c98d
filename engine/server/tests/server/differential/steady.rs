//! Rewriting a request so that its outcome depends on no clock, random pick or hash order. Mistakes in it stay.

use redoubt_base::number::{parse_f64_saturating, parse_i64, strtod};

use super::Request;

/// No collection in a history grows this large.
const EVERYTHING: &[u8] = b"10000";

pub fn has(request: &[Vec<u8>], word: &str) -> bool {
    request.iter().any(|arg| arg.eq_ignore_ascii_case(word.as_bytes()))
}

/// The positions that follow a word.
fn after(request: &Request, word: &str) -> Vec<usize> {
    (2..request.len()).filter(|at| has(&request[at - 1..*at], word)).collect()
}

/// Replaces the integers at these positions that lie in a range.
fn replace(request: &mut Request, positions: &[usize], range: std::ops::RangeInclusive<i64>, new: &[u8]) {
    for &at in positions {
        if request.get(at).and_then(|arg| parse_i64(arg)).is_some_and(|number| range.contains(&number)) {
            request[at] = new.to_vec();
        }
    }
}

/// Where a blocking command has its timeout.
pub fn timeout_position(request: &Request) -> Option<usize> {
    match &request[0][..] {
        b"blmpop" | b"bzmpop" => Some(1),
        b"blpop" | b"brpop" | b"blmove" | b"brpoplpush" | b"bzpopmin" | b"bzpopmax" => Some(request.len() - 1),
        b"xread" | b"xreadgroup" => after(request, "block").pop(),
        _ => None,
    }
    .filter(|at| (1..request.len()).contains(at))
}

fn key_count_position(name: &[u8]) -> Option<usize> {
    match name {
        b"zunion" | b"zinter" | b"zdiff" | b"zintercard" | b"sintercard" | b"lmpop" | b"zmpop" => Some(1),
        b"zunionstore" | b"zinterstore" | b"zdiffstore" | b"blmpop" | b"bzmpop" => Some(2),
        _ => (name.starts_with(b"eval") || name.starts_with(b"fcall")).then_some(2),
    }
}

/// Whether elements can tie, or keep a set's order. Redis leaves their order to chance.
pub fn sorts_loosely(request: &[Vec<u8>]) -> bool {
    request[0].starts_with(b"sort") && has(request, "by") && (has(request, "alpha") || !is_weighed(request))
}

fn is_weighed(request: &[Vec<u8>]) -> bool {
    request.windows(2).all(|pair| !has(&pair[..1], "by") || pair[1].contains(&b'*'))
}

/// `days` is unique in the history, so that no two spans of time are close enough for the clock to decide between them.
pub fn steady(request: &mut Request, days: i64) {
    let [seconds, millis] = [86_400, 86_400_000].map(|unit| (days * unit).to_string().into_bytes());
    let (second_spans, milli_spans) = match &request[0][..] {
        b"expire" | b"setex" => (vec![2], vec![]),
        b"pexpire" | b"psetex" | b"restore" | b"restore-asking" => (vec![], vec![2]),
        b"set" | b"getex" => (after(request, "ex"), after(request, "px")),
        b"xclaim" | b"xautoclaim" => (vec![], [vec![4], after(request, "idle")].concat()),
        b"xpending" => (vec![], after(request, "idle")),
        _ => Default::default(),
    };
    replace(request, &second_spans, 1..=1 << 40, &seconds);
    replace(request, &milli_spans, 1..=1 << 40, &millis);
    match &request[0][..] {
        b"xadd" => request.iter_mut().filter(|arg| *arg == b"*").for_each(|arg| *arg = b"12-*".into()),
        b"xread" | b"xreadgroup" => replace(request, &after(request, "block"), 0..=1 << 40, b"1"),
        b"spop" if request.len() == 2 => request.push(EVERYTHING.into()),
        b"spop" => replace(request, &[2], 1..=10_000, EVERYTHING),
        b"srandmember" | b"hrandfield" | b"zrandmember" => replace(request, &[2], -i64::MAX..=-1000, b"-20"),
        // Redis 7.2 overflows on these.
        b"lrem" => replace(request, &[2], i64::MIN..=i64::MIN, b"-10000"),
        b"lset" => {
            replace(request, &[2], i64::MIN..=-10_000, b"-10000");
            replace(request, &[2], 10_000..=i64::MAX, EVERYTHING);
        }
        b"scan" => scan_at_once(request, 1),
        b"hscan" | b"sscan" | b"zscan" => scan_at_once(request, 2),
        b"sort" if sorts_loosely(request) => request.retain(|arg| !arg.eq_ignore_ascii_case(b"store")),
        _ => {
            let is_wait =
                |arg: &[u8]| strtod(arg, parse_f64_saturating).is_some_and(|seconds| (-0.001..1e15).contains(&seconds));
            if let Some(at) = timeout_position(request).filter(|at| is_wait(&request[*at])) {
                request[at] = b"0.002".into();
            }
        }
    }
    // Which elements are left would decide which keys are missed.
    if sorts_loosely(request) && has(request, "limit") {
        after(request, "get").into_iter().for_each(|at| request[at] = b"#".into());
    }
    // When it only looks for keys, Redis takes whatever C's `atoi` makes of a malformed number of them.
    if let Some(count) = key_count_position(&request[0]).and_then(|at| request.get_mut(at))
        && parse_i64(count).is_none_or(|count| count.unsigned_abs() > 1000)
    {
        *count = b"abc".into();
    }
    // What Redis makes of a score that is no position depends on the processor.
    if request[0].starts_with(b"geo") {
        request.iter_mut().filter(|arg| arg.starts_with(b"sorted-set")).for_each(|key| *key = b"list:0".into());
    }
    // A range of names means something only where all scores are equal.
    if request[0].ends_with(b"bylex") || request[0] == b"zlexcount" || has(request, "bylex") {
        let source = if request[0] == b"zrangestore" { 2 } else { 1 };
        request.get_mut(source).into_iter().for_each(|key| *key = b"names".into());
    }
}

fn scan_at_once(request: &mut Request, cursor: usize) {
    let Some(given) = request.get_mut(cursor) else { return };
    if given != b"abc" {
        *given = b"0".into();
    }
    replace(request, &after(request, "count"), 1..=i64::MAX, EVERYTHING);
    request.splice(cursor + 1..cursor + 1, [b"count".into(), EVERYTHING.into()]);
}
