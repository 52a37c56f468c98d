//! MIGRATE. Writes wait while the keys are on their way, so none can change between being sent and being deleted.
//! Reads go on.

use std::collections::BTreeMap;

use redoubt_base::{Millis, number::format_int};
use redoubt_commands::table::{Find, KeyFlags};
use redoubt_persist::rdb::payload;

use crate::{
    clock::Clock,
    config::master_address,
    links::{Event, LinkId, Links, Login, Owner, Target, outcome},
    pause::Holds,
    prelude::*,
};

/// How many connections are kept for the next MIGRATE, and for how many milliseconds.
const MAX_KEPT_LINKS: usize = 64;
const KEPT_MILLIS: Millis = 10_000;
const DEFAULT_TIMEOUT_MILLIS: Millis = 1000;
const MOVES: KeyFlags = RW.union(ACCESS).union(DELETE);

pub fn rows() -> Vec<Row> {
    const SYNTAX: &str = "host port key destination-db timeout [COPY] [REPLACE] [AUTH password | AUTH2 username password] [KEYS key [key ...]]";
    let listed =
        KeySpec { find: Find::Range { last: -1, step: 1, limit: 0 }, ..KeySpec::after("KEYS", -2, MOVES | INCOMPLETE) };
    let row = Row::new("migrate", -6, migrate)
        .flags(WRITE)
        .acl(Categories::DANGEROUS)
        .key(3, MOVES)
        .keys(listed)
        .locate(locate);
    family(Group::Generic, [row.tips("nondeterministic_output").doc("2.6.0", SYNTAX, "Moves keys to another server.")])
}

struct Running {
    client: u64,
    link: LinkId,
    db: usize,
    /// For each reply that is awaited, last first: its key, or nothing for AUTH and SELECT.
    awaited: Vec<Option<Vec<u8>>>,
    /// The keys to delete; absent for COPY, and once AUTH or SELECT has failed.
    arrived: Option<Vec<Vec<u8>>>,
    error: Option<Error>,
    timeout: Millis,
    deadline: Millis,
}

#[derive(Default)]
pub struct Migrator {
    /// With when each was last used.
    links: BTreeMap<(String, u16), (LinkId, Millis)>,
    running: Option<Running>,
}

impl Migrator {
    pub fn kept_links(&self) -> usize {
        self.links.len()
    }

    pub fn deadline(&self) -> Option<Millis> {
        self.running.as_ref().map(|running| running.deadline)
    }

    fn link(&mut self, clock: &Clock, links: &mut Links, (host, port): (String, u16)) -> LinkId {
        let kept = &mut self.links;
        if kept.len() >= MAX_KEPT_LINKS
            && let Some((_, (link, _))) = kept.pop_first()
        {
            links.close(link);
        }
        let open = || (links.open(Owner::Migrate, Target { host: host.clone(), port, login: Login::None }), 0);
        let (link, used) = kept.entry((host.clone(), port)).or_insert_with(open);
        *used = clock.steady_millis();
        *link
    }
}

#[derive(Default)]
struct Options<'a> {
    copies: bool,
    replaces: bool,
    login: &'a [&'a [u8]],
    /// Positions among the arguments.
    keys: std::ops::Range<usize>,
    secrets: Vec<std::ops::Range<usize>>,
}

