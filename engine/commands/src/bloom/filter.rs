//! A scalable Bloom filter as a string. `docs/bloom-filters.md` specifies the format.
//!
//! The header alone fixes the size of every layer, by integer arithmetic, and the string must be exactly that long.
//! So no number in a header can point outside the string, or stand for more memory than the string has.

use std::ops::Range;

use redoubt_base::Room;
use siphasher::sip128::SipHasher13;

use crate::{
    bitmap::{is_set, mask},
    prelude::*,
};

const MAGIC: [u8; 4] = *b"BLOM";
const VERSION: u8 = 1;
const HEADER_BYTES: usize = 24;
/// The only part of the header that ever changes.
pub const ITEMS_FIELD: Range<usize> = 16..HEADER_BYTES;
const HASH_KEY: &[u8; 16] = b"redoubt bloom v1";

pub const MAX_CAPACITY: u64 = 1 << 30;
pub const MAX_EXPANSION: u16 = 1 << 15;
/// More would be no use, since an item's hash has this many bits.
const MAX_HASHES: u8 = 128;
/// Every lookup visits every layer.
const MAX_LAYERS: usize = 1024;

#[derive(Clone, Copy)]
pub struct Shape {
    /// Of the first layer, as is the capacity.
    hashes: u8,
    capacity: u64,
    /// Zero for a filter that never grows.
    pub expansion: u16,
}

#[derive(Clone, Copy)]
struct Layer {
    number: usize,
    hashes: u8,
    capacity: u64,
    /// The capacity of this layer and those before it.
    total_capacity: u64,
    /// In bytes of the string.
    start: usize,
    end: usize,
}

impl Shape {
    /// A full layer with `k` hashes errs once in `2^k`. Each layer has one hash more than the last, so together they
    /// err less than twice as often as the first.
    pub fn new(error_rate: f64, capacity: u64, expansion: u16) -> Option<Self> {
        let mut rate = if expansion == 0 { 1.0 } else { 2.0 };
        let hashes = (1..=MAX_HASHES).find(|_| {
            rate /= 2.0;
            rate <= error_rate.min(0.25)
        })?;
        Some(Self { hashes, capacity, expansion })
    }

    fn layer_after(self, last: Option<Layer>) -> Option<Layer> {
        let (number, capacity) = match last {
            None => (0, self.capacity),
            Some(last) => (last.number + 1, last.capacity.checked_mul(self.expansion.into())?),
        };
        let (start, earlier_capacity) = last.map_or((HEADER_BYTES, 0), |last| (last.end, last.total_capacity));
        let hashes = (usize::from(self.hashes) + number).min(MAX_HASHES.into()) as u8;
        // 739/512 is just over 1/ln 2, which leaves a full layer half set. The spare word is for tiny layers.
        let words = capacity.checked_mul(u64::from(hashes) * 739)?.div_ceil(512 * 64) + 1;
        let (end, total_capacity) = (start.checked_add(usize::try_from(words * 8).ok()?)?, earlier_capacity + capacity);
        (capacity > 0 && number < MAX_LAYERS).then_some(Layer { number, hashes, capacity, total_capacity, start, end })
    }

    fn layers(self) -> impl Iterator<Item = Layer> {
        std::iter::successors(self.layer_after(None), move |last| self.layer_after(Some(*last)))
    }
}

#[derive(Clone, Copy)]
pub struct ItemHash(u64, u64);

impl ItemHash {
    pub fn of(item: &[u8]) -> Self {
        let (start, step) = SipHasher13::new_with_key(HASH_KEY).hash(item).as_u64();
        Self(start, step | 1)
    }

