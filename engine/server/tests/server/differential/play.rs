//! Sending a history to the servers, and noting all that a client can see of it.

use std::{collections::BTreeSet, iter::repeat_with, thread};

use redoubt_harness::{Client, Server};
use redoubt_resp::{Frame, Reply};

use super::{
    history::{History, Step},
    request, text,
};

/// It is echoed and published after each step, so that replies and events are known to be that step's.
const MARK: &str = "end-of-step";

/// Each setting with its low and its default value.
const THRESHOLDS: [(&str, i32, i32); 11] = [
    ("list-max-listpack-size", 3, -2),
    ("hash-max-listpack-entries", 4, 512),
    ("hash-max-listpack-value", 8, 64),
    ("set-max-intset-entries", 4, 512),
    ("set-max-listpack-entries", 5, 128),
    ("set-max-listpack-value", 8, 64),
    ("zset-max-listpack-entries", 4, 128),
    ("zset-max-listpack-value", 8, 64),
    ("stream-node-max-entries", 2, 100),
    ("stream-node-max-bytes", 100, 4096),
    ("hll-sparse-max-bytes", 30, 3000),
];

#[derive(Default)]
pub struct Seen {
    pub replies: Vec<Frame>,
    pub pushes: Vec<Frame>,
    /// What a subscriber to everything got, keyspace notifications included.
    pub events: Vec<Frame>,
}

pub struct Outcome {
    pub steps: Vec<Seen>,
    pub digest: Frame,
}

pub fn play(servers: &[Server], history: &History) -> Vec<Outcome> {
    thread::scope(|scope| {
        let players: Vec<_> = servers.iter().map(|server| scope.spawn(|| play_on(server, history))).collect();
        let outcomes: Result<_, _> = players.into_iter().map(|player| player.join()).collect();
        outcomes.unwrap_or_else(|_| panic!("a server stopped answering during this history: {history}"))
    })
}

fn play_on(server: &Server, history: &History) -> Outcome {
    let connect = || {
        let mut client = server.client();
        client.run(if history.is_resp3 { "hello 3" } else { "hello 2" });
        client
    };
    let mut admin = server.client();
    let resets = ["client kill skipme yes", "flushall", "script flush", "function flush", "debug set-active-expire 0"];
    admin.pipeline(resets.map(request));
    admin.run(&format!("config set notify-keyspace-events Amn{}", if history.is_resp3 { 'K' } else { 'E' }));
    for user in admin.run("acl users").items().iter().filter(|user| text(user) != "default") {
        admin.call(&[b"acl", &b"deluser"[..], user.text().unwrap_or_default()]);
    }
    admin.pipeline(THRESHOLDS.map(|(name, low, usual)| {
        request(&format!("config set {name} {}", if history.packs_little { low } else { usual }))
    }));
    let (mut client, mut listener) = (connect(), server.client());
    listener.run("psubscribe *");

    let (mut steps, mut waiters) = (Vec::new(), Vec::new());
    for run in history.steps.chunk_by(|left, right| matches!((left, right), (Step::Send(_), Step::Send(_)))) {
        let mut bytes = Reply::default();
        for step in run {
            match step {
                Step::Send(requests) => requests.iter().for_each(|request| bytes.bulks(request)),
                Step::Wait(command) => {
                    // The two requests arrive together, so the second has run by the time that the first is answered.
                    let (mut waiter, mut both) = (connect(), Reply::default());
                    both.bulks(["client", "id"]);
                    both.bulks(command);
                    waiter.send_raw(both.bytes());
                    waiters.push((steps.len(), waiter.read(), waiter));
                }
            }
            bytes.bulks(["publish", MARK, ""]);
            bytes.bulks(["echo", MARK]);
        }
        client.send_raw(bytes.bytes());
        steps.extend(run.iter().map(|_| read_step(&mut client, &mut listener)));
    }
    for (step, id, mut waiter) in waiters {
        admin.run(&format!("client unblock {id}"));
        steps[step].replies.push(waiter.read());
    }
    // Redis's digest counts the keys that have expired but were not looked at since.
    admin.pipeline((0..16).flat_map(|db| [request(&format!("select {db}")), request("scan 0 count 10000")]));
    Outcome { steps, digest: admin.run("debug digest") }
}

fn has_error(reply: &Frame) -> bool {
    matches!(reply, Frame::Error(_)) || reply.items().iter().any(has_error)
}

fn read_step(client: &mut Client, listener: &mut Client) -> Seen {
    let is_mark = |frame: &Frame| frame.text() == Some(MARK.as_bytes());
    let frames = repeat_with(|| client.read()).take_while(|frame| !is_mark(frame));
    let (pushes, mut replies): (Vec<_>, Vec<_>) = frames.partition(|frame| matches!(frame, Frame::Push(_)));
    replies.pop();
    let events = repeat_with(|| listener.read()).take_while(|event| !is_mark(&event.items()[2]));
    // How often a command looks for a missing key, in what order, and whether before it fails, is its own business.
    let events = events.map(|event| Frame::Array(event.items()[2..].to_vec()));
    let (misses, mut events): (Vec<_>, Vec<_>) = events.partition(|event| event.to_string().contains("keymiss"));
    if !replies.iter().any(has_error) {
        events.extend(BTreeSet::from_iter(misses));
    }
    Seen { replies, pushes, events }
}
