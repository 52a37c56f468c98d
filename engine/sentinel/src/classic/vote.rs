//! Agreeing that a master is down, and on who fails it over.

use redoubt_base::Millis;
use redoubt_resp::Frame;

use super::{Classic, Step};
use crate::{
    group::{Group, Who},
    instance::{Peer, Vote},
    link::Ask,
    local::Local,
    terms,
};

/// The most that chance adds to a wait, so that sentinels do not all try again at once.
pub const MAX_JITTER: Millis = 1000;
/// How often peers are asked while they do not yet agree.
const EAGER_ASK_PERIOD: Millis = 200;

impl Classic {
    pub(super) fn ask_peers(&self, group: &mut Group, local: &mut Local) {
        if !group.master().contact.is_down() {
            return;
        }
        let (candidate, epoch) = match &self.failover {
            Some(failover) if failover.step == Step::Election => (local.id.clone(), failover.epoch),
            _ => ("*".into(), local.current_epoch),
        };
        let master = &group.master().contact;
        let [host, port, epoch] = [master.host(local).into(), master.address.port.to_string(), epoch.to_string()];
        for index in 0..group.peers.len() {
            let peer = &mut group.peers[index];
            let period = local.timing.ask.min(if peer.found_down.is_some() { Millis::MAX } else { EAGER_ASK_PERIOD });
            if peer.contact.link.is_free_for(Ask::Opinion) && local.now - peer.asked >= period {
                peer.asked = local.now;
                let args = ["is-master-down-by-addr", &host, &port, &epoch, &candidate];
                group.call(local, Who::Peer(index), Ask::Opinion, "SENTINEL", &args);
            }
        }
    }

    /// Gives the first who asks in an epoch its vote.
    pub fn vote(&mut self, group: &mut Group, local: &mut Local, epoch: u64, candidate: &str) {
        local.raise_epoch(epoch);
        if epoch > group.vote.term && epoch == local.current_epoch {
            group.vote = Vote { term: epoch, leader: Some(candidate.into()) };
            local.changed();
            local.event("+vote-for-leader", format!("{candidate} {epoch}"));
            self.calm_until = local.now + 2 * group.settings.failover_timeout + local.rng.i64(0..MAX_JITTER);
        }
    }
}

pub fn has_won(group: &Group, local: &Local, epoch: u64) -> bool {
    let votes = group.peers.iter().map(|peer| &peer.vote).chain([&group.vote]);
    let count = votes.filter(|vote| vote.term == epoch && vote.leader.as_ref() == Some(&local.id)).count();
    count >= group.majority().max(group.settings.quorum)
}

pub fn handle_opinion(peer: &mut Peer, now: Millis, reply: &Frame) {
    if let [Frame::Int(is_down), Frame::Bulk(leader), Frame::Int(epoch)] = reply.items() {
        peer.found_down = (*is_down == 1).then_some(now);
        if let (Some(leader), Ok(term)) = (terms::id(leader), u64::try_from(*epoch)) {
            peer.vote = Vote { term, leader: Some(leader) };
        }
    }
}
