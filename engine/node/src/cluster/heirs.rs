//! Keeping the copies that could lead a shard in step with a move of its slots.
//!
//! A decision to hand slots over must not be known anywhere while a copy that lacks it can be elected. A lone
//! replica is the only heir, so it tells everyone. One of several keeps quiet until the master does, or until it leads.

use redoubt_cluster::Claims;
use redoubt_replication::Epoch;

use super::Clustering;
use crate::replication::Replication;

impl Clustering {
    /// Whether every heir has the stream up to `offset`, even one that is not connected just now. If managed, only those
    /// count whose names `may_lead`.
    pub(super) fn heirs_have(&self, replication: &Replication, offset: u64, may_lead: impl Fn(&str) -> bool) -> bool {
        let feeds = replication.feeds.iter().filter(|feed| feed.is_online() && feed.acked >= offset);
        if !self.state.is_managed() {
            return feeds.count() >= self.state.heirs().count();
        }
        let mut names = self.state.heirs().filter_map(|card| self.state.name_of(card.id)).filter(|name| may_lead(name));
        names.all(|name| feeds.clone().any(|feed| feed.is_member(name)))
    }

    /// They have come in the stream of `epoch`.
    pub(super) fn hear_claims(&mut self, claims: &Claims, epoch: Epoch) {
        if !self.state.is_managed() || self.state.heirs().count() <= 1 {
            return self.state.spread(claims);
        }
        self.unconfirmed.take_if(|(heard_in, _)| *heard_in != epoch);
        self.unconfirmed.get_or_insert_with(|| (epoch, Claims::default())).1.merge(claims);
    }

    /// This node succeeds the master of `epoch`. What it heard in an earlier one was that master's to confirm.
    pub(crate) fn inherit_claims(&mut self, epoch: Epoch) {
        if let Some((_, claims)) = self.unconfirmed.take().filter(|(heard_in, _)| *heard_in == epoch) {
            self.state.spread(&claims);
        }
    }
}
