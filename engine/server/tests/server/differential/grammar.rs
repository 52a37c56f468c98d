//! Requests made from the server's own COMMAND DOCS, so that a new command or option is tested without being asked for.

use fastrand::Rng;
use redoubt_harness::Client;
use redoubt_resp::Frame;

use super::{Request, field, fields, request, text, words};

/// The commands that are never picked at random, and why. A parent stands for its subcommands.
const EXCLUDED: &[(&str, &str)] = &[
    ("multi exec discard subscribe psubscribe ssubscribe", "`history` places them in steps of their own"),
    ("bf.add bf.card bf.exists bf.info bf.insert bf.madd bf.mexists bf.reserve delifeq", "Redis 7.2 lacks them"),
    ("command info memory hello", "`surface` compares the parts that do not describe one process"),
    ("client config latency lolwut module role slowlog time acl|log acl|cat", "they describe one process"),
    ("acl|genpass", "it is random"),
    ("auth monitor quit reset shutdown debug script|debug", "they take over the connection or the server"),
    ("acl|load acl|save", "they need files"),
    ("asking cluster migrate readonly readwrite wait waitaof", "they need other servers"),
    ("bootstrap failover member psync replconf replicaof slaveof sync", "they change the server's role"),
    ("script|kill function|kill", "they need a script that is running"),
    ("function|dump function|restore", "a payload has its release's version"),
    ("object|freq object|idletime object|refcount", "they depend on the clock, or on Redis's shared integers"),
    ("save bgsave bgrewriteaof lastsave", "they need files"),
    ("pfselftest", "it takes seconds"),
];

/// Options that Redis 7.2 lacks.
const EXCLUDED_TOKENS: &[&str] = &["IFEQ"];

struct Command {
    name: String,
    group: String,
    arguments: Frame,
}

pub struct Grammar(Vec<Command>);

impl Grammar {
    pub fn read(client: &mut Client) -> Self {
        let docs = client.run("command docs");
        let mut commands = Vec::new();
        for (name, doc) in fields(&docs) {
            let children: Vec<_> = fields(field(doc, "subcommands")).collect();
            commands.extend(if children.is_empty() { vec![(name, doc)] } else { children });
        }
        // Every HELP has its own text.
        commands.retain(|(name, _)| !name.ends_with("|help"));
        for (excluded, reason) in EXCLUDED.iter().flat_map(|(names, why)| names.split(' ').map(move |name| (name, why)))
        {
            let count = commands.len();
            commands.retain(|(name, _)| name != excluded && !name.starts_with(&format!("{excluded}|")));
            assert!(commands.len() < count, "there is no {excluded} to exclude because {reason}");
        }
        for (name, doc) in &commands {
            let arguments = field(doc, "arguments").to_string();
            assert!(!arguments.contains("'port'"), "exclude {name}, which would make servers dial a random host");
        }
        let command = |(name, doc)| Command {
            name,
            group: text(field(doc, "group")),
            arguments: field(doc, "arguments").clone(),
        };
        Self(commands.into_iter().map(command).collect())
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|command| command.name.as_str())
    }

    /// A well-formed request for one of the commands whose name and group are wanted.
    pub fn request(&self, rng: &mut Rng, is_wanted: impl Fn(&str, &str) -> bool) -> Request {
        let command = std::iter::repeat_with(|| &self.0[rng.usize(..self.0.len())])
            .find(|command| is_wanted(&command.name, &command.group))
            .expect("the picks never end");
        let mut writer =
            Writer { repeats: rng.usize(1..=3), rng, command, request: request(&command.name.replace('|', " ")) };
        command.arguments.items().iter().for_each(|argument| writer.argument(argument));
        writer.request
    }
}

struct Writer<'a> {
    rng: &'a mut Rng,
    command: &'a Command,
    /// The same for all that repeats, so that keys match their count, their weights and their ids.
    repeats: usize,
    request: Request,
}

impl Writer<'_> {
    fn argument(&mut self, argument: &Frame) {
        let has = |flag| field(argument, "flags").items().iter().any(|known| text(known) == flag);
        let token = field(argument, "token").text();
        if (has("optional") && self.rng.u8(..5) < 3) || EXCLUDED_TOKENS.contains(&&*text(field(argument, "token"))) {
            return;
        }
        let (name, parts) = (text(field(argument, "name")), field(argument, "arguments").items());
        for round in 0..if has("multiple") { self.repeats } else { 1 } {
            self.request.extend(token.filter(|_| round == 0 || has("multiple_token")).map(<[u8]>::to_vec));
            match text(field(argument, "type")).as_str() {
                "pure-token" => {}
                "block" => parts.iter().for_each(|part| self.argument(part)),
                "oneof" => {
                    let choice = self.rng.usize(..parts.len());
                    self.argument(&parts[choice]);
                }
                _ if name == "numkeys" => self.request.push(self.repeats.to_string().into()),
                _ => self.request.push(words::value(self.rng, &self.command.name, &self.command.group, &name)),
            }
        }
    }
}

/// Makes one of the mistakes that clients make, though the result may happen to be valid.
pub fn damage(rng: &mut Rng, request: &mut Request, other: &Request) {
    // The name and any subcommand stay, so that no excluded command comes about.
    let first = if has_subcommands(&request[0]) { 2 } else { 1 };
    let (gap, length) = (rng.usize(first..=request.len()), request.len());
    match rng.u8(..8) {
        0 => request.truncate(gap),
        1 if gap < length => drop(request.remove(gap)),
        2 if gap < length => request.swap(gap, rng.usize(first..length)),
        3 => request.extend_from_slice(&other[rng.usize(first.min(other.len())..=other.len())..]),
        4 if gap < length => request[gap].make_ascii_lowercase(),
        5..=7 if gap < length => request[gap] = words::awkward(rng),
        _ => request.insert(gap, words::awkward(rng)),
    }
}

fn has_subcommands(name: &[u8]) -> bool {
    ["acl", "function", "object", "pubsub", "script", "xgroup", "xinfo"].iter().any(|known| known.as_bytes() == name)
}

/// Such as `get` or `xinfo|groups`.
pub fn name_of(request: &[Vec<u8>]) -> String {
    let parts = if has_subcommands(&request[0]) { 2 } else { 1 };
    String::from_utf8_lossy(&request[..parts].join(&b'|')).into_owned()
}
