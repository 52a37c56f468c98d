//! One set of permissions: commands, keys and channels that go together.

use std::collections::BTreeMap;

use redoubt_base::glob;
use redoubt_commands::table::Categories;

use super::Reason;
use crate::{
    prelude::*,
    table::{self, absent},
};

pub type RuleResult = std::result::Result<(), &'static str>;

pub const SYNTAX: &str = "Syntax error";
const UNKNOWN: &str = "Unknown command or category name in ACL";
const NO_DATABASE_RULES: &str = "This server does not support limiting a user to some databases";
const AFTER_ALL_KEYS: &str = "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not \
    have any effect. Try 'resetkeys' to start with an empty list of patterns";
const AFTER_ALL_CHANNELS: &str = "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and \
    does not have any effect. Try 'resetchannels' to start with an empty list of channels";

#[derive(Clone)]
struct KeyPattern {
    pattern: Vec<u8>,
    read: bool,
    write: bool,
}

#[derive(Clone)]
pub struct Selector {
    /// By command id.
    allowed: Vec<bool>,
    /// For commands that are not allowed as such, the first arguments with which they are.
    first_args: BTreeMap<usize, Vec<Vec<u8>>>,
    /// How `allowed` came about: from all commands or from none, then by these rules.
    from_all: bool,
    rules: Vec<Vec<u8>>,
    /// Absent for all.
    keys: Option<Vec<KeyPattern>>,
    channels: Option<Vec<Vec<u8>>>,
}

pub fn category(name: &[u8]) -> Option<Categories> {
    Categories::all().iter_names().find(|(known, _)| name.is(known)).map(|(_, category)| category)
}

/// Whether a name would not survive being written to a file as one word.
pub fn has_spaces(name: &[u8]) -> bool {
    name.iter().any(|byte| byte.is_ascii_whitespace() || matches!(byte, 0 | 0x0b))
}

impl Selector {
    pub fn new(all_channels: bool) -> Self {
        Self {
            allowed: vec![false; table::all().len()],
            first_args: BTreeMap::new(),
            from_all: false,
            rules: Vec::new(),
            keys: Some(Vec::new()),
            channels: (!all_channels).then(Vec::new),
        }
    }

    pub fn apply(&mut self, rule: &[u8]) -> RuleResult {
        match (rule.keyword().as_bytes(), rule) {
            (b"allkeys" | b"~*", _) => self.keys = None,
            (b"resetkeys", _) => self.keys = Some(Vec::new()),
            (b"allchannels" | b"&*", _) => self.channels = None,
            (b"resetchannels", _) => self.channels = Some(Vec::new()),
            (b"allcommands" | b"+@all", _) => self.reset_commands(true),
            (b"nocommands" | b"-@all", _) => self.reset_commands(false),
            // Valkey 9.1 writes this on every user. Here it always holds.
            (b"alldbs", _) => {}
            (b"resetdbs", _) | (_, [b'd' | b'D', b'b' | b'B', b'=', ..]) => return Err(NO_DATABASE_RULES),
            (_, [b'~' | b'%', ..]) => self.add_key_pattern(rule)?,
            (_, [b'&', pattern @ ..]) => {
                let channels = self.channels.as_mut().ok_or(AFTER_ALL_CHANNELS)?;
                if has_spaces(pattern) {
                    return Err(SYNTAX);
                }
                channels.extend(channels.iter().all(|known| known != pattern).then(|| pattern.to_vec()));
            }
            (_, [sign @ (b'+' | b'-'), name @ ..]) => {
                self.change_commands(name, *sign == b'+')?;
                let rule = rule.to_ascii_lowercase();
                self.rules.retain(|earlier| !matches!(earlier[1..].strip_prefix(&rule[1..]), Some([] | [b'|', ..])));
                self.rules.push(rule);
            }
            _ => return Err(SYNTAX),
        }
        Ok(())
    }

    fn reset_commands(&mut self, allow: bool) {
        self.allowed.fill(allow);
        (self.from_all, self.rules, self.first_args) = (allow, Vec::new(), BTreeMap::new());
    }

    fn add_key_pattern(&mut self, rule: &[u8]) -> RuleResult {
        let keys = self.keys.as_mut().ok_or(AFTER_ALL_KEYS)?;
        let (letters, pattern) = rule.split_at(rule.iter().position(|byte| *byte == b'~').ok_or(SYNTAX)?);
        let letters = letters.get(1..).unwrap_or(b"RW").to_ascii_uppercase();
        if letters.is_empty() || letters.iter().any(|letter| !b"RW".contains(letter)) || has_spaces(pattern) {
            return Err(SYNTAX);
        }
        let (pattern, read, write) = (pattern[1..].to_vec(), letters.contains(&b'R'), letters.contains(&b'W'));
        match keys.iter_mut().find(|known| known.pattern == pattern) {
            Some(known) => (known.read, known.write) = (known.read || read, known.write || write),
            None => keys.push(KeyPattern { pattern, read, write }),
        }
        Ok(())
    }

