//! Whether outcomes are the same, allowing for clocks, random picks and hash order and for nothing else.

use redoubt_resp::Frame;

use super::{
    Request,
    grammar::name_of,
    history::{History, Step, line, relayed},
    play::{Outcome, Seen},
    steady::sorts_loosely,
    text,
};

pub struct Difference {
    pub step: usize,
    pub description: String,
}

/// One thing that was seen, with the request that it answers if there is one.
struct Observation<'a> {
    what: String,
    request: &'a [Vec<u8>],
    frame: Frame,
}

fn requests(step: &Step) -> &[Request] {
    match step {
        Step::Send(requests) => requests,
        Step::Wait(request) => std::slice::from_ref(request),
    }
}

/// The replies inside EXEC's are taken one by one.
fn observations<'a>(step: &'a Step, seen: &Seen) -> Vec<Observation<'a>> {
    let whole = |what: &str, frames: &[Frame]| Observation {
        what: what.into(),
        request: &[],
        frame: Frame::Array(frames.to_vec()),
    };
    let answer = |request: &'a Request, reply: &Frame| Observation {
        what: format!("the reply to {}", line(request)),
        request: relayed(request),
        frame: {
            let mut reply = canonical(relayed(request), reply.clone());
            if relayed(request).len() < request.len() {
                sort_maps(&mut reply);
            }
            reply
        },
    };
    let (mut all, mut queued) = (Vec::new(), Vec::new());
    if requests(step).len() == seen.replies.len() {
        for (request, reply) in requests(step).iter().zip(&seen.replies) {
            match reply {
                Frame::Simple(word) if word == b"QUEUED" => queued.push(request),
                Frame::Array(replies) if request[0] == b"exec" && replies.len() == queued.len() => {
                    all.extend(queued.iter().zip(replies).map(|(request, reply)| answer(request, reply)));
                    all.push(answer(request, &Frame::Array(Vec::new())));
                }
                _ => all.push(answer(request, reply)),
            }
        }
    } else {
        all.push(whole("the replies", &seen.replies));
    }
    // Keys are invalidated, and patterns matched, in hash order.
    let mut pushes = seen.pushes.clone();
    let is_match = |push: &Frame| text(&push.items()[0]) == "pmessage";
    pushes.chunk_by_mut(|left, right| is_match(left) && is_match(right)).for_each(<[Frame]>::sort);
    pushes.sort_by_key(|push| (text(&push.items()[0]) == "invalidate").then(|| push.clone()));
    all.extend([whole("the pushes", &pushes), whole("the events", &seen.events)]);
    all
}

/// `outcomes` has ours, then that of Redis.
pub fn first_difference(history: &History, outcomes: &[Outcome]) -> Option<Difference> {
    let differ = |step, what: &str, ours: &Frame, theirs: Option<&Frame>| {
        let (ours, theirs) = (ours.to_string(), theirs.map_or("nothing".into(), Frame::to_string));
        Difference { step, description: format!("  {what}\n  ours:   {ours:.1500}\n  theirs: {theirs:.1500}\n") }
    };
    let mut has_sorted = false;
    for (step, sent) in history.steps.iter().enumerate() {
        let [ours, theirs] = [0, 1].map(|side| observations(sent, &outcomes[side].steps[step]));
        for (index, ours) in ours.iter().enumerate() {
            let theirs = theirs.get(index);
            // Redis unpacks a sorted set to SORT it, and leaves it so.
            has_sorted |= ours.request.first().is_some_and(|name| name.starts_with(b"sort"));
            let is_unpacked =
                |theirs: &Frame| has_sorted && text(&ours.frame) == "listpack" && text(theirs) == "skiplist";
            if !theirs.is_some_and(|theirs| ours.equals(theirs) || is_unpacked(&theirs.frame)) {
                return Some(differ(step, &ours.what, &ours.frame, theirs.map(|theirs| &theirs.frame)));
            }
        }
    }
    let [ours, theirs] = [0, 1].map(|side| &outcomes[side].digest);
    (ours != theirs).then(|| differ(history.steps.len(), "DEBUG DIGEST", ours, Some(theirs)))
}

