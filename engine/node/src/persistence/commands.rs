//! The commands that save and reload.

use super::LoadRoom;
use crate::{Lane, prelude::*};

const SAVING: Error = Error::fixed("ERR Background save already in progress");

pub fn rows() -> Vec<Row> {
    let row = |name, arity, handler| Row::new(name, arity, handler).flags(ADMIN | NOSCRIPT | NO_ASYNC_LOADING);
    family(
        Group::Server,
        [
            row("save", 1, save).flags(NO_MULTI).doc("1.0.0", "", "Writes the RDB file, serving nobody meanwhile."),
            row("bgsave", -1, bgsave).doc("1.0.0", "[SCHEDULE]", "Writes the RDB file in the background."),
            row("bgrewriteaof", 1, bgrewriteaof).doc(
                "1.0.0",
                "",
                "Replaces the AOF with a compact one, in the background.",
            ),
            Row::new("lastsave", 1, lastsave)
                .flags(LOADING | STALE | FAST)
                .acl(Categories::ADMIN | Categories::DANGEROUS)
                .tips("nondeterministic_output")
                .doc("1.0.0", "", "Returns the time of the last good save."),
        ],
    )
}

fn failure(cause: String) -> Error {
    Error::new(format!("ERR {cause}"))
}

fn refuse_if_hollow(node: &Node) -> Result {
    let refusal = Error::fixed("ERR The data in memory is incomplete until a full sync, so the files are kept");
    if node.persistence.is_hollow() { Err(refusal) } else { Ok(()) }
}

fn save(node: &mut Node, call: &mut Call) -> Result {
    refuse_if_hollow(node)?;
    if node.persistence.saves.running.is_some() {
        return Err(SAVING);
    }
    node.saver().save_now(call.host).map_err(failure)?;
    call.ok()
}

fn bgsave(node: &mut Node, call: &mut Call) -> Result {
    if !matches!(call.args[1..], [] | [_]) || call.args.get(1).is_some_and(|option| !option.is("schedule")) {
        return Err(Error::SYNTAX);
    }
    refuse_if_hollow(node)?;
    if node.persistence.saves.running.is_some() {
        return Err(SAVING);
    }
    if call.origin == Origin::Client {
        node.saver().start_background_save(call.host);
        call.reply.simple("Background saving started");
    } else {
        node.persistence.saves.is_scheduled = true;
        call.reply.simple("Background saving scheduled");
    }
    Ok(())
}

/// For a caller that asks again until it sees the outcome.
pub fn rewrite_once(node: &mut Node, call: &mut Call) -> Result {
    if node.persistence.aof.is_rewriting() { call.ok() } else { bgrewriteaof(node, call) }
}

fn bgrewriteaof(node: &mut Node, call: &mut Call) -> Result {
    refuse_if_hollow(node)?;
    if node.persistence.aof.is_rewriting() {
        return Err(Error::fixed("ERR Background append only file rewriting already in progress"));
    }
    if call.origin == Origin::Client {
        node.scribe()
            .start_rewrite_when_synced(call.host)
            .map_err(|cause| failure(format!("Can't execute an AOF background rewriting: {cause}")))?;
        call.reply.simple("Background append only file rewriting started");
    } else {
        node.persistence.aof.is_scheduled = true;
        call.reply.simple("Background append only file rewriting scheduled");
    }
    Ok(())
}

fn lastsave(node: &mut Node, call: &mut Call) -> Result {
    call.reply.int(node.persistence.saves.last_success / 1000);
    Ok(())
}

fn refuse_while_occupied(node: &Node) -> Result {
    if node.is_occupied() || node.persistence.is_hollow() {
        Err(Error::fixed("ERR The data cannot be reloaded during a load or a script"))
    } else {
        Ok(())
    }
}

/// Frees the data and gives its pages back, for a load to take. If snapshots or replies would keep more of it than there
/// is room for, it fails and changes nothing.
fn empty(node: &mut Node, host: &mut dyn Host) -> Result {
    // A save that was cancelled holds the data until its walk is tidied away and its worker has stopped.
    while !node.keyspace.tidy() {}
    host.wait_for(Lane::Save);
    let data = node.account(host).data;
    let lent = node.sessions.held.borrowed_bytes + node.replication.borrowed_bytes();
    let kept = if node.keyspace.has_readers() { data } else { lent.min(data) };
    node.memory.room.check(kept)?;
    node.keyspace.flush(None, false);
    node.deliver(None);
    node.scripting.forget_libraries();
    node.memory.frees.submit(&mut node.keyspace, host);
    host.wait_for(Lane::Free);
    redoubt_values::free_remnants(usize::MAX);
    host.purge_memory();
    Ok(())
}

pub fn debug_reload(node: &mut Node, call: &mut Call) -> Result {
    let options = &call.args[2..];
    let [merge, no_flush, no_save] =
        ["merge", "noflush", "nosave"].map(|name| options.iter().filter(|option| option.is(name)).count());
    if merge + no_flush + no_save < options.len() {
        return Err(Error::fixed("ERR DEBUG RELOAD only supports the MERGE, NOFLUSH and NOSAVE options."));
    }
    refuse_while_occupied(node)?;
    if no_save == 0 {
        node.saver().save_now(call.host).map_err(failure)?;
    }
    if no_flush == 0 {
        // The AOF holds on to long strings until it has written them. A failure of its own is no reason not to reload.
        let _ = node.scribe().flush_aof(call.host);
        empty(node, call.host)?;
    }
    let path = node.config.data_path(&node.config.dbfilename);
    let room = Some(LoadRoom::new(call.host, None));
    let loaded = node.while_loading(call.host, room, |node, host| node.load_rdb(host, &path, merge > 0).map(drop));
    loaded.map_err(|cause| failure(format!("Error trying to load the RDB dump: {cause}")))?;
    node.persistence.saves.saved_changes = node.keyspace.changes();
    call.ok()
}

pub fn debug_loadaof(node: &mut Node, call: &mut Call) -> Result {
    refuse_while_occupied(node)?;
    node.scribe().flush_aof(call.host).map_err(failure)?;
    let manifest = super::load::find_aof(&node.config, call.host).map_err(failure)?;
    empty(node, call.host)?;
    let room = Some(LoadRoom::new(call.host, None));
    let loaded = node.while_loading(call.host, room, |node, host| {
        manifest.map_or(Ok(()), |manifest| node.load_aof(host, &manifest).map(drop))
    });
    loaded.map_err(|cause| failure(format!("Error trying to load the AOF files: {cause}")))?;
    node.persistence.saves.saved_changes = node.keyspace.changes();
    call.ok()
}