    fn change_commands(&mut self, name: &[u8], allow: bool) -> RuleResult {
        let commands: Vec<&Command> = if let Some(name) = name.strip_prefix(b"@") {
            let Some(category) = category(name) else {
                return if absent::is_category(name) { Ok(()) } else { Err(UNKNOWN) };
            };
            table::all().iter().filter(|command| command.spec.categories.contains(category)).collect()
        } else if let Some(command) = table::by_name(name) {
            vec![command]
        } else if absent::is_command(name) {
            Vec::new()
        } else {
            return if allow { self.allow_first_arg(name) } else { Err(UNKNOWN) };
        };
        for id in commands.into_iter().flat_map(|command| command.id..command.children.end) {
            self.allowed[id] = allow;
            self.first_args.remove(&id);
        }
        Ok(())
    }

    /// A rule such as `+select|0`.
    fn allow_first_arg(&mut self, name: &[u8]) -> RuleResult {
        let bar = name.iter().rposition(|byte| *byte == b'|').ok_or(UNKNOWN)?;
        let arg = &name[bar + 1..];
        let Some(command) = table::by_name(&name[..bar]) else {
            let is_sound = absent::is_command(&name[..bar]) && !arg.is_empty() && !has_spaces(arg);
            return if is_sound { Ok(()) } else { Err(UNKNOWN) };
        };
        if command.parent_name().is_some() {
            return Err("Allowing first-arg of a subcommand is not supported");
        }
        if arg.is_empty() || has_spaces(arg) {
            return Err(SYNTAX);
        }
        if !command.children.is_empty() {
            return Err(UNKNOWN);
        }
        self.first_args.entry(command.id).or_default().push(arg.to_vec());
        Ok(())
    }

    pub fn is_unrestricted(&self) -> bool {
        self.keys.is_none() && self.channels.is_none() && self.allowed.iter().all(|allowed| *allowed)
    }

    pub fn allows(&self, command: &Command) -> bool {
        self.allowed[command.id]
    }

    /// On refusal, gives the position of the argument at fault.
    pub fn check(&self, command: &Command, args: &[&[u8]]) -> std::result::Result<(), (Reason, usize)> {
        let by_first_arg = || self.first_args.get(&command.id).zip(args.get(1));
        if !self.allowed[command.id]
            && !command.has(NO_AUTH)
            && !by_first_arg().is_some_and(|(allowed, arg)| allowed.iter().any(|known| known.eq_ignore_ascii_case(arg)))
        {
            return Err((Reason::Command, 0));
        }
        if let Some(patterns) = &self.keys {
            let mut refused = None;
            command.spec.for_each_key(args, |at, flags| {
                let (reads, writes) = (flags.contains(ACCESS), flags.intersects(INSERT | UPDATE | DELETE));
                let permits = |key: &KeyPattern| {
                    (key.read || !reads) && (key.write || !writes) && glob::matches(&key.pattern, args[at])
                };
                refused = refused.or_else(|| (!patterns.iter().any(permits)).then_some(at));
            });
            refused.map_or(Ok(()), |at| Err((Reason::Key, at)))?;
        }
        let Some(channels) = &command.channels else { return Ok(()) };
        let mut positions = channels.positions.start..channels.positions.end.min(args.len());
        positions
            .find(|at| !self.allows_channel(args[*at], channels.are_patterns))
            .map_or(Ok(()), |at| Err((Reason::Channel, at)))
    }

    /// A pattern must be one of the user's own, since it could match anything.
    pub fn allows_channel(&self, name: &[u8], is_pattern: bool) -> bool {
        let permits = |known: &Vec<u8>| if is_pattern { known == name } else { glob::matches(known, name) };
        self.channels.as_ref().is_none_or(|channels| channels.iter().any(permits))
    }

    pub fn reads_every_key(&self) -> bool {
        self.keys.as_ref().is_none_or(|keys| keys.iter().any(|key| key.read && key.pattern == b"*"))
    }

    pub fn commands_text(&self) -> Vec<u8> {
        let base: &[u8] = if self.from_all { b"+@all" } else { b"-@all" };
        [base].into_iter().chain(self.rules.iter().map(Vec::as_slice)).collect::<Vec<_>>().join(&b' ')
    }

    pub fn keys_text(&self) -> Vec<u8> {
        let Some(keys) = &self.keys else { return b"~*".to_vec() };
        let rule = |key: &KeyPattern| {
            let prefix = if key.read && key.write {
                "~"
            } else if key.read {
                "%R~"
            } else {
                "%W~"
            };
            [prefix.as_bytes(), &key.pattern].concat()
        };
        keys.iter().map(rule).collect::<Vec<_>>().join(&b' ')
    }

    pub fn channels_text(&self) -> Vec<u8> {
        let Some(channels) = &self.channels else { return b"&*".to_vec() };
        channels.iter().map(|pattern| [b"&", &pattern[..]].concat()).collect::<Vec<_>>().join(&b' ')
    }

    /// The rules that make this selector, whatever `acl-pubsub-default` is.
    pub fn text(&self) -> Vec<u8> {
        let reset = if self.channels.is_some() { b"resetchannels".to_vec() } else { Vec::new() };
        // Rules such as `%R~* %W~*` add up to `~*`, after which a further pattern would be refused.
        let allows_all = |key: &KeyPattern| key.read && key.write && key.pattern == b"*";
        let keys = if self.keys.iter().flatten().any(allows_all) { b"~*".to_vec() } else { self.keys_text() };
        let parts = [keys, reset, self.channels_text(), self.commands_text()];
        parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join(&b' ')
    }
}
