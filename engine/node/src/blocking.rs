//! Clients that wait in a blocking command. Each key has a queue, served in the order of arrival by running the
//! command again.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    ops::Bound,
};

use redoubt_base::Millis;
use redoubt_commands::Block;
use redoubt_keyspace::Event;

use crate::{
    clock::Clock,
    key_map::KeyMap,
    prelude::*,
    views::{Acks, Clients, Waits},
};

/// What the queue of a key takes beside the key.
const QUEUE_BYTES: usize = 320;

/// Writes the reply of a client whose wait has ended without a key becoming ready.
pub type Answer = fn(&Acks, Slot, &mut Reply);

pub struct Wait {
    command: &'static Command,
    args: Vec<Vec<u8>>,
    /// Absent if only the deadline ends the wait.
    block: Option<Block>,
    db: usize,
    /// Its place in the queues.
    ticket: u64,
    /// On the steady clock.
    deadline: Option<Millis>,
    timeout_reply: Answer,
    /// How long the command has run so far.
    pub nanos: u64,
    /// Its memory, with that of its places in the queues.
    bytes: usize,
}

impl Wait {
    fn keys(&self) -> &[Vec<u8>] {
        self.block.as_ref().map_or(&[], |block| &self.args[block.keys.clone()])
    }

    fn wakes_when_gone(&self) -> bool {
        self.block.as_ref().is_some_and(|block| block.wake_when_gone)
    }

    pub fn name(&self) -> &'static str {
        self.command.spec.name
    }

    /// With the command that waits for it.
    pub fn first_key(&self) -> Option<(&'static Command, &[u8])> {
        Some((self.command, self.keys().first()?))
    }

    /// It awaits something that the server is doing, which a change of role does not end.
    pub fn is_administrative(&self) -> bool {
        self.command.has(ADMIN)
    }

    /// The request that would go on with this wait on another server, if there is one. `now` is on the steady clock.
    pub fn remainder(&self, now: Millis) -> Option<Vec<Vec<u8>>> {
        let (mut args, last) = (self.args.clone(), self.args.len() - 1);
        let (timeout, is_in_seconds) = match self.name() {
            "wait" | "waitaof" => (last, false),
            "xread" | "xreadgroup" => {
                let length = |option: &[u8]| 1 + usize::from(!option.is("noack")) + usize::from(option.is("group"));
                let options = std::iter::successors(Some(1), |at| Some(at + length(args.get(*at)?)));
                let end = self.block.as_ref()?.keys.start;
                (options.take_while(|at| at + 1 < end).filter(|at| args[*at].is("block")).last()? + 1, false)
            }
            "blmpop" | "bzmpop" => (1, true),
            _ => self.block.as_ref().map(|_| (last, true))?,
        };
        if let Some(left) = self.deadline.map(|deadline| deadline.saturating_sub(now).max(1)) {
            let text = if is_in_seconds { format!("{}.{:03}", left / 1000, left % 1000) } else { left.to_string() };
            args[timeout] = text.into();
        }
        Some(args)
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }
}

fn wait_bytes(args: &[impl AsRef<[u8]>], keys: &[impl AsRef<[u8]>]) -> usize {
    let places: usize = keys.iter().map(|key| key.as_ref().len() + QUEUE_BYTES).sum();
    let args: usize = args.iter().map(|arg| size_of::<Vec<u8>>() + arg.as_ref().len()).sum();
    size_of::<Wait>() + args + places
}

#[derive(Default)]
struct Queue {
    by_ticket: BTreeMap<u64, Slot>,
    waking_when_gone: usize,
    is_ready: bool,
}

#[derive(Default)]
pub struct Waiters {
    queues: KeyMap<Queue>,
    /// How many queues there are, and how many of them have a waiter that wakes when its key is gone.
    key_count: usize,
    keys_waking_when_gone: usize,
    deadlines: BTreeSet<(Millis, Slot)>,
    ready: VecDeque<(usize, Box<[u8]>)>,
    /// The turn was full before all the ready keys were served, and the rest wait for the next.
    pub is_interrupted: bool,
    last_ticket: u64,
    /// The deadline of the wait whose command is running again.
    resumed_deadline: Option<Millis>,
}

impl Waiters {
    pub fn has_keys(&self) -> bool {
        !self.queues.is_empty()
    }

    #[inline]
    pub fn has_ready_keys(&self) -> bool {
        !self.ready.is_empty() && !self.is_interrupted
    }

    /// Begins a turn, and says whether keys are ready already.
    #[inline]
    pub fn resume(&mut self) -> bool {
        self.is_interrupted = false;
        self.has_ready_keys()
    }

