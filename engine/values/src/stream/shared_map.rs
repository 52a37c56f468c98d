//! A sorted map whose clones share their chunks: a clone copies a pointer a chunk, and a write copies one chunk.
//!
//! It is made for keys that mostly arrive at the back and leave from the front. A chunk that appears or goes in the
//! middle shifts the pointers on its shorter side.

use std::{borrow::Borrow, collections::VecDeque, sync::Arc};

use redoubt_base::block_bytes;

use crate::sharing::{self, Action, Holder, Part, arc_bytes};

const MAX_CHUNK_ITEMS: usize = 64;

impl<K, V: Holder> Holder for Vec<(K, V)> {
    fn part_bytes(&self) -> usize {
        self.iter().map(|(_, value)| value.part_bytes()).sum()
    }

    fn apply(&mut self, action: Action) {
        self.iter_mut().for_each(|(_, value)| value.apply(action));
    }
}

impl<K: Clone + 'static, V: Holder + Clone + 'static> Part for Vec<(K, V)> {
    fn own_bytes(&self) -> usize {
        arc_bytes(size_of::<Self>()) + block_bytes(self.capacity() * size_of::<(K, V)>())
    }
}

impl<K: Clone + 'static, V: Holder + Clone + 'static> Holder for SharedMap<K, V> {
    fn part_bytes(&self) -> usize {
        self.chunks.iter().map(Holder::part_bytes).sum()
    }

    fn apply(&mut self, action: Action) {
        self.chunks.iter_mut().for_each(|chunk| chunk.apply(action));
    }
}

#[derive(Clone)]
pub struct SharedMap<K, V> {
    /// None is empty.
    chunks: VecDeque<Arc<Vec<(K, V)>>>,
    len: usize,
}

impl<K, V> Default for SharedMap<K, V> {
    fn default() -> Self {
        Self::new()
    }
}

impl<K, V> SharedMap<K, V> {
    pub const fn new() -> Self {
        Self { chunks: VecDeque::new(), len: 0 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &(K, V)> {
        self.chunks.iter().flat_map(|chunk| chunk.iter())
    }

    /// The items whose keys `is_before` holds for, which must be a prefix, and the others.
    pub fn cut<F: Fn(&K) -> bool>(
        &self,
        is_before: F,
    ) -> (impl DoubleEndedIterator<Item = &(K, V)> + use<'_, K, V, F>, impl Iterator<Item = &(K, V)> + use<'_, K, V, F>)
    {
        let (chunk, at) = self.boundary(is_before);
        let (head, tail) = self.chunks.get(chunk).map_or(&[][..], |chunk| chunk).split_at(at);
        let items = |chunks| self.chunks.range(chunks).flat_map(|chunk| chunk.iter());
        let count = self.chunks.len();
        (items(0..chunk).chain(head), tail.iter().chain(items(count.min(chunk + 1)..count)))
    }

    pub fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&(K, V)>
    where
        K: Borrow<Q>,
    {
        self.find(key).ok().map(|(chunk, at)| &self.chunks[chunk][at])
    }

    /// The values in the chunk with this number, unless a clone has it too.
    pub fn unshared_values(&mut self, chunk: usize) -> Option<impl Iterator<Item = &mut V>> {
        Some(Arc::get_mut(self.chunks.get_mut(chunk)?).into_iter().flatten().map(|(_, value)| value))
    }

    /// The heap bytes of the pointers to its chunks.
    pub fn own_bytes(&self) -> usize {
        block_bytes(self.chunks.capacity() * size_of::<usize>())
    }

    /// The chunk and place just after the last item that `is_before` holds for.
    fn boundary(&self, is_before: impl Fn(&K) -> bool) -> (usize, usize) {
        let chunk = match self.chunks.back() {
            None => return (0, 0),
            Some(last) if is_before(&last[0].0) => self.chunks.len() - 1,
            Some(_) => self.chunks.partition_point(|chunk| is_before(&chunk[0].0)).saturating_sub(1),
        };
        (chunk, self.chunks[chunk].partition_point(|(key, _)| is_before(key)))
    }

    /// Where the key is, or else where it belongs.
    fn find<Q: Ord + ?Sized>(&self, key: &Q) -> Result<(usize, usize), (usize, usize)>
    where
        K: Borrow<Q>,
    {
        match self.boundary(|other| other.borrow() <= key) {
            (chunk, end @ 1..) if self.chunks[chunk][end - 1].0.borrow() == key => Ok((chunk, end - 1)),
            place => Err(place),
        }
    }
}

impl<K: Ord + Clone + 'static, V: Holder + Clone + 'static> SharedMap<K, V> {
    /// For a snapshot's clone, whose copies are not remnants.
    pub fn take_first(&mut self) -> Option<V> {
        let items = Arc::make_mut(self.chunks.front_mut()?);
        let (_, value) = items.remove(0);
        self.len -= 1;
        self.chunks.pop_front_if(|items| items.is_empty());
        Some(value)
    }

    pub fn get_mut<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<&mut V>
    where
        K: Borrow<Q>,
    {
        self.find(key).ok().map(|place| self.value_mut(place))
    }

    pub fn last_mut(&mut self) -> Option<&mut V> {
        sharing::edit(self.chunks.back_mut()?).last_mut().map(|(_, value)| value)
    }

    /// Returns the value that the key had.
    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        let (chunk, at) = match self.find(&key) {
            Ok(place) => return Some(std::mem::replace(self.value_mut(place), value)),
            Err(place) => place,
        };
        self.len += 1;
        if self.chunks.is_empty() || (at == MAX_CHUNK_ITEMS && chunk + 1 == self.chunks.len()) {
            self.chunks.push_back(Arc::new(vec![(key, value)]));
            return None;
        }
        let items = sharing::edit(&mut self.chunks[chunk]);
        if items.len() < MAX_CHUNK_ITEMS {
            items.insert(at, (key, value));
            return None;
        }
        let mut upper = items.split_off(MAX_CHUNK_ITEMS / 2);
        match at.checked_sub(items.len()) {
            Some(at) => upper.insert(at, (key, value)),
            None => items.insert(at, (key, value)),
        }
        self.chunks.insert(chunk + 1, Arc::new(upper));
        None
    }

    pub fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let (chunk, at) = self.find(key).ok()?;
        let items = sharing::edit(&mut self.chunks[chunk]);
        let (_, value) = items.remove(at);
        self.len -= 1;
        if items.is_empty() {
            self.chunks.remove(chunk);
            if self.chunks.len() < self.chunks.capacity() / 8 {
                self.chunks.shrink_to(self.chunks.len() * 2);
            }
        } else if items.len() < items.capacity() / 4 {
            items.shrink_to(items.len() * 2);
        }
        Some(value)
    }

    fn value_mut(&mut self, (chunk, at): (usize, usize)) -> &mut V {
        &mut sharing::edit(&mut self.chunks[chunk])[at].1
    }
}
