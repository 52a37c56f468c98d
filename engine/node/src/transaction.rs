//! MULTI, EXEC and WATCH.

use redoubt_commands::table::Flags;
use redoubt_keyspace::Event;
use redoubt_resp::SharedBytes;

use crate::{
    acl::Context,
    key_map::KeyMap,
    memory::{RequestSize, keeps_long_args},
    prelude::*,
    replication::FailedCommand,
};

/// What a watched key takes beside its two copies.
const WATCH_OVERHEAD_BYTES: usize = 128;
/// What a queued command takes beside its arguments.
const QUEUED_OVERHEAD_BYTES: usize = 64;

pub fn rows() -> Vec<Row> {
    let row = |name, arity, handler| Row::new(name, arity, handler).flags(NOSCRIPT | LOADING | STALE);
    let quick = |name, arity, handler| row(name, arity, handler).flags(FAST | ALLOW_BUSY);
    family(
        Group::Transactions,
        [
            quick("multi", 1, multi).doc("1.2.0", "", "Starts queuing commands to run as one."),
            row("exec", 1, exec).flags(SKIP_SLOWLOG).doc(
                "1.2.0",
                "",
                "Runs the queued commands, unless a watched key has changed.",
            ),
            quick("discard", 1, discard).doc("2.0.0", "", "Drops the queued commands."),
            quick("watch", -2, watch).keys(KeySpec::rest(1, RO)).doc(
                "2.2.0",
                "key [key ...]",
                "Makes the next EXEC depend on keys staying as they are.",
            ),
            quick("unwatch", 1, unwatch).doc("2.2.0", "", "Stops watching all keys."),
        ],
    )
}

pub enum QueuedArg {
    Short(Vec<u8>),
    /// In the allocation that it was received into.
    Long(SharedBytes),
}

impl QueuedArg {
    pub fn as_slice(&self) -> &[u8] {
        match self {
            Self::Short(bytes) => bytes,
            Self::Long(bytes) => bytes,
        }
    }

    fn long(&self) -> Option<SharedBytes> {
        if let Self::Long(bytes) = self { Some(bytes.clone()) } else { None }
    }
}

#[derive(Default)]
pub struct Transaction {
    pub queued: Vec<(&'static Command, Vec<QueuedArg>)>,
    /// Those of all the queued commands together.
    pub flags: Flags,
    pub bytes: usize,
    pub size: RequestSize,
    /// Whether any command copies a long argument in order to store it.
    pub copies_long_args: bool,
    /// A command was refused, so EXEC will be.
    pub spoiled: bool,
}

impl Transaction {
    pub const SPOILED: Error = Error::fixed("EXECABORT Transaction discarded because of previous errors.");

    pub fn aborted_by(error: &[u8]) -> Error {
        Error::quoting("EXECABORT Transaction discarded because of: ", error.strip_prefix(b"ERR ").unwrap_or(error), "")
    }

    pub fn is_ended_by(command: &Command) -> bool {
        matches!(command.spec.name, "exec" | "discard" | "quit" | "reset")
    }

    /// Whether the command waits for EXEC.
    pub fn queues(command: &Command) -> bool {
        !Self::is_ended_by(command) && !matches!(command.spec.name, "multi" | "watch")
    }

    /// What a queued command counts towards `client-query-buffer-limit`.
    pub fn bytes_of(args: &[&[u8]]) -> usize {
        args.iter().map(|arg| size_of::<Vec<u8>>() + arg.len()).sum()
    }

    /// It takes those of the arguments that are `offered`, and copies the rest.
    pub fn push(&mut self, command: &'static Command, flags: Flags, args: &[&[u8]], offered: &mut Vec<SharedBytes>) {
        if self.spoiled {
            return;
        }
        self.size.add(RequestSize::of(None, args, offered));
        let keep = |arg: &&[u8]| match offered.iter().position(|long| std::ptr::eq(long.as_slice(), *arg)) {
            Some(index) => {
                self.copies_long_args |= !keeps_long_args(command);
                QueuedArg::Long(offered.swap_remove(index))
            }
            None => QueuedArg::Short(arg.to_vec()),
        };
        let kept = args.iter().map(keep).collect();
        self.queued.push((command, kept));
        self.flags |= flags;
        self.bytes += Self::bytes_of(args) + QUEUED_OVERHEAD_BYTES;
    }

    /// What it has queued will never run, so its memory goes now.
    pub fn spoil(&mut self) {
        let queued = std::mem::take(&mut self.queued).into_iter().map(|(command, _)| (command, Vec::new()));
        *self = Self { queued: queued.collect(), flags: self.flags, spoiled: true, ..Self::default() };
    }
}

pub struct Watched {
    db: usize,
    key: Box<[u8]>,
    existed: bool,
}

/// For each watched key, its watchers and whether it existed when each began.
#[derive(Default)]
pub struct Watches(KeyMap<Vec<(Slot, bool)>>);

impl Watches {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn key_changed(&mut self, sessions: &mut Sessions, db: usize, key: &[u8], event: Event) {
        for &mut (slot, existed) in self.0.get_mut(db, key).into_iter().flatten() {
            // The removal of a key that had expired before the watch began changes nothing.
            if existed || event != Event::EXPIRED {
                sessions[slot].state.insert(State::WATCH_TRIPPED);
            }
        }
    }

