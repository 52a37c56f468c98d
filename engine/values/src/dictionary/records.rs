//! Byte strings numbered from zero without gaps, in chunks that snapshots share.

use std::sync::Arc;

use redoubt_base::{block_bytes, prefetch};

use super::chunk::{CHUNK_RECORDS, Chunk, Moved};
use crate::{
    sharing::{self, Action, Holder, Part, arc_bytes},
    splice::total_len,
};

const GROUP_CHUNKS: usize = 64;

/// The number of a record. Its width caps a collection at 2^32 - 1 elements, as Redis documents for its own.
pub type Id = u32;

/// Sharing a chunk waits for memory to count the reference. A snapshot shares whole groups, and leaves that cost to
/// the first write to each.
pub type Group = Arc<Vec<Arc<Chunk>>>;

impl Holder for Vec<Arc<Chunk>> {
    fn part_bytes(&self) -> usize {
        self.iter().map(Holder::part_bytes).sum()
    }

    fn apply(&mut self, action: Action) {
        self.iter_mut().for_each(|chunk| chunk.apply(action));
    }
}

impl Part for Vec<Arc<Chunk>> {
    fn own_bytes(&self) -> usize {
        arc_bytes(size_of::<Self>()) + block_bytes(self.capacity() * size_of::<Arc<Chunk>>())
    }
}

#[derive(Clone, Default)]
pub struct Records {
    /// All groups and chunks are full but the last, which is not empty.
    groups: Vec<Group>,
    len: Id,
    outside_bytes: usize,
}

/// A record's group, its chunk there, and its slot in that.
#[inline]
fn place_of(id: Id) -> (usize, usize, usize) {
    let chunk = id as usize / CHUNK_RECORDS;
    (chunk / GROUP_CHUNKS, chunk % GROUP_CHUNKS, id as usize % CHUNK_RECORDS)
}

impl Records {
    #[inline]
    pub fn len(&self) -> usize {
        self.len as usize
    }

    pub fn groups(&self) -> &[Group] {
        &self.groups
    }

    pub fn allocated_bytes(&self) -> usize {
        let group_bytes =
            |group: &Group| group.own_bytes() + group.iter().map(|chunk| chunk.own_bytes()).sum::<usize>();
        let groups: usize = self.groups.iter().map(group_bytes).sum();
        groups + self.groups.capacity() * size_of::<Group>() + self.outside_bytes
    }

    pub(crate) fn apply(&mut self, action: Action) {
        self.groups.iter_mut().for_each(|group| group.apply(action));
    }

    pub fn relocate(&mut self, chunk: usize) -> Option<usize> {
        let Some(group) = Arc::get_mut(self.groups.get_mut(chunk / GROUP_CHUNKS)?) else { return Some(0) };
        group.get_mut(chunk % GROUP_CHUNKS).map(Chunk::relocate)
    }

    #[inline]
    fn chunk(&self, id: Id) -> (&Chunk, usize) {
        let (group, chunk, slot) = place_of(id);
        (&self.groups[group][chunk], slot)
    }

    #[inline]
    fn chunk_mut(&mut self, id: Id) -> (&mut Chunk, usize) {
        let (group, chunk, slot) = place_of(id);
        (sharing::edit(&mut sharing::edit(&mut self.groups[group])[chunk]), slot)
    }

    #[inline]
    pub fn get(&self, id: Id) -> &[u8] {
        let (chunk, slot) = self.chunk(id);
        chunk.get(slot)
    }

    /// Starts loading what [`Self::prefetch`] reads.
    #[inline]
    pub fn prefetch_chunk(&self, id: Id) {
        let (chunk, slot) = self.chunk(id);
        chunk.prefetch_span(slot);
    }

    #[inline]
    pub fn prefetch(&self, id: Id) {
        let record = self.get(id);
        record.first().into_iter().chain(record.last()).for_each(prefetch);
    }

    #[inline]
    pub fn push(&mut self, parts: &[&[u8]]) -> Id {
        let id = self.len;
        self.len = id.checked_add(1).expect("a collection has fewer than 2^32 elements");
        if let (group, chunk, 0) = place_of(id) {
            let expected_bytes = id.checked_sub(1).map_or(0, |previous| self.chunk(previous).0.inline_bytes());
            self.groups.extend((chunk == 0).then(Group::default));
            sharing::edit(&mut self.groups[group]).push(Arc::new(Chunk::with_capacity(expected_bytes)));
        }
        self.chunk_mut(id).0.push(parts);
        self.outside_bytes += Chunk::outside_bytes(total_len(parts));
        id
    }

    #[inline]
    pub fn set(&mut self, id: Id, parts: &[&[u8]]) {
        let (chunk, slot) = self.chunk_mut(id);
        let freed = Chunk::outside_bytes(chunk.get(slot).len());
        chunk.set(slot, parts);
        self.outside_bytes = self.outside_bytes - freed + Chunk::outside_bytes(total_len(parts));
    }

    /// Changes the first bytes of a record.
    #[inline]
    pub fn overwrite(&mut self, id: Id, prefix: &[u8]) {
        let (chunk, slot) = self.chunk_mut(id);
        chunk.overwrite(slot, prefix);
    }

    /// Removes a record. The last one takes over its id.
    pub fn swap_remove(&mut self, id: Id) {
        self.outside_bytes -= Chunk::outside_bytes(self.get(id).len());
        self.len -= 1;
        let last = self.chunk_mut(self.len).0.pop();
        if id != self.len {
            let (chunk, slot) = self.chunk_mut(id);
            chunk.set_moved(slot, last);
        } else if let Moved::Long(record) = last {
            sharing::release(record);
        }
        match place_of(self.len) {
            (group, 0, 0) => {
                self.groups.pop();
                if group < self.groups.capacity() / 4 {
                    self.groups.shrink_to(group * 2);
                }
            }
            (group, chunk, 0) => sharing::edit(&mut self.groups[group]).truncate(chunk),
            _ => {}
        }
    }
}
