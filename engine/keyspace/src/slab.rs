//! Cells of 8 to 2,048 bytes, carved from pages that each hold one size.
//!
//! Against a general allocator this gives 8-byte size steps, a 48-bit handle, and pages that can be walked: all of
//! them for a snapshot, or only those whose cells have a deadline for expiry, which therefore needs no index.

use redoubt_base::{Millis, prefetch};

pub const MAX_CELL_BYTES: usize = 2048;
const PAGE_BYTES: usize = 32 * 1024;
/// Sizes step by 8 bytes up to 256, then by 16 steps to each doubling.
const SIZES: usize = 32 + 3 * 16;
const NO_CELL: u16 = u16::MAX;

/// A cell's page in the upper bits, and its offset in the lowest 16.
pub type Handle = u64;

#[inline]
fn split(handle: Handle) -> (usize, usize) {
    ((handle >> 16) as usize, handle as u16 as usize)
}

/// The class of cells that hold `bytes`, and their size. Timed cells have classes of their own.
#[inline]
fn classify(bytes: usize, timed: bool) -> (usize, usize) {
    let doublings = ((bytes - 1) | 255).ilog2() as usize - 7;
    let steps = ((bytes - 1) >> (3 + doublings)) + 1;
    (doublings * 16 + steps - 1 + usize::from(timed) * SIZES, steps << (3 + doublings))
}

/// A cell in use has a first byte other than zero. A free one holds the offset of the next free one.
#[derive(Default)]
struct Page {
    /// Grows a cell at a time within a fixed capacity, so unused room is never touched.
    bytes: Vec<u8>,
    cell_bytes: u16,
    class: u8,
    used: u16,
    free: u16,
    /// Its positions in `Class::open` and `Slab::timed`, while it is in them.
    open_at: u32,
    timed_at: u32,
    /// No cell here is due before this.
    earliest: Millis,
}

impl Page {
    #[inline]
    fn is_full(&self) -> bool {
        self.free == NO_CELL && self.bytes.len() + usize::from(self.cell_bytes) > PAGE_BYTES
    }
}

#[derive(Clone, Default)]
struct Class {
    /// The pages with room. Cells come from the last.
    open: Vec<u32>,
    spare_cells: usize,
}

#[derive(Default)]
pub struct Slab {
    pages: Vec<Page>,
    vacant_pages: Vec<u32>,
    classes: Vec<Class>,
    timed: Vec<u32>,
    used_bytes: usize,
}

impl Slab {
    /// A cell of at least `bytes`, which the caller must fill at once.
    #[inline]
    pub fn allocate(&mut self, bytes: usize, timed: bool) -> Handle {
        let (class, cell_bytes) = classify(bytes, timed);
        let id = match self.classes.get(class).and_then(|class| class.open.last()) {
            Some(id) => *id,
            None => self.add_page(class, cell_bytes),
        };
        let (page, class) = (&mut self.pages[id as usize], &mut self.classes[class]);
        let mut offset = usize::from(page.free);
        if page.free == NO_CELL {
            offset = page.bytes.len();
            page.bytes.resize(offset + cell_bytes, 0);
        } else {
            page.free = u16::from_le_bytes([page.bytes[offset + 1], page.bytes[offset + 2]]);
        }
        page.used += 1;
        class.spare_cells -= 1;
        self.used_bytes += cell_bytes;
        if page.is_full() {
            class.open.pop();
        }
        Handle::from(id) << 16 | offset as Handle
    }

    pub fn free(&mut self, handle: Handle) {
        let (id, offset) = split(handle);
        let page = &mut self.pages[id];
        let class = &mut self.classes[usize::from(page.class)];
        if page.is_full() {
            page.open_at = class.open.len() as u32;
            class.open.push(id as u32);
        }
        let [low, high] = page.free.to_le_bytes();
        page.bytes[offset..offset + 3].copy_from_slice(&[0, low, high]);
        page.free = offset as u16;
        page.used -= 1;
        class.spare_cells += 1;
        self.used_bytes -= usize::from(page.cell_bytes);
        // A class keeps its last page, so that one key coming and going does not allocate.
        if page.used == 0 && class.open.len() > 1 {
            self.remove_page(id);
        }
    }

    /// The bytes from the start of a cell. They run past its end.
    #[inline]
    pub fn get(&self, handle: Handle) -> &[u8] {
        let (page, offset) = split(handle);
        &self.pages[page].bytes[offset..]
    }

    #[inline]
    pub fn get_mut(&mut self, handle: Handle) -> &mut [u8] {
        let (page, offset) = split(handle);
        &mut self.pages[page].bytes[offset..]
    }

    /// A byte in each of a cell's first two cache lines, or two in its only one. The processor follows on by itself.
    #[inline]
    pub fn lines(&self, handle: Handle) -> [&u8; 2] {
        let (page, offset) = split(handle);
        let page = &self.pages[page];
        [&page.bytes[offset], &page.bytes[offset + usize::from(page.cell_bytes - 1).min(64)]]
    }

    #[inline]
    pub fn prefetch(&self, handle: Handle) {
        self.lines(handle).into_iter().for_each(prefetch);
    }

    pub fn cell_bytes(&self, handle: Handle) -> usize {
        self.pages[split(handle).0].cell_bytes.into()
    }

    /// Whether `allocate` would give these arguments a cell of the same class.
    #[inline]
    pub fn suits(&self, handle: Handle, bytes: usize, timed: bool) -> bool {
        usize::from(self.pages[split(handle).0].class) == classify(bytes, timed).0
    }

