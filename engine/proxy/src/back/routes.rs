//! Which server takes each slot's requests now.

use redoubt_base::{
    Millis,
    slots::{HashSlot, SLOTS, SlotSet},
};

pub struct Routes {
    masters: Box<[Option<u16>]>,
    /// When each slot last lost its master.
    lost: Box<[Millis]>,
    /// It rises with every change.
    pub generation: u64,
    /// The master of the lowest slot that has one, or when the last was lost.
    any: Result<usize, Millis>,
    /// The slot that has lacked a master for longest.
    gap: Option<HashSlot>,
}

impl Routes {
    pub fn new(now: Millis) -> Self {
        Self {
            masters: vec![None; SLOTS].into(),
            lost: vec![now; SLOTS].into(),
            generation: 0,
            any: Err(now),
            gap: Some(0),
        }
    }

    /// The server's index, or since when there has been none.
    #[inline]
    pub fn master(&self, slot: HashSlot) -> Result<usize, Millis> {
        self.masters[usize::from(slot)].map(usize::from).ok_or_else(|| self.lost[usize::from(slot)])
    }

    pub fn any_master(&self) -> Result<usize, Millis> {
        self.any
    }

    pub fn gap(&self) -> Option<HashSlot> {
        self.gap
    }

    pub fn served_count(&self) -> usize {
        self.masters.iter().flatten().count()
    }

    /// One slot of each master.
    pub fn representatives(&self) -> Vec<HashSlot> {
        let mut firsts = std::collections::BTreeMap::new();
        let mut slot = 0;
        while slot < SLOTS {
            firsts.entry(self.masters[slot]).or_insert(slot as HashSlot);
            slot = self.end_of_run(slot as HashSlot);
        }
        let mut slots: Vec<_> = firsts.into_values().collect();
        slots.sort_unstable();
        slots
    }

    /// The first slot after this one that has another master.
    pub fn end_of_run(&self, slot: HashSlot) -> usize {
        let rest = &self.masters[slot.into()..];
        usize::from(slot) + rest.iter().take_while(|master| **master == rest[0]).count()
    }

    /// Gives a server these slots, and no others.
    pub fn assign(&mut self, server: usize, slots: &SlotSet, now: Millis) {
        let server = Some(server as u16);
        for (slot, (master, lost)) in self.masters.iter_mut().zip(&mut self.lost).enumerate() {
            if slots.contains(slot as HashSlot) {
                *master = server;
            } else if *master == server {
                (*master, *lost) = (None, now);
            }
        }
        self.generation += 1;
        let first = self.masters.iter().flatten().next();
        self.any = first.map(|server| usize::from(*server)).ok_or(self.any.err().unwrap_or(now));
        let gaps = (0..SLOTS).filter(|slot| self.masters[*slot].is_none());
        self.gap = gaps.min_by_key(|slot| self.lost[*slot]).map(|slot| slot as HashSlot);
    }
}
