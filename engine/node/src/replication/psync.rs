//! How a client becomes a replica: REPLCONF, then PSYNC or SYNC.

use redoubt_base::number::{parse_i64, parse_u64};
use redoubt_replication::{Backlog, Epoch, ReplId, Role};

use super::{feed::Feed, random_replid};
use crate::{config::host_name, journal::Journal, prelude::*, replication::Replication, views::Roles};

/// What a replica has said of itself.
#[derive(Clone, Default)]
pub struct Offer {
    pub host: Option<String>,
    pub port: u16,
    /// It can read an RDB of unknown size, and an id after CONTINUE.
    pub reads_marked: bool,
    pub reads_new_id: bool,
    /// It wants the number of keys after FULLRESYNC's offset.
    pub reads_key_count: bool,
    pub wants_rdb_only: bool,
    pub leaves_out_keys: bool,
    pub leaves_out_functions: bool,
    /// The name and epoch with which a member joined.
    pub member: Option<(String, Epoch)>,
}

pub fn replconf(node: &mut Node, call: &mut Call) -> Result {
    let (pairs, []) = call.args[1..].as_chunks::<2>() else { return Err(Error::SYNTAX) };
    for &[option, value] in pairs {
        if option.is("ack") {
            let synced = pairs.iter().find(|[name, _]| name.is("fack")).and_then(|[_, offset]| parse_u64(offset));
            parse_u64(value).into_iter().for_each(|offset| node.roles().take_ack(call.client, offset, synced));
            return Ok(());
        }
        if option.is("getack") {
            node.replication.upstream.iter_mut().for_each(|upstream| upstream.owes_ack = true);
            return Ok(());
        }
        let offer = node.sessions[call.client].offer.get_or_insert_default();
        match option.keyword().as_bytes() {
            b"listening-port" => offer.port = value.int_in(0..=65535)? as u16,
            b"ip-address" => {
                const REFUSAL: Error =
                    Error::fixed("ERR REPLCONF ip-address provided by replica instance is not a host name");
                offer.host = Some(host_name(value).map_err(|_| REFUSAL)?);
            }
            b"capa" => {
                offer.reads_marked |= value.is("eof");
                offer.reads_key_count |= value.is("keys");
                offer.reads_new_id |= value.is("psync2");
            }
            b"rdb-only" => offer.wants_rdb_only = value.int_in(0..=1)? == 1,
            b"rdb-filter-only" if value.is_empty() || value.is("functions") => {
                (offer.leaves_out_keys, offer.leaves_out_functions) = (true, value.is_empty());
            }
            b"rdb-filter-only" => return Err(Error::quoting("ERR Unsupported rdb-filter-only option: ", value, "")),
            // Valkey gives it, and takes an error for a fault.
            b"version" => {}
            _ => return Err(Error::quoting("ERR Unrecognized REPLCONF option: ", option, "")),
        }
    }
    call.ok()
}

pub fn sync(node: &mut Node, call: &mut Call) -> Result {
    if node.sessions[call.client].is(State::REPLICA | State::MASTER) {
        return Ok(());
    }
    let wanted = match call.args[1..] {
        [replid, offset, ref rest @ ..] => {
            if rest.first().is_some_and(|word| word.is("failover")) {
                take_over(node, call, replid)?;
            }
            Some((replid, parse_i64(offset).ok_or(Error::NOT_INTEGER)?))
        }
        _ => None,
    };
    let offer = node.sessions[call.client].offer.as_deref().cloned().unwrap_or_default();
    refuse_unless_able(node, &offer)?;
    let resumption = wanted.and_then(|(replid, next)| node.replication.resumable(&node.journal, replid, next));
    if node.replication.backlog.is_none() {
        node.roles().start_backlog(call.host);
    }
    if let Some((name, _)) = &offer.member {
        node.registrar().record_feed(call.host, name);
    }
    node.clients().release(call.client);
    let session = &mut node.sessions[call.client];
    session.state.insert(State::REPLICA);
    let mut feed = Feed::new(session, offer, wanted.is_some(), node.clock.steady_millis());
    if let Some(offset) = resumption {
        tracing::info!("Partial resynchronization request from {} accepted at offset {offset}", feed.name());
        node.stats.partial_syncs += 1;
        let replid = if feed.offer.reads_new_id { format!(" {}", node.replication.history.replid) } else { "".into() };
        node.sessions.push(call.client, |output| output.simple(format!("CONTINUE{replid}")));
        feed.resume_at(offset);
    } else {
        tracing::info!("Replica {} asks for synchronization, and needs a full one", feed.name());
        node.stats.full_syncs += 1;
        node.stats.refused_partial_syncs += u64::from(wanted.is_some_and(|(replid, _)| replid != b"?"));
    }
    node.replication.feeds.push(feed);
    node.roles().refresh_role();
    Ok(())
}

/// The master that this server replicates from has asked it to swap places.
fn take_over(node: &mut Node, call: &mut Call, replid: &[u8]) -> Result {
    node.member.refuse_if_managed("PSYNC FAILOVER")?;
    if node.replication.is_master() {
        return Err(Error::fixed("ERR PSYNC FAILOVER can't be sent to a master."));
    }
    if ReplId::parse(replid) != Some(node.replication.history.replid) {
        return Err(Error::fixed("ERR PSYNC FAILOVER replid must match my replid."));
    }
    tracing::info!("MASTER MODE enabled, at the request of its master");
    node.config.replicaof = None;
    node.roles().become_master(call.host);
    Ok(())
}

fn refuse_unless_able(node: &Node, offer: &Offer) -> Result {
    let replication = &node.replication;
    if replication.failover.is_some() {
        return Err(Error::fixed("NOMASTERLINK Can't SYNC while failing over"));
    }
    let has_moved_on = offer.member.as_ref().is_some_and(|(_, epoch)| !node.member.leads(&node.replication, *epoch));
    if replication.role() == Role::Fenced || has_moved_on {
        return Err(Error::fixed("NOMASTERLINK Can't SYNC from a member that is not the master of its shard"));
    }
    if replication.upstream.as_ref().is_some_and(|upstream| !upstream.is_streaming()) {
        return Err(Error::fixed("NOMASTERLINK Can't SYNC while not connected with my master"));
    }
    if offer.leaves_out_keys && !offer.reads_marked {
        return Err(Error::fixed("ERR Filtered replica requires EOF capability"));
    }
    Ok(())
}

impl Replication {
    /// The offset from which a replica can go on, if it can. `next` counts from one.
    fn resumable(&self, journal: &Journal, replid: &[u8], next: i64) -> Option<u64> {
        let (offset, backlog) = (u64::try_from(next).ok()?.checked_sub(1)?, self.backlog.as_ref()?);
        let is_held = (backlog.start()..=journal.replicas.offset()).contains(&offset);
        (is_held && self.history.includes(ReplId::parse(replid)?, offset)).then_some(offset)
    }
}

impl Roles<'_> {
    /// Earlier writes were never in a stream, so the id is a new one.
    pub(crate) fn start_backlog(&mut self, host: &mut dyn Host) {
        (self.replication.history.replid, self.replication.history.earlier) = (random_replid(host), None);
        self.replication.backlog = Some(Backlog::starting_at(self.journal.replicas.offset()));
        self.replication.last_ping = self.clock.steady_millis();
        self.journal.replicas.restart(true);
        self.audience().refresh_listeners();
    }
}