    /// The item's bits in a layer, as offsets in the string. Each is scrambled by SplitMix64's finalizer, because
    /// evenly spaced bits would coincide too often in a small layer.
    fn bits(self, layer: Layer) -> impl Iterator<Item = usize> {
        let (first, size) = (layer.number as u64 * u64::from(MAX_HASHES), (layer.end - layer.start) as u128 * 8);
        (first..first + u64::from(layer.hashes)).map(move |probe| {
            let mut mixed = self.0.wrapping_add(self.1.wrapping_mul(probe));
            mixed = (mixed ^ mixed >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
            mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
            layer.start * 8 + ((u128::from(mixed ^ mixed >> 31) * size) >> 64) as usize
        })
    }
}

/// What a header says. The methods that take bytes expect those that it was read from.
#[derive(Clone, Copy)]
pub struct Filter {
    pub shape: Shape,
    pub items: u64,
    newest: Layer,
}

pub const NOT_CREATED: Error = Error::fixed("ERR could not create filter");

/// What bounds a filter's size.
#[derive(Clone, Copy)]
pub struct Space {
    pub max_bytes: usize,
    pub room: Room,
}

impl Filter {
    /// An empty filter and its bytes.
    pub fn create(shape: Shape, space: Space) -> Result<(Self, Vec<u8>)> {
        let newest = shape.layer_after(None).filter(|layer| layer.end <= space.max_bytes).ok_or(NOT_CREATED)?;
        room::ask(space.room, newest.end)?;
        let (expansion, capacity) = (shape.expansion.to_be_bytes(), shape.capacity.to_be_bytes());
        let (header, mut bytes) = ([&MAGIC[..], &[VERSION, shape.hashes], &expansion, &capacity].concat(), Vec::new());
        bytes.try_reserve_exact(newest.end).or(Err(NOT_CREATED))?;
        bytes.extend(header);
        bytes.resize(newest.end, 0);
        Ok((Self { shape, items: 0, newest }, bytes))
    }

    pub fn open(bytes: &[u8]) -> Result<Self> {
        let header = bytes.first_chunk::<HEADER_BYTES>().filter(|header| header.starts_with(&MAGIC));
        let header @ &[_, _, _, _, version, hashes, ..] = header.ok_or(Error::WRONG_TYPE)?;
        if version != VERSION {
            return Err(Error::new(format!("INVALIDOBJ Bloom filter has the unknown format version {version}")));
        }
        let number = |field: Range<usize>| header[field].iter().fold(0, |number, byte| number << 8 | u64::from(*byte));
        let (shape, items) =
            (Shape { hashes, expansion: number(6..8) as u16, capacity: number(8..16) }, number(ITEMS_FIELD));
        let is_allowed =
            (1..=MAX_HASHES).contains(&hashes) && shape.capacity <= MAX_CAPACITY && shape.expansion <= MAX_EXPANSION;
        match shape.layers().find(|layer| layer.total_capacity >= items) {
            Some(newest) if is_allowed && newest.end == bytes.len() => Ok(Self { shape, items, newest }),
            _ => Err(Error::fixed("INVALIDOBJ Bloom filter has a damaged header, or a length that does not match it")),
        }
    }

    pub fn total_capacity(&self) -> u64 {
        self.newest.total_capacity
    }

    pub fn layer_count(&self) -> usize {
        self.newest.number + 1
    }

    /// Where the layer that takes new items starts, in bytes.
    pub fn newest_start(&self) -> usize {
        self.newest.start
    }

    pub fn contains(&self, bytes: &[u8], hash: ItemHash) -> bool {
        let holds = |layer: Layer| hash.bits(layer).all(|bit| is_set(bytes, bit));
        holds(self.newest) || self.shape.layers().take(self.newest.number).any(holds)
    }

    /// Adds an item that it does not contain, and passes each bit that this turns on to `flipped`.
    pub fn insert(
        &mut self,
        bytes: &mut Vec<u8>,
        hash: ItemHash,
        space: Space,
        mut flipped: impl FnMut(usize),
    ) -> Result {
        if self.items == self.total_capacity() {
            self.grow(bytes, space)?;
        }
        for bit in hash.bits(self.newest) {
            if !is_set(bytes, bit) {
                bytes[bit / 8] |= mask(bit);
                flipped(bit);
            }
        }
        self.items += 1;
        bytes[ITEMS_FIELD].copy_from_slice(&self.items.to_be_bytes());
        Ok(())
    }

    fn grow(&mut self, bytes: &mut Vec<u8>, space: Space) -> Result {
        const AT_LIMIT: Error =
            Error::fixed("ERR problem inserting into filter: it has reached its limit of size or of layers");
        if self.shape.expansion == 0 {
            return Err(Error::fixed("ERR non scaling filter is full"));
        }
        let next =
            self.shape.layer_after(Some(self.newest)).filter(|layer| layer.end <= space.max_bytes).ok_or(AT_LIMIT)?;
        room::ask(space.room, next.end)?;
        bytes.try_reserve_exact(next.end - next.start).or(Err(AT_LIMIT))?;
        bytes.resize(next.end, 0);
        self.newest = next;
        Ok(())
    }
}