impl<'a> Options<'a> {
    /// On failure, what was read before the fault is still filled in.
    fn read(&mut self, args: &'a [&'a [u8]]) -> Result {
        const KEY_GIVEN: &str = "ERR When using MIGRATE KEYS option, the key argument must be set to the empty string";
        let mut at = 6;
        self.keys = 3..4;
        while let Some(word) = args.get(at) {
            at += 1;
            match word.keyword().as_bytes() {
                b"copy" => self.copies = true,
                b"replace" => self.replaces = true,
                verb @ (b"auth" | b"auth2") => {
                    let words = at..at + if verb == b"auth" { 1 } else { 2 };
                    (self.login, at) = (args.get(words.clone()).ok_or(Error::SYNTAX)?, words.end);
                    self.secrets.push(words);
                }
                b"keys" if args[3].is_empty() => (self.keys, at) = (at..args.len(), args.len()),
                b"keys" => return Err(Error::fixed(KEY_GIVEN)),
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(())
    }
}

fn locate(args: &[&[u8]], visit: &mut dyn FnMut(usize, KeyFlags)) {
    let mut options = Options::default();
    // The command itself reports the fault.
    let _ = options.read(args);
    options.keys.for_each(|at| visit(at, MOVES));
}

fn migrate(node: &mut Node, call: &mut Call) -> Result {
    let (args, mut options) = (call.args, Options::default());
    let read = options.read(args);
    call.secrets.append(&mut options.secrets);
    read?;
    let timeout =
        Some(args[5].int()?.min(i32::MAX.into())).filter(|millis| *millis > 0).unwrap_or(DEFAULT_TIMEOUT_MILLIS);
    let (target_db, db, now) = (args[4].int()?, node.sessions[call.client].db, node.clock.now);
    let (compress, mut found) = (node.config.rdbcompression, Vec::new());
    let room = node.memory.room;
    let mut view = node.view(db);
    // Each payload is copied into a request, and that into the link's output.
    let sizes = args[options.keys.clone()].iter().filter_map(|key| view.glance(key)).map(|entry| entry.memory_bytes());
    redoubt_commands::room::ask(room, 3 * sizes.sum::<usize>())?;
    for &key in &args[options.keys] {
        if let Some(entry) = view.read(key) {
            let ttl = entry.deadline().map_or(0, |deadline| (deadline - now).max(1));
            found.push((key, ttl, payload::of_value(entry.value().freeze(), compress)));
        }
    }
    node.deliver(Some(call.client));
    if found.is_empty() {
        call.reply.simple("NOKEY");
        return Ok(());
    }
    if !call.origin.may_block() {
        return Err(Error::fixed("ERR MIGRATE cannot move keys from inside a transaction or a script"));
    }
    let address = master_address(args[1], args[2])
        .ok()
        .flatten()
        .ok_or(Error::fixed("IOERR error or timeout connecting to the client"))?;
    let (link, steady) = (node.migrator.link(&node.clock, &mut node.links, address), node.clock.steady_millis());
    let mut awaited = vec![None];
    if !options.login.is_empty() {
        node.links.call(link, &[&[&b"AUTH"[..]], options.login].concat());
        awaited.push(None);
    }
    node.links.call(link, &[&b"SELECT"[..], &format_int(target_db)]);
    let verb = if node.config.cluster_enabled { "RESTORE-ASKING" } else { "RESTORE" };
    for (key, ttl, payload) in found {
        let words: [&[u8]; _] = [verb.as_bytes(), key, &format_int(ttl), &payload, b"REPLACE"];
        node.links.call(link, &words[..4 + usize::from(options.replaces)]);
        awaited.push(Some(key.to_vec()));
    }
    awaited.reverse();
    let (client, arrived) = (node.sessions[call.client].id, (!options.copies).then(Vec::new));
    node.migrator.running =
        Some(Running { client, link, db, awaited, arrived, error: None, timeout, deadline: steady + timeout });
    node.pause.hold(&mut node.sessions, Holds::MIGRATE, true);
    node.clients()
        .wait_until(call, None, |_, _, reply| reply.error("IOERR the wait for the target instance was interrupted"));
    Ok(())
}

impl Node {
    #[inline]
    pub(crate) fn tend_migrate(&mut self, host: &mut dyn Host) {
        if !self.migrator.links.is_empty() {
            self.step_migrate(host);
        }
    }

    fn step_migrate(&mut self, host: &mut dyn Host) {
        let (now, Migrator { links, running }) = (self.clock.steady_millis(), &mut self.migrator);
        let mut broken = None;
        while let Some((link, event)) = self.links.poll(Owner::Migrate) {
            match (event, running.as_mut().filter(|running| running.link == link)) {
                (Event::Opened, _) => {}
                (Event::Reply(reply), Some(running)) => running.take(outcome(reply).err(), now),
                (Event::Closed(cause), Some(_)) => broken = Some(cause),
                (_, None) => {
                    self.links.close(link);
                    links.retain(|_, (kept, _)| *kept != link);
                }
            }
        }
        let in_use = running.as_ref().map(|running| running.link);
        broken = broken.or(running.as_ref().filter(|running| now >= running.deadline).map(|_| "it timed out".into()));
        links.retain(|_, (link, used)| {
            let is_kept = if Some(*link) == in_use { broken.is_none() } else { now - *used < KEPT_MILLIS };
            if !is_kept {
                self.links.close(*link);
            }
            is_kept
        });
        if let Some(mut ended) = running.take_if(|running| running.awaited.is_empty() || broken.is_some()) {
            let broken = broken.filter(|_| !ended.awaited.is_empty());
            ended.error =
                ended.error.or(broken
                    .map(|cause| Error::new(format!("IOERR error or timeout reading to target instance: {cause}"))));
            self.end_migrate(host, ended);
        }
    }

    fn end_migrate(&mut self, host: &mut dyn Host, Running { client, db, arrived, error, .. }: Running) {
        let (client, may_write) =
            (self.sessions.waiting_in(client, "migrate"), self.replication.role() != redoubt_replication::Role::Fenced);
        let arrived = arrived.filter(|_| may_write && self.replication.refusal(WRITE).is_none()).unwrap_or_default();
        let mut view = self.view(db);
        let deleted: Vec<_> = arrived.iter().map(Vec::as_slice).filter(|key| view.delete(key)).collect();
        self.deliver(client);
        if !deleted.is_empty() {
            self.journal.record(db, "DEL", &deleted);
            deleted.iter().for_each(|key| self.cluster.note_removal(&self.keyspace, key));
        }
        client.into_iter().for_each(|client| self.end_unit_of(client));
        self.journal.end_unit(true);
        self.pause.hold(&mut self.sessions, Holds::MIGRATE, false);
        if let Some(client) = client {
            self.waits().answer_wait(client, error.map_or(Ok(Reply::ok), Err));
        }
        self.settle(host);
    }
}

impl Running {
    fn take(&mut self, error: Option<String>, now: Millis) {
        self.deadline = now + self.timeout;
        match (self.awaited.pop().flatten(), &error) {
            (Some(key), None) => self.arrived.iter_mut().for_each(|keys| keys.push(key.clone())),
            (None, Some(_)) => self.arrived = None,
            _ => {}
        }
        self.error = self
            .error
            .take()
            .or(error.map(|error| Error::new(format!("ERR Target instance replied with error: {error}"))));
    }
}