    pub fn databases_replaced(
        &self,
        sessions: &mut Sessions,
        is_replaced: impl Fn(usize) -> bool,
        mut exists: impl FnMut(usize, &[u8]) -> bool,
    ) {
        for (db, key, watchers) in self.0.iter().filter(|(db, ..)| is_replaced(*db)) {
            let exists = exists(db, key);
            for (slot, _) in watchers.iter().filter(|(_, existed)| *existed || exists) {
                sessions[*slot].state.insert(State::WATCH_TRIPPED);
            }
        }
    }

    pub fn forget(&mut self, session: &mut Session) {
        session.state.remove(State::WATCH_TRIPPED);
        session.watched_bytes = 0;
        for Watched { db, key, .. } in std::mem::take(&mut session.watched) {
            self.0.update(db, &key, |watchers| {
                watchers.retain(|(slot, _)| *slot != session.slot);
                !watchers.is_empty()
            });
        }
    }
}

fn multi(node: &mut Node, call: &mut Call) -> Result {
    let transaction = &mut node.sessions[call.client].transaction;
    if transaction.is_some() {
        return Err(Error::fixed("ERR MULTI calls can not be nested"));
    }
    *transaction = Some(Transaction::default());
    call.ok()
}

fn discard(node: &mut Node, call: &mut Call) -> Result {
    node.sessions[call.client].transaction.take().ok_or(Error::fixed("ERR DISCARD without MULTI"))?;
    unwatch(node, call)
}

fn unwatch(node: &mut Node, call: &mut Call) -> Result {
    node.watches.forget(&mut node.sessions[call.client]);
    call.ok()
}

fn watch(node: &mut Node, call: &mut Call) -> Result {
    let session = &mut node.sessions[call.client];
    if session.transaction.is_some() {
        return Err(Error::fixed("ERR WATCH inside MULTI is not allowed"));
    }
    for &key in &call.args[1..] {
        let watchers = node.watches.0.entry(session.db, key);
        if watchers.iter().all(|(slot, _)| *slot != call.client) {
            let existed = node.keyspace.view(session.db, node.clock.now).glance(key).is_some();
            watchers.push((call.client, existed));
            session.watched.push(Watched { db: session.db, key: key.into(), existed });
            session.watched_bytes += 2 * key.len() + WATCH_OVERHEAD_BYTES;
        }
    }
    call.ok()
}

fn exec(node: &mut Node, call: &mut Call) -> Result {
    let session = &mut node.sessions[call.client];
    let transaction = session.transaction.take().ok_or(Error::fixed("ERR EXEC without MULTI"))?;
    let has_expired = |watched: &Watched| {
        watched.existed && node.keyspace.view(watched.db, node.clock.now).glance(&watched.key).is_none()
    };
    let tripped = session.is(State::WATCH_TRIPPED) || session.watched.iter().any(has_expired);
    node.watches.forget(session);
    if transaction.spoiled {
        return Err(Transaction::SPOILED);
    }
    if tripped {
        call.reply.null_array();
        return Ok(());
    }
    call.reply.array(transaction.queued.len());
    let was_master = node.replication.is_master();
    let changes = node.keyspace.changes();
    let has_long_args = transaction.size.long_bytes > 0;
    for (command, queued_args) in transaction.queued {
        let args: Vec<&[u8]> = queued_args.iter().map(QueuedArg::as_slice).collect();
        if has_long_args {
            node.offer(queued_args.iter().filter_map(QueuedArg::long).collect());
        }
        let start = call.reply.len();
        let permitted = node.sessions[call.client].user.borrow().check(command, &args);
        if let Err(denial) = permitted {
            node.log_denial(call.client, &denial, Context::Multi);
            node.stats.fail(call.reply, &denial.in_exec());
        } else {
            let call = &mut Call::new(call.host, call.client, command, &args, call.reply, Origin::Transaction);
            match node.check_room_in_unit(call) {
                Ok(()) => _ = node.execute(call),
                Err(error) => node.stats.fail(call.reply, &error),
            }
        }
        if has_long_args {
            node.withdraw_offer();
        }
        if call.origin == Origin::Master
            && let [b'-', error @ ..] = call.reply.since(start)
        {
            let is_mid_transaction = node.keyspace.changes() != changes;
            let failed = FailedCommand { command: Some(command), name: args[0], error, is_mid_transaction };
            if node.handle_failed_command(call.host, &failed) {
                break;
            }
        }
    }
    if was_master && !node.replication.is_master() && transaction.flags.intersects(WRITE | MAY_REPLICATE) {
        node.replication.forget_lineage(&mut node.keyspace, &mut node.sessions, call.host);
    }
    Ok(())
}
