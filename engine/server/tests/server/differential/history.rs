//! What is sent to the servers: steps, any of which can be left out without spoiling the others.

use std::{fmt, iter::repeat_with};

use fastrand::Rng;
use redoubt_base::words::quote;

use super::{
    Request,
    grammar::{Grammar, damage},
    request,
    steady::{steady, timeout_position},
    words,
};

const RANDOM_STEPS: usize = 200;

const FIXTURE: &str = "
    mset string:0 10 string:1 abcdef bitmap:0 \"\\x00\\xff\\xf0\" bitmap:1 foobar weight:a 3 weight:b 1 weight:1 2.5
    rpush list:0 a b c a 1 b a
    rpush list:1 3 1 2 10 -7
    hset hash:0 a 1 b 1.5 c x
    hset hash:1 a 5 1 2 2 3 3 4 d e
    sadd set:0 a b c 1 2
    sadd set:1 1 2 3 10
    zadd sorted-set:0 1 a 2 b 2 c 3.5 d
    zadd sorted-set:1 0 1 1 2 -1 3 5 10 1 a
    zadd names 0 a 0 b 0 c 0 d 0 e 0 ee 0 f
    pfadd hyperloglog:0 a b c
    pfadd hyperloglog:1 c d
    geoadd geo:0 13.361389 38.115556 a 15.087269 37.502669 b 12.758489 38.788135 c
    geoadd geo:1 17.24151 38.788135 a 179.9 -84 d
    xadd stream:0 1-1 a 1
    xadd stream:0 2-0 a 2
    xadd stream:0 2-1 b 3 c 4
    xadd stream:0 3-0 a 5
    xadd stream:0 4-0 a 6
    xgroup create stream:0 readers 0
    xreadgroup group readers ann count 3 streams stream:0 >
    xgroup create stream:1 readers $ mkstream
    script load \"return 1\"
    function load \"#!lua name=lib\\nredis.register_function{function_name = 'f', flags = {'no-writes'}, callback = function() return 1 end}\"
    acl setuser ann";

/// Scripts that run their arguments as a command, and give back its reply. The last is for RESP3 clients.
const RELAYS: [&str; 3] = [
    "return redis.call(unpack(ARGV))",
    "return redis.pcall(unpack(ARGV))",
    "redis.setresp(3) return redis.call(unpack(ARGV))",
];

#[derive(Clone)]
pub enum Step {
    /// One client sends these.
    Send(Vec<Request>),
    /// A new client sends a blocking command, which may wait until the history ends.
    Wait(Request),
}

#[derive(Clone)]
pub struct History {
    pub is_resp3: bool,
    /// Collections outgrow their packed forms after a few elements.
    pub packs_little: bool,
    pub steps: Vec<Step>,
}

/// The command that a script runs for this request, or else the request itself.
pub fn relayed(request: &Request) -> &[Vec<u8>] {
    let is_relay = request.get(1).is_some_and(|script| RELAYS.iter().any(|relay| relay.as_bytes() == script));
    if is_relay { &request[3..] } else { request }
}

impl History {
    pub fn random(grammar: &Grammar, seed: u64) -> Self {
        let (is_resp3, packs_little, mut rng) = (seed & 1 == 1, seed & 2 == 2, Rng::with_seed(seed));
        let focus = words::pick(&mut rng, "string list hash set sorted-set stream stream bitmap geo generic");
        let mut author = Author { grammar, is_resp3, rng, focus, days: (1..2000).collect() };
        author.rng.shuffle(&mut author.days);
        let fixture = FIXTURE.trim().lines().chain((seed & 5 == 5).then_some("client tracking on"));
        let mut steps: Vec<_> = fixture.map(|line| Step::Send(vec![request(line)])).collect();
        steps.extend((0..RANDOM_STEPS).map(|_| author.step()));
        Self { is_resp3, packs_little, steps }
    }

    /// The steps that every history starts with, and the random ones.
    pub fn fixture_and_rest(&self) -> (&[Step], &[Step]) {
        self.steps.split_at(self.steps.len() - RANDOM_STEPS)
    }
}