    pub fn next_deadline(&self) -> Option<Millis> {
        self.deadlines.first().map(|(deadline, _)| *deadline)
    }

    /// How many waits have a deadline, how many keys are waited for, and how many of those also for their removal.
    pub fn counts(&self) -> [usize; 3] {
        [self.deadlines.len(), self.key_count, self.keys_waking_when_gone]
    }

    #[inline]
    pub fn key_changed(&mut self, db: usize, key: &[u8], event: Event) {
        if let Some(queue) = self.queues.get_mut(db, key)
            && event.wakes
            && !std::mem::replace(&mut queue.is_ready, true)
        {
            self.ready.push_back((db, key.into()));
        }
    }

    pub fn databases_replaced(&mut self, is_replaced: impl Fn(usize) -> bool) {
        self.ready.extend(self.queues.iter().filter(|(db, ..)| is_replaced(*db)).map(|(db, key, _)| (db, key.into())));
    }

    fn add(&mut self, session: &mut Session, mut wait: Wait) {
        self.last_ticket += 1;
        wait.ticket = self.last_ticket;
        wait.bytes = wait_bytes(&wait.args, wait.keys());
        for key in wait.keys() {
            let queue = self.queues.entry(wait.db, key);
            self.key_count += usize::from(queue.by_ticket.is_empty());
            if queue.by_ticket.insert(wait.ticket, session.slot).is_none() && wait.wakes_when_gone() {
                self.keys_waking_when_gone += usize::from(queue.waking_when_gone == 0);
                queue.waking_when_gone += 1;
            }
        }
        self.deadlines.extend(wait.deadline.map(|deadline| (deadline, session.slot)));
        session.state.insert(State::WAITING);
        session.wait = Some(Box::new(wait));
    }

    pub fn remove(&mut self, session: &mut Session) -> Option<Box<Wait>> {
        let wait = session.wait.take()?;
        session.state.remove(State::WAITING);
        for key in wait.keys() {
            self.queues.update(wait.db, key, |queue| {
                if queue.by_ticket.remove(&wait.ticket).is_some() && wait.wakes_when_gone() {
                    queue.waking_when_gone -= 1;
                    self.keys_waking_when_gone -= usize::from(queue.waking_when_gone == 0);
                }
                self.key_count -= usize::from(queue.by_ticket.is_empty());
                !queue.by_ticket.is_empty()
            });
        }
        if let Some(deadline) = wait.deadline {
            self.deadlines.remove(&(deadline, session.slot));
        }
        Some(wait)
    }

    fn new_wait(
        &self,
        clock: &Clock,
        sessions: &Sessions,
        call: &Call,
        deadline: Option<Millis>,
        timeout_reply: Answer,
    ) -> Wait {
        let deadline = match call.origin {
            Origin::Woken(_) => self.resumed_deadline,
            _ => deadline.map(|deadline| clock.to_steady(deadline)),
        };
        let (args, db) = (call.args.iter().map(|arg| arg.to_vec()).collect(), sessions[call.client].db);
        Wait { command: call.command, args, block: None, db, ticket: 0, deadline, timeout_reply, nanos: 0, bytes: 0 }
    }
}

impl Node {
    pub(crate) fn wait_for_keys(&mut self, call: &Call, mut block: Block) -> Result {
        // The last part is for the tables' growth, and for news of each key.
        let bytes = wait_bytes(call.args, &call.args[block.keys.clone()]);
        redoubt_commands::room::ask(self.memory.room, bytes + bytes / 2)?;
        let mut wait =
            self.waiters.new_wait(&self.clock, &self.sessions, call, block.deadline, |_, _, reply| reply.null_array());
        for (position, arg) in block.replacements.drain(..) {
            wait.args[position] = arg;
        }
        wait.block = Some(block);
        self.waiters.add(&mut self.sessions[call.client], wait);
        self.audience().refresh_listeners();
        Ok(())
    }