/// The names of the commands that gave no error.
pub fn successes(history: &History, outcome: &Outcome) -> Vec<String> {
    let steps = history.steps.iter().zip(&outcome.steps).filter(|(step, _)| requests(step).len() == 1);
    let fine = steps.filter(|(_, seen)| !matches!(seen.replies[..], [Frame::Error(_)]));
    fine.map(|(step, _)| name_of(&requests(step)[0])).collect()
}

impl Observation<'_> {
    fn equals(&self, other: &Self) -> bool {
        const SLACK_SECONDS: u64 = 600;
        match (self.request.first().map(Vec::as_slice), &self.frame, &other.frame) {
            (Some(b"ttl" | b"expiretime"), Frame::Int(ours @ 0..), Frame::Int(theirs @ 0..)) => {
                ours.abs_diff(*theirs) < SLACK_SECONDS
            }
            (Some(b"pttl" | b"pexpiretime"), Frame::Int(ours @ 0..), Frame::Int(theirs @ 0..)) => {
                ours.abs_diff(*theirs) < SLACK_SECONDS * 1000
            }
            (_, ours, theirs) => ours == theirs,
        }
    }
}

fn items_mut(frame: &mut Frame) -> &mut [Frame] {
    match frame {
        Frame::Array(items) | Frame::Map(items) | Frame::Set(items) => items,
        _ => &mut [],
    }
}

fn sort_pairs(frame: &mut Frame) {
    items_mut(frame).as_chunks_mut::<2>().0.sort();
}

/// A map that has passed through Lua is in the order of its table.
fn sort_maps(frame: &mut Frame) {
    items_mut(frame).iter_mut().for_each(sort_maps);
    match frame {
        Frame::Map(_) => sort_pairs(frame),
        Frame::Set(members) => members.sort(),
        _ => {}
    }
}

/// Keeps the types and the lengths.
fn outline(frame: &mut Frame) {
    match frame {
        Frame::Bulk(text) | Frame::Double(text) => text.clear(),
        _ => items_mut(frame).iter_mut().for_each(outline),
    }
}

/// Blanks what a stream's reports take from the clock, and their figures about Redis's radix tree.
fn blank_stream_figures(frame: &mut Frame) {
    const BLANKED: [&str; 6] = ["idle", "inactive", "seen-time", "active-time", "radix-tree-keys", "radix-tree-nodes"];
    match items_mut(frame) {
        // A pending entry: its id, perhaps its consumer, a time and a count.
        [Frame::Bulk(_), Frame::Int(time), Frame::Int(_)] => *time = 0,
        [Frame::Bulk(_), Frame::Bulk(_), Frame::Int(time), Frame::Int(_)] => *time = 0,
        items => {
            for [name, value] in items.as_chunks_mut().0 {
                if let (true, Frame::Int(figure)) = (BLANKED.contains(&&*text(name)), value) {
                    *figure = (*figure).min(0);
                }
            }
            items.iter_mut().for_each(blank_stream_figures);
        }
    }
}

fn canonical(request: &[Vec<u8>], mut reply: Frame) -> Frame {
    match name_of(request).as_str() {
        "keys" | "hkeys" | "hvals" | "smembers" | "sinter" | "sunion" | "sdiff" | "spop" | "pubsub|channels" => {
            items_mut(&mut reply).sort();
        }
        "hgetall" => sort_pairs(&mut reply),
        "scan" | "sscan" => items_mut(&mut reply).iter_mut().for_each(|part| items_mut(part).sort()),
        "hscan" | "zscan" => items_mut(&mut reply).iter_mut().for_each(sort_pairs),
        "dump" | "randomkey" | "srandmember" | "hrandfield" | "zrandmember" => outline(&mut reply),
        "xpending" | "xinfo|stream" | "xinfo|consumers" => blank_stream_figures(&mut reply),
        _ if sorts_loosely(request) => items_mut(&mut reply).fill(Frame::Null),
        _ => {}
    }
    reply
}