    /// Whether a handle from any time in the past now names a cell in use.
    pub fn is_in_use(&self, handle: Handle) -> bool {
        let (page, offset) = split(handle);
        self.pages.get(page).is_some_and(|page| {
            page.bytes.get(offset).is_some_and(|first| *first != 0) && offset % usize::from(page.cell_bytes) == 0
        })
    }

    /// Every page ever used has a number below this.
    pub fn page_limit(&self) -> usize {
        self.pages.len()
    }

    /// The cells in use in a page, with their places in it, starting from the place `first`.
    pub fn cells(&self, page: usize, first: usize) -> impl Iterator<Item = (usize, Handle)> {
        let Page { bytes, cell_bytes, .. } = &self.pages[page];
        let size = usize::from(*cell_bytes).max(1);
        let places = (first..bytes.len() / size).filter(move |place| bytes[place * size] != 0);
        places.map(move |place| (place, (page << 16 | (place * size)) as Handle))
    }

    /// The pages whose cells are timed.
    pub fn timed_pages(&self) -> &[u32] {
        &self.timed
    }

    /// A timed cell, picked roughly at random.
    pub fn random_timed(&self, rng: &mut fastrand::Rng) -> Option<Handle> {
        let start = rng.usize(..self.timed.len().max(1));
        let mut pages = self.timed[start..].iter().chain(&self.timed[..start]).map(|id| *id as usize);
        let page = pages.find(|id| self.pages[*id].used > 0)?;
        let first = rng.usize(..self.pages[page].bytes.len() / usize::from(self.pages[page].cell_bytes));
        self.cells(page, first).chain(self.cells(page, 0)).next().map(|(_, handle)| handle)
    }

    pub fn earliest(&self, page: usize) -> Millis {
        self.pages[page].earliest
    }

    pub fn set_earliest(&mut self, page: usize, earliest: Millis) {
        self.pages[page].earliest = earliest;
    }

    #[inline]
    pub fn note_deadline(&mut self, handle: Handle, deadline: Millis) {
        let page = &mut self.pages[split(handle).0];
        page.earliest = page.earliest.min(deadline);
    }

    /// If a page is sparse and its class has ample room elsewhere, makes it the last to be allocated from.
    pub fn begin_emptying(&mut self, id: usize) -> bool {
        let page = &self.pages[id];
        let capacity = PAGE_BYTES / usize::from(page.cell_bytes).max(1);
        let used = usize::from(page.used);
        if used == 0 || used * 8 > capacity * 7 || self.classes[usize::from(page.class)].spare_cells < 2 * capacity {
            return false;
        }
        let (open, at) = (&mut self.classes[usize::from(page.class)].open, page.open_at);
        open.swap(0, at as usize);
        self.pages[open[at as usize] as usize].open_at = at;
        self.pages[id].open_at = 0;
        true
    }

    pub fn used_bytes(&self) -> usize {
        self.used_bytes
    }

    /// The bytes of pages that no cell is using.
    #[inline]
    pub fn spare_bytes(&self) -> usize {
        (self.pages.len() - self.vacant_pages.len()) * PAGE_BYTES - self.used_bytes
    }

    #[cold]
    fn add_page(&mut self, class: usize, cell_bytes: usize) -> u32 {
        self.classes.resize(2 * SIZES, Class::default());
        let id = self.vacant_pages.pop().unwrap_or_else(|| {
            self.pages.push(Page::default());
            self.pages.len() as u32 - 1
        });
        self.pages[id as usize] = Page {
            bytes: Vec::with_capacity(PAGE_BYTES),
            cell_bytes: cell_bytes as u16,
            class: class as u8,
            used: 0,
            free: NO_CELL,
            open_at: 0,
            timed_at: self.timed.len() as u32,
            earliest: Millis::MAX,
        };
        self.timed.extend((class >= SIZES).then_some(id));
        self.classes[class].open.push(id);
        self.classes[class].spare_cells += PAGE_BYTES / cell_bytes;
        id
    }

    fn remove_page(&mut self, id: usize) {
        let page = std::mem::take(&mut self.pages[id]);
        let class = &mut self.classes[usize::from(page.class)];
        class.spare_cells -= PAGE_BYTES / usize::from(page.cell_bytes);
        if let Some(moved) = swap_out(&mut class.open, page.open_at) {
            self.pages[moved].open_at = page.open_at;
        }
        if usize::from(page.class) >= SIZES
            && let Some(moved) = swap_out(&mut self.timed, page.timed_at)
        {
            self.pages[moved].timed_at = page.timed_at;
        }
        self.vacant_pages.push(id as u32);
    }
}

/// Removes a page from a list, and names the one that took its place.
fn swap_out(list: &mut Vec<u32>, at: u32) -> Option<usize> {
    list.swap_remove(at as usize);
    list.get(at as usize).map(|id| *id as usize)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn classes_are_tight_and_distinct() {
        let mut previous = (0, 8);
        for bytes in 8..=MAX_CELL_BYTES {
            let (class, size) = classify(bytes, false);
            assert!(size >= bytes && size - bytes < 8.max(bytes / 16 + 1), "{bytes} gets {size}");
            assert_eq!(class, previous.0 + usize::from(size != previous.1));
            previous = (class, size);
        }
        assert_eq!(previous.0, SIZES - 1);
    }
}