struct Author<'a> {
    grammar: &'a Grammar,
    is_resp3: bool,
    rng: Rng,
    /// The group that half of the commands come from, so that its values get far from the fixture.
    focus: Vec<u8>,
    days: Vec<i64>,
}

impl Author<'_> {
    fn step(&mut self) -> Step {
        Step::Send(match self.rng.u8(..100) {
            0..6 => self.transaction(),
            6..14 => vec![self.script()],
            14..18 => vec![[request("command getkeysandflags"), self.command()].concat()],
            18 => self.subscription(),
            19 | 20 => return self.wait(),
            _ => vec![self.command()],
        })
    }

    fn command(&mut self) -> Request {
        let is_focused = self.rng.bool();
        let may_clear = self.rng.u8(..4) == 0;
        let mut command = self.grammar.request(&mut self.rng, |name, group| {
            (!is_focused || group.as_bytes() == self.focus) && (may_clear || !name.starts_with("flush"))
        });
        if self.rng.u8(..4) == 0 {
            let name = super::grammar::name_of(&command);
            let other = self.grammar.request(&mut self.rng, |other, _| other == name);
            damage(&mut self.rng, &mut command, &other);
        }
        steady(&mut command, self.days.pop().expect("a history has fewer commands than that"));
        command
    }

    /// One that gets exactly one reply.
    fn plain_command(&mut self) -> Request {
        repeat_with(|| self.command()).find(|command| !command[0].ends_with(b"subscribe")).unwrap()
    }

    fn script(&mut self) -> Request {
        let runner = words::pick(&mut self.rng, "eval eval eval eval_ro");
        [
            vec![runner, RELAYS[self.rng.usize(..2 + usize::from(self.is_resp3))].into(), b"0".into()],
            self.plain_command(),
        ]
        .concat()
    }

    fn transaction(&mut self) -> Vec<Request> {
        let mut requests = Vec::new();
        if self.rng.bool() {
            let meddler = self.plain_command();
            requests.extend([[request("watch missing"), meddler[1..].to_vec()].concat(), meddler]);
        }
        requests.push(request("multi"));
        for _ in 0..self.rng.u8(..4) {
            requests.push(if self.rng.u8(..8) == 0 { self.script() } else { self.plain_command() });
        }
        requests.push(vec![words::pick(&mut self.rng, "exec exec exec exec exec discard")]);
        requests
    }

    fn subscription(&mut self) -> Vec<Request> {
        let kind = ["", "p", "s"][self.rng.usize(..3)];
        let between = r#""ping" "ping a" "publish news a" "spublish news a" "pubsub numpat" "strlen weight:a" exec"#;
        let mut requests = vec![request(&format!("{kind}subscribe news n* news"))];
        requests.extend((0..3).map(|_| request(&String::from_utf8_lossy(&words::pick(&mut self.rng, between)))));
        requests.extend(["n* sport", "", ""].map(|names| request(&format!("{kind}unsubscribe {names}"))));
        requests
    }

    fn wait(&mut self) -> Step {
        loop {
            let mut command = self.grammar.request(&mut self.rng, |name, _| name.starts_with(['b', 'x']));
            if let Some(at) = timeout_position(&command) {
                command[at] = b"0".into();
                return Step::Wait(command);
            }
        }
    }
}

pub fn line(request: &[Vec<u8>]) -> String {
    let is_plain =
        |arg: &[u8]| !arg.is_empty() && arg.iter().all(|byte| byte.is_ascii_graphic() && !b"\"'".contains(byte));
    let word = |arg: &Vec<u8>| if is_plain(arg) { String::from_utf8_lossy(arg).into_owned() } else { quote(arg) };
    request.iter().map(word).collect::<Vec<_>>().join(" ")
}

impl fmt::Display for History {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let thresholds = if self.packs_little { "low" } else { "default" };
        writeln!(out, "RESP{}, {thresholds} thresholds", 2 + u8::from(self.is_resp3))?;
        self.steps.iter().try_for_each(|step| match step {
            Step::Send(requests) => requests.iter().try_for_each(|request| writeln!(out, "    {}", line(request))),
            Step::Wait(request) => writeln!(out, "    (another client) {}", line(request)),
        })
    }
}
