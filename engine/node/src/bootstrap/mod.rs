//! Filling a new server from outside, with RDB files and then another master's stream.
//!
//! While `awaiting-data` is on, clients are kept out and the data is the sender's to replace. Nothing here works once
//! it is off, so data that a client has written is never replaced. `docs/backup-design.md` has the protocol.

mod files;
mod stream;

use redoubt_replication::Epoch;

use self::{files::Files, stream::Stream};
use crate::prelude::*;

pub const NOT_FILLED: Error = Error::fixed("LOADING This server is waiting for its data to be restored or imported");
pub const IMPORTING: Error =
    Error::fixed("READONLY You can't write against a server that is still importing its data.");

#[derive(Default)]
pub struct Bootstrap {
    run: Option<Run>,
    /// Clients may read, though the data is still awaited.
    pub serves_reads: bool,
    /// A master's commands are running, to which no key has expired.
    pub is_applying: bool,
}

/// What one connection has begun. It ends with that connection, or with the epoch.
struct Run {
    client: u64,
    epoch: Epoch,
    stage: Stage,
    must_stop: bool,
}

enum Stage {
    Copying(Files),
    Following(Stream),
}

pub fn rows() -> Vec<Row> {
    let row = |name, arity, handler, syntax, summary| {
        Row::new(name, arity, handler).flags(ADMIN | NOSCRIPT | STALE | NO_MULTI).doc("7.2.0", syntax, summary)
    };
    let rows = [
        Row::container("bootstrap").doc("7.2.0", "", "Fills a server that has `awaiting-data` on. Not in Redis."),
        row("bootstrap|begin", 2, begin, "", "Discards the data, to receive files."),
        row("bootstrap|data", 3, files::data, "bytes", "Adds the next bytes of an RDB file."),
        row("bootstrap|load", 2, files::load, "", "Loads the file that has been sent, beside the earlier ones."),
        row("bootstrap|commit", 2, files::commit, "", "Makes the loaded files the data, and counts its keys."),
        row("bootstrap|apply", 4, stream::apply, "bytes lag", "Runs the next bytes of another master's stream."),
        row("bootstrap|reads", 3, reads, "<YES | NO>", "Lets clients read meanwhile.").flags(LOADING),
        row("bootstrap|stop", 2, stop, "", "Asks the sender of a stream to finish."),
        row("bootstrap|status", 2, status, "", "Gives the stage, and the bytes received and lagging.").flags(LOADING),
    ];
    family(Group::Server, rows)
}

fn begin(node: &mut Node, call: &mut Call) -> Result {
    node.require_awaiting()?;
    node.end_bootstrap(call.host, Error::fixed("ERR another connection has begun again"));
    node.bootstrap.serves_reads = false;
    if node.keyspace.key_count() > 0 {
        node.run_for_source(call, &[b"FLUSHALL", b"ASYNC"])?;
    }
    let (client, epoch) = (node.sessions[call.client].id, node.member.record.epoch);
    let stage = Stage::Copying(Files::new(node.keyspace.sibling()));
    node.bootstrap.run = Some(Run { client, epoch, stage, must_stop: false });
    call.ok()
}

fn reads(node: &mut Node, call: &mut Call) -> Result {
    let answer = Some(call.args[2]).filter(|word| word.is("yes") || word.is("no")).ok_or(Error::SYNTAX)?;
    node.bootstrap.serves_reads = answer.is("yes");
    call.ok()
}

fn stop(node: &mut Node, call: &mut Call) -> Result {
    node.bootstrap.run.iter_mut().for_each(|run| run.must_stop = true);
    call.ok()
}

fn status(node: &mut Node, call: &mut Call) -> Result {
    let (stage, bytes, lag) = match node.bootstrap.run.as_ref().map(|run| &run.stage) {
        None => ("none", 0, 0),
        Some(Stage::Copying(files)) => ("copying", files.received_bytes, 0),
        Some(Stage::Following(stream)) => ("following", stream.received_bytes, stream.lag_bytes),
    };
    call.reply.map(4);
    call.reply.field("logged").bulk(if node.persistence.is_logged(&node.config) { "1" } else { "0" });
    call.reply.field("stage").bulk(stage);
    call.reply.field("bytes").bulk(bytes.to_string());
    call.reply.field("lag").bulk(lag.to_string());
    Ok(())
}

impl Node {
    fn require_awaiting(&self) -> Result {
        if !self.config.awaiting_data {
            return Err(Error::fixed("ERR awaiting-data is off, so this server's data is never replaced"));
        }
        if !self.replication.is_master() || self.member.is_switching() {
            return Err(Error::fixed("NOTMASTER this server is not the master"));
        }
        Ok(())
    }

    /// The run that the caller has begun, if it can go on.
    fn own_run(&mut self, call: &Call) -> Result<&mut Run> {
        self.require_awaiting()?;
        let owner = (self.sessions[call.client].id, self.member.record.epoch);
        let run = self.bootstrap.run.as_mut().filter(|run| (run.client, run.epoch) == owner);
        run.ok_or(Error::fixed("NOTMASTER this connection has not begun, or the master has changed since"))
    }

    /// Nothing is evicted to make room, since nobody would notice what is missing.
    fn require_room(&mut self, host: &dyn Host) -> Result {
        let limit = self.config.maxmemory.bytes;
        if limit > 0 && self.memory.frees.pending_values() == 0 && self.account(host).data > limit {
            return Err(Error::new(format!("OOM the data does not fit in maxmemory, which is {limit} bytes")));
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn tend_bootstrap(&mut self, host: &mut dyn Host) {
        let Some(run) = &self.bootstrap.run else { return };
        let sender = self.sessions.by_id(run.client).ok_or(Error::fixed("ERR the sender has gone"));
        if let Err(error) = self.require_awaiting().and(sender).and_then(|slot| self.tend_files(host, slot)) {
            self.end_bootstrap(host, error);
        }
    }

    /// A sender that awaits a reply gets `error`.
    fn end_bootstrap(&mut self, host: &mut dyn Host, error: Error) {
        let Some(Run { client, mut stage, .. }) = self.bootstrap.run.take() else { return };
        if let Stage::Copying(files) = &mut stage {
            files.old_data = None;
        }
        if let Some(slot) = self.sessions.by_id(client) {
            self.waits().end_wait(slot, Some(error));
        }
        host.submit(crate::Lane::Intake, Box::new(move || drop(stage)));
    }
}
