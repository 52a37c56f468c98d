//! Where a command for a slot must go. The order of the checks is Redis's.

use redoubt_base::slots::HashSlot;

use crate::{Card, Cluster, Open, Role};

#[derive(Clone, Copy, Default)]
pub struct Access {
    pub is_write: bool,
    /// It follows ASKING, or implies it.
    pub is_asking: bool,
    /// The client has sent READONLY.
    pub accepts_replica: bool,
    pub is_channel: bool,
    pub is_migrate: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Route<'a> {
    Here,
    Moved(&'a Card),
    Ask(&'a Card),
    TryAgain,
    Unassigned,
    Down,
    DownForWrites,
}

impl Cluster {
    /// Whether [`Cluster::route`] would say [`Route::Here`] whatever the command.
    #[inline]
    pub fn is_plain(&self, slot: HashSlot) -> bool {
        self.view.plain.contains(slot)
    }

    /// What a node that is down says, if anything.
    pub fn route_when_down(&self, access: Access) -> Option<Route<'static>> {
        match access {
            Access { is_channel: true, .. } => (!self.settings.allows_channels_when_down).then_some(Route::Down),
            _ if !self.settings.allows_reads_when_down => Some(Route::Down),
            _ => access.is_write.then_some(Route::DownForWrites),
        }
    }

    /// `count_keys` gives how many of the command's distinct keys are here, and how many are not.
    pub fn route(&self, slot: HashSlot, access: Access, count_keys: impl FnOnce() -> (usize, usize)) -> Route<'_> {
        let Some(shard) = self.owner_of(slot).filter(|shard| self.view.shards.contains_key(shard)) else {
            return Route::Unassigned;
        };
        if let Some(route) = self.route_when_down(access).filter(|_| !self.view.is_ok) {
            return route;
        }
        let (is_own, is_replica) = (shard == self.me.shard, self.me.role == Role::Replica);
        match self.open.get(&slot).filter(|_| !access.is_channel) {
            Some(_) if access.is_migrate => Route::Here,
            Some(Open::Migrating(target)) => match (count_keys(), self.card(*target)) {
                ((_, 0), _) | (_, None) => Route::Here,
                ((0, _), Some(target)) => Route::Ask(target),
                _ => Route::TryAgain,
            },
            Some(Open::Importing(_)) if access.is_asking => match count_keys() {
                (_, 0) | (0, 1) => Route::Here,
                _ => Route::TryAgain,
            },
            _ if is_own && (!is_replica || ((access.accepts_replica || access.is_channel) && !access.is_write)) => {
                Route::Here
            }
            _ => self
                .master_of(shard)
                .filter(|card| card.id != self.me.id && card.version > 0)
                .map_or(Route::Down, Route::Moved),
        }
    }
}
