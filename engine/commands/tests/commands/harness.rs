//! Runs handlers on a bare keyspace, and compares what they answer, log and announce with a transcript.

use std::cell::Cell;

use redoubt_base::Room;
use redoubt_base::words;
use redoubt_commands::{Block, Context, Log, Row, Settings, rows};
use redoubt_keyspace::{Effect, Expiry, Keyspace};
use redoubt_resp::{Frame, Protocol, Reply};

pub struct Harness {
    rows: Vec<Row>,
    pub keyspace: Keyspace,
    pub settings: Settings,
    pub room_bytes: usize,
    pub protocol: Protocol,
    pub db: usize,
    pub now: i64,
    pub expiry: Expiry,
    /// Every command logged so far, in RESP.
    pub history: Vec<u8>,
    /// What the last command asked to wait for.
    pub block: Option<Block>,
    /// Whether the last command would trip a WATCH.
    modified: bool,
    /// What the last command logged and announced.
    logged: String,
    events: String,
}

impl Default for Harness {
    fn default() -> Self {
        let mut keyspace = Keyspace::new(16, [1; 16], 1);
        keyspace.listening = true;
        let (settings, protocol, history, block, modified, logged, events) = Default::default();
        Self {
            rows: rows(),
            keyspace,
            settings,
            room_bytes: usize::MAX,
            protocol,
            db: 0,
            now: 1_000_000,
            expiry: Expiry::Remove,
            history,
            block,
            modified,
            logged,
            events,
        }
    }
}

impl Harness {
    /// The reply, or nothing if the command blocks.
    pub fn run(&mut self, args: &[&[u8]]) -> Option<Frame> {
        let named = |name: Vec<u8>| self.rows.iter().find(|row| name.eq_ignore_ascii_case(row.spec.name.as_bytes()));
        let row = named(args[..args.len().min(2)].join(&b'|')).or(named(args[0].to_vec())).expect("a known command");
        assert!(row.spec.accepts(args.len()), "wrong arity");
        let (mut reply, mut log, changes) = (Reply::new(self.protocol), Log::default(), self.keyspace.changes());
        thread_local!(static ROOM_BYTES: Cell<usize> = const { Cell::new(0) });
        ROOM_BYTES.set(self.room_bytes.min(isize::MAX as usize / 2));
        // What a command is granted, it is taken to have used.
        let room = Room(|wanted| {
            let left = ROOM_BYTES.get();
            ROOM_BYTES.set(left.checked_sub(wanted.saturating_sub(Room::MARGIN_BYTES)).unwrap_or(left));
            (left + Room::MARGIN_BYTES) as isize
        });
        reply.room = room;
        log.enabled = true;
        self.keyspace.effects.clear();
        let mut cx = Context {
            db: self.keyspace.view(self.db, self.now),
            args,
            reply: &mut reply,
            log: &mut log,
            settings: &self.settings,
            room,
            may_read_any_key: true,
            in_script: false,
            may_block: true,
            block: None,
        };
        cx.db.expiry = self.expiry;
        let outcome = row.handler.unwrap()(&mut cx).and_then(|()| redoubt_commands::room::check_reply(cx.reply));
        self.block = cx.block;
        let blocked = self.block.is_some();
        if log.count() == 0 && self.keyspace.changes() > changes {
            log.write(args);
        }
        let logged = log.commands().parts(0..log.commands().len()).collect::<Vec<_>>().concat();
        self.history.extend(&logged);
        self.modified =
            self.keyspace.effects.iter().any(|effect| matches!(effect, Effect::Key { event, .. } if event.modifies));
        let words = |frame: Frame| {
            frame.items().iter().map(|arg| arg.text().unwrap().escape_ascii().to_string()).collect::<Vec<_>>()
        };
        self.logged = frames(&logged).into_iter().map(|frame| words(frame).join(" ")).collect::<Vec<_>>().join("; ");
        let events = self.keyspace.effects.iter().filter_map(|effect| match effect {
            Effect::Key { key, event, .. } if !event.name.is_empty() => {
                Some(format!("{} {}", event.name, key.escape_ascii()))
            }
            _ => None,
        });
        self.events = events.collect::<Vec<_>>().join("; ");
        if let Err(error) = outcome {
            return Some(Frame::Error(error.text().to_vec()));
        }
        let mut replies = frames(reply.bytes());
        assert_eq!(replies.len(), usize::from(!blocked), "one reply, unless it blocks");
        replies.pop()
    }

    /// A keyspace that has replayed this one's log, at a later time.
    pub fn replica(&self) -> Self {
        let mut replica = Self { now: self.now + 5000, expiry: Expiry::Ignore, ..Self::default() };
        for command in frames(&self.history) {
            let reply = replica.run(&command.items().iter().map(|arg| arg.text().unwrap()).collect::<Vec<_>>());
            assert!(!matches!(reply, None | Some(Frame::Error(_))), "replaying {command} gave {reply:?}");
        }
        replica
    }

    /// The reply to a command whose arguments have no spaces.
    pub fn ask(&mut self, command: &str) -> Frame {
        self.run(&command.split(' ').map(str::as_bytes).collect::<Vec<_>>()).expect("it does not block")
    }

    /// Each line is `COMMAND`, which must not fail, or `COMMAND => REPLY`, with the reply as [`Frame`] displays it,
    /// or `blocks`; a reply that ends in `...` is a prefix. `log => ...`, `events => ...` and `modified => ...`
    /// check the last command. `wait MILLIS`, `select DB` and `resp 3` change the setting.
    #[track_caller]
    pub fn check(&mut self, transcript: &str) {
        for line in transcript.lines().map(str::trim).filter(|line| !line.is_empty()) {
            let (command, expected) =
                line.split_once(" =>").map_or((line, None), |(left, right)| (left, Some(right.trim())));
            let actual = match command.split_once(' ').unwrap_or((command, "")) {
                ("log", _) => self.logged.clone(),
                ("modified", _) => self.modified.to_string(),
                ("events", _) => self.events.clone(),
                (setting @ ("wait" | "select" | "resp"), value) => {
                    match setting {
                        "wait" => self.now += value.parse::<i64>().unwrap(),
                        "select" => self.db = value.parse().unwrap(),
                        _ => self.protocol = if value == "3" { Protocol::Resp3 } else { Protocol::Resp2 },
                    }
                    continue;
                }
                _ => {
                    let args = words::split(command.as_bytes()).unwrap();
                    let reply = self.run(&args.iter().map(Vec::as_slice).collect::<Vec<_>>());
                    assert!(
                        expected.is_some() || !matches!(reply, Some(Frame::Error(_))),
                        "{line} gave {}",
                        reply.unwrap()
                    );
                    reply.map_or("blocks".into(), |reply| reply.to_string())
                }
            };
            match expected.map(|expected| (expected, expected.strip_suffix("..."))) {
                Some((_, Some(prefix))) => assert!(actual.starts_with(prefix), "{line}\n gave {actual}"),
                Some((expected, None)) => assert_eq!(actual, expected, "{line}"),
                None => {}
            }
        }
    }
}

fn frames(mut bytes: &[u8]) -> Vec<Frame> {
    std::iter::from_fn(|| (!bytes.is_empty()).then(|| Frame::parse(&mut bytes).unwrap())).collect()
}

/// [`Harness::check`] on an empty keyspace, at the time 1,000,000.
#[track_caller]
pub fn check(transcript: &str) {
    Harness::default().check(transcript);
}
