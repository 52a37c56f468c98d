//! What a replica does with its master's decision to hand slots over.
//!
//! The decision must not be known anywhere while a copy that lacks it can be elected. A lone replica is the only heir,
//! so it tells everyone. One of several keeps quiet until the master does, or until it leads itself.

use redoubt_cluster::Claims;
use redoubt_replication::Epoch;

use super::Clustering;

impl Clustering {
    /// They have come in the stream of `epoch`.
    pub(super) fn hear_claims(&mut self, claims: &Claims, epoch: Epoch) {
        if !self.state.is_managed() || self.state.members_of(self.state.me().shard).count() <= 2 {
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