    /// Serves the waiters of the keys that have changed, and of those that serving them changes.
    pub(crate) fn serve_waiters(&mut self, host: &mut dyn Host) {
        // A key may have expired while the transaction or script that wrote it ran.
        self.clock.tick();
        while let Some((db, key)) = self.waiters.ready.pop_front() {
            let Some(queue) = self.waiters.queues.get_mut(db, &key) else { continue };
            queue.is_ready = false;
            // Those who block again get a later ticket, and so are not met twice.
            let (mut served, last) = (0, self.waiters.last_ticket);
            while let Some(queue) = self.waiters.queues.get_mut(db, &key) {
                let kind = self.keyspace.view(db, self.clock.now).glance(&key).map(|entry| entry.kind());
                let next = queue.by_ticket.range((Bound::Excluded(served), Bound::Included(last))).next();
                let Some((&ticket, &slot)) = next.filter(|_| kind.is_some() || queue.waking_when_gone > 0) else {
                    break;
                };
                if self.sessions.is_turn_full() {
                    if !std::mem::replace(&mut queue.is_ready, true) {
                        self.waiters.ready.push_front((db, key));
                    }
                    self.waiters.is_interrupted = true;
                    return;
                }
                served = ticket;
                let session = &self.sessions[slot];
                let block = session.wait.as_ref().and_then(|wait| wait.block.as_ref());
                if block.is_some_and(|block| block.wake_when_gone || Some(block.kind) == kind)
                    && !session.is(State::DOOMED)
                {
                    self.run_again(host, slot);
                }
            }
        }
    }

    fn run_again(&mut self, host: &mut dyn Host, slot: Slot) {
        let Some(wait) = self.waiters.remove(&mut self.sessions[slot]) else { return };
        self.waiters.resumed_deadline = wait.deadline;
        let args: Vec<&[u8]> = wait.args.iter().map(Vec::as_slice).collect();
        let (mut reply, start) = self.sessions.begin_answer(slot);
        match self.check(host, slot, wait.command, &args, None) {
            Ok(_) => {
                _ = self.execute(&mut Call::new(host, slot, wait.command, &args, &mut reply, Origin::Woken(wait.nanos)))
            }
            Err(error) => self.refuse(slot, Some(wait.command), &error, &mut reply),
        }
        self.sessions.end_answer(slot, reply, start);
        self.end_unit_of(slot);
    }
}

impl Waits<'_> {
    pub(crate) fn time_out_waiters(&mut self, now: Millis) {
        while let Some(&(_, slot)) = self.waiters.deadlines.first().filter(|(deadline, _)| *deadline <= now) {
            self.end_wait(slot, None);
        }
    }

    /// Ends a client's wait with an error, or as if its time were up. Says whether it was waiting.
    pub(crate) fn end_wait(&mut self, slot: Slot, error: Option<Error>) -> bool {
        let Some(answer) = self.sessions[slot].wait.as_ref().map(|wait| wait.timeout_reply) else { return false };
        if self.sessions[slot].is(State::PROXIED) && error.as_ref().is_some_and(crate::cluster::is_redirection) {
            self.clients().send_away(slot);
            return true;
        }
        let mut reply = Reply::new(self.sessions[slot].output.protocol);
        answer(&self.acks(), slot, &mut reply);
        self.answer_wait(slot, error.map_or(Ok(|output: &mut Reply| output.raw(reply.bytes())), Err));
        true
    }

    /// Ends a client's wait with the reply that `outcome` writes, or with an error.
    pub(crate) fn answer_wait(&mut self, slot: Slot, outcome: Result<impl FnOnce(&mut Reply)>) {
        let Some(wait) = self.waiters.remove(&mut self.sessions[slot]) else { return };
        self.stats.count(wait.command, wait.nanos, self.config.latency_tracking);
        let (mut reply, start) = self.sessions.begin_answer(slot);
        match outcome {
            Ok(write) => write(&mut reply),
            Err(error) => {
                self.stats.commands[wait.command.id].failed += 1;
                self.stats.fail(&mut reply, &error);
            }
        }
        self.sessions.end_answer(slot, reply, start);
    }
}

impl Sessions {
    /// Lends out the reply of a client that was waiting, with where its answer starts. There is no such place if the
    /// client is woken by the very request in which it blocked, since its output is then still lent out.
    fn begin_answer(&mut self, slot: Slot) -> (Reply, Option<usize>) {
        if self[slot].is(State::RUNNING) {
            return (Reply::new(self[slot].output.protocol), None);
        }
        let reply = self.begin_run(slot, 0);
        let start = reply.len();
        (reply, Some(start))
    }

    /// The client goes on with its next request.
    fn end_answer(&mut self, slot: Slot, mut reply: Reply, start: Option<usize>) {
        let Some(start) = start else { return self.push(slot, |output| output.raw(reply.bytes())) };
        self.finish_request(slot, &mut reply, start);
        self.end_run(slot, reply);
        self.wake(slot);
    }
}

impl Clients<'_> {
    /// Holds a client until a time on the wall clock, or for ever.
    pub(crate) fn wait_until(&mut self, call: &Call, deadline: Option<Millis>, timeout_reply: Answer) {
        let wait = self.waiters.new_wait(self.clock, self.sessions, call, deadline, timeout_reply);
        self.waiters.add(&mut self.sessions[call.client], wait);
    }
}
