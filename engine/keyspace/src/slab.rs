//! Cells of 8 to 2,048 bytes, carved from pages that each hold one size.
//!
//! Against a general allocator this gives 8-byte size steps, a 48-bit handle, and pages that can be walked: all of
//! them for a snapshot, or only those whose cells have a deadline for expiry, which therefore needs no index.
//!
//! Each class has a starter page, whose number is the class's. Of the other pages the lowest vacant one is used first,
//! and compaction moves cells downward, so their blocks come free from the top.

use std::collections::BTreeSet;

use redoubt_base::{Millis, prefetch};

pub use crate::pages::Handle;
use crate::pages::{PAGE_BYTES, Pages, STARTER_PAGES, join, split};

pub const MAX_CELL_BYTES: usize = 2048;
/// Sizes step by 8 bytes up to 256, then by 16 steps to each doubling.
const SIZES: usize = 32 + 3 * 16;
const _: () = assert!(2 * SIZES == STARTER_PAGES);
const NO_CELL: u16 = u16::MAX;
/// How many places a random pick tries before it settles for the next cell in use.
const MAX_PICKS: usize = 256;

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
    /// Zero in a vacant page.
    cell_bytes: u16,
    /// No cell from here on has ever been used.
    end: u16,
    class: u8,
    used: u16,
    free: u16,
    /// Its positions in `Class::open`, `Class::timed` and `Slab::timed`, while it is in them.
    open_at: u32,
    class_at: u32,
    timed_at: u32,
    /// No cell here is due before this.
    earliest: Millis,
}

impl Page {
    #[inline]
    fn is_full(&self) -> bool {
        self.free == NO_CELL && usize::from(self.end + self.cell_bytes) > PAGE_BYTES
    }
}

#[derive(Clone, Default)]
struct Class {
    /// The pages with room. Cells come from the last.
    open: Vec<u32>,
    /// All its pages, if its cells are timed.
    timed: Vec<u32>,
    used_cells: usize,
    /// A starter page counts as if it had its full size.
    spare_cells: usize,
}

#[derive(Default)]
pub struct Slab {
    memory: Pages,
    pages: Vec<Page>,
    /// Without the starter pages.
    vacant_pages: BTreeSet<u32>,
    classes: Vec<Class>,
    timed: Vec<u32>,
    /// The classes that have had a timed cell.
    timed_classes: Vec<u8>,
    used_bytes: usize,
    /// While this stays the same, every handle that was in use still is.
    pub releases: u64,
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
        let handle = join(id as usize, if page.free == NO_CELL { page.end } else { page.free }.into());
        if page.free == NO_CELL {
            page.end += page.cell_bytes;
            if (id as usize) < STARTER_PAGES {
                self.memory.extend_starter(id as usize, page.end.into());
            }
        } else {
            let cell = self.memory.get(handle);
            page.free = u16::from_le_bytes([cell[1], cell[2]]);
        }
        page.used += 1;
        class.used_cells += 1;
        class.spare_cells -= 1;
        self.used_bytes += cell_bytes;
        if page.is_full() {
            class.open.pop();
        }
        handle
    }

    pub fn free(&mut self, handle: Handle) {
        self.releases += 1;
        let (id, offset) = split(handle);
        let [low, high] = self.pages[id].free.to_le_bytes();
        self.get_mut(handle)[..3].copy_from_slice(&[0, low, high]);
        let page = &mut self.pages[id];
        let class = &mut self.classes[usize::from(page.class)];
        if page.is_full() {
            page.open_at = class.open.len() as u32;
            class.open.push(id as u32);
        }
        page.free = offset as u16;
        page.used -= 1;
        class.used_cells -= 1;
        class.spare_cells += 1;
        self.used_bytes -= usize::from(page.cell_bytes);
        // A class keeps its last page, so that one key coming and going does not allocate.
        if page.used == 0 && class.open.len() > 1 {
            self.begin_emptying(id);
            self.finish_emptying(id);
        }
    }

    /// The bytes from the start of a cell. They run past its end.
    #[inline]
    pub fn get(&self, handle: Handle) -> &[u8] {
        self.memory.get(handle)
    }

    #[inline]
    pub fn get_mut(&mut self, handle: Handle) -> &mut [u8] {
        self.memory.get_mut(handle)
    }

    /// The first and the last of a cell's first 64 bytes, or of what follows it. The processor goes on by itself.
    #[inline]
    pub fn lines(&self, handle: Handle) -> [&u8; 2] {
        let bytes = self.get(handle);
        [&bytes[0], &bytes[bytes.len().min(64) - 1]]
    }

    #[inline]
    pub fn prefetch(&self, handle: Handle) {
        self.lines(handle).into_iter().for_each(prefetch);
    }

    pub fn cell_bytes(&self, handle: Handle) -> usize {
        self.pages[split(handle).0].cell_bytes.into()
    }

    /// Whether `allocate` gives cells of one size for both.
    #[inline]
    pub fn is_same_size(bytes: usize, other_bytes: usize) -> bool {
        bytes == other_bytes || classify(bytes, false) == classify(other_bytes, false)
    }

    /// Whether a handle from any time in the past now names a cell in use.
    pub fn is_in_use(&self, handle: Handle) -> bool {
        let (page, offset) = split(handle);
        self.pages.get(page).is_some_and(|page| {
            offset < page.end.into() && offset % usize::from(page.cell_bytes) == 0 && self.get(handle)[0] != 0
        })
    }

    /// Every page in use has a number below this.
    pub fn page_limit(&self) -> usize {
        self.pages.len()
    }

    /// The cells in use in a page, with their places in it, starting from the place `first`.
    pub fn cells(&self, page: usize, first: usize) -> impl Iterator<Item = (usize, Handle)> {
        let (size, end) =
            self.pages.get(page).map_or((0, 0), |page| (usize::from(page.cell_bytes), usize::from(page.end)));
        let places = (first..).take_while(move |place| place * size < end);
        places.map(move |place| (place, join(page, place * size))).filter(|(_, handle)| self.get(*handle)[0] != 0)
    }

    /// The pages whose cells are timed.
    pub fn timed_pages(&self) -> &[u32] {
        &self.timed
    }

    /// One of the `count` timed cells, each as likely as any other whatever its size.
    pub fn random_timed(&self, count: usize, rng: &mut fastrand::Rng) -> Option<Handle> {
        let mut skip = rng.usize(..count.max(1));
        let mut classes = self.timed_classes.iter().map(|class| &self.classes[usize::from(*class)]);
        let class = classes.find(|class| skip.checked_sub(class.used_cells).map(|left| skip = left).is_none())?;
        if let [only] = class.timed[..]
            && class.used_cells * MAX_PICKS / 8 < self.places(only as usize)
        {
            return self.cells(only as usize, 0).nth(skip).map(|(_, handle)| handle);
        }
        let any_page = |rng: &mut fastrand::Rng| class.timed[rng.usize(..class.timed.len())] as usize;
        let cell_bytes = usize::from(self.pages[class.timed[0] as usize].cell_bytes);
        let places =
            if class.timed.len() == 1 { self.places(class.timed[0] as usize) } else { PAGE_BYTES / cell_bytes };
        let mut picks = (0..MAX_PICKS).map(|_| join(any_page(rng), rng.usize(..places) * cell_bytes));
        picks.find(|handle| self.is_in_use(*handle)).or_else(|| {
            let first = rng.usize(..class.timed.len());
            let mut pages = class.timed[first..].iter().chain(&class.timed[..first]).map(|id| *id as usize);
            let page = pages.find(|id| self.pages[*id].used > 0)?;
            self.cells(page, 0).nth(rng.usize(..usize::from(self.pages[page].used))).map(|(_, handle)| handle)
        })
    }

    /// How many of a page's cells have ever been used.
    fn places(&self, page: usize) -> usize {
        usize::from(self.pages[page].end / self.pages[page].cell_bytes)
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

    /// Whether a page is sparse, and its cells would take less room elsewhere.
    pub fn is_sparse(&self, id: usize) -> bool {
        let Some(page) = self.pages.get(id).filter(|page| page.cell_bytes > 0) else { return false };
        let (class, used) = (usize::from(page.class), usize::from(page.used));
        if id < STARTER_PAGES {
            // Its cells go to another page, and from there to a new starter page that fits them.
            return used * usize::from(page.cell_bytes) * 2 + MAX_CELL_BYTES < self.memory.starter_bytes(id);
        }
        let capacity = PAGE_BYTES / usize::from(page.cell_bytes);
        let has_room_elsewhere = self.classes[class].spare_cells >= capacity * 2 || self.pages[class].cell_bytes == 0;
        let fits_exactly = self.classes[class].spare_cells >= capacity && used * 2 <= capacity;
        used == 0 || fits_exactly || (used * 16 <= capacity * 15 && has_room_elsewhere)
    }

    /// Gives up the vacant pages at the top, and the blocks that had only those. Returns the highest page left, if
    /// its cells would have a lower one to move to.
    pub fn trim(&mut self) -> Option<usize> {
        while self.vacant_pages.last().is_some_and(|last| *last as usize == self.pages.len() - 1) {
            self.vacant_pages.pop_last();
            self.pages.pop();
        }
        self.memory.truncate(self.pages.len());
        (!self.vacant_pages.is_empty()).then(|| self.pages.len() - 1)
    }

    /// Closes a page to new cells, and gives those that it has. Each must be moved with [`Slab::copy`], and the page
    /// then given up with [`Slab::finish_emptying`], before any other call.
    pub fn begin_emptying(&mut self, id: usize) -> Vec<Handle> {
        let page = &self.pages[id];
        let class = &mut self.classes[usize::from(page.class)];
        class.spare_cells -= PAGE_BYTES / usize::from(page.cell_bytes) - usize::from(page.used);
        class.used_cells -= usize::from(page.used);
        self.used_bytes -= usize::from(page.used) * usize::from(page.cell_bytes);
        let open_at = page.open_at;
        if !page.is_full()
            && let Some(moved) = swap_out(&mut class.open, open_at)
        {
            self.pages[moved].open_at = open_at;
        }
        self.cells(id, 0).map(|(_, handle)| handle).collect()
    }

    /// A new cell with the same contents.
    pub fn copy(&mut self, handle: Handle, scratch: &mut Vec<u8>) -> Handle {
        let Page { cell_bytes, class, earliest, .. } = self.pages[split(handle).0];
        self.get(handle)[..cell_bytes.into()].clone_into(scratch);
        let copy = self.allocate(scratch.len(), usize::from(class) >= SIZES);
        self.get_mut(copy)[..scratch.len()].copy_from_slice(scratch);
        self.note_deadline(copy, earliest);
        copy
    }

    pub fn finish_emptying(&mut self, id: usize) {
        self.releases += 1;
        let page = std::mem::take(&mut self.pages[id]);
        if usize::from(page.class) >= SIZES {
            if let Some(moved) = swap_out(&mut self.timed, page.timed_at) {
                self.pages[moved].timed_at = page.timed_at;
            }
            if let Some(moved) = swap_out(&mut self.classes[usize::from(page.class)].timed, page.class_at) {
                self.pages[moved].class_at = page.class_at;
            }
        }
        if id < STARTER_PAGES {
            self.memory.release_starter(id);
        } else {
            self.vacant_pages.insert(id as u32);
        }
    }

    pub fn used_bytes(&self) -> usize {
        self.used_bytes
    }

    pub fn allocated_bytes(&self) -> usize {
        self.memory.allocated_bytes() + size_of_val(&self.pages[..])
    }

    /// The bytes of pages that no cell is using.
    #[inline]
    pub fn spare_bytes(&self) -> usize {
        self.memory.allocated_bytes() - self.used_bytes
    }

    #[cold]
    fn add_page(&mut self, class: usize, cell_bytes: usize) -> u32 {
        self.classes.resize(2 * SIZES, Class::default());
        self.pages.resize_with(self.pages.len().max(STARTER_PAGES), Page::default);
        let id = match self.pages[class].cell_bytes {
            0 => class as u32,
            _ => self.vacant_pages.pop_first().unwrap_or_else(|| self.grow()),
        };
        self.pages[id as usize] = Page {
            end: 0,
            cell_bytes: cell_bytes as u16,
            class: class as u8,
            used: 0,
            free: NO_CELL,
            open_at: 0,
            class_at: self.classes[class].timed.len() as u32,
            timed_at: self.timed.len() as u32,
            earliest: Millis::MAX,
        };
        if class >= SIZES {
            self.timed.push(id);
            self.classes[class].timed.push(id);
            if !self.timed_classes.contains(&(class as u8)) {
                self.timed_classes.push(class as u8);
            }
        }
        self.classes[class].open.push(id);
        self.classes[class].spare_cells += PAGE_BYTES / cell_bytes;
        id
    }

    fn grow(&mut self) -> u32 {
        self.memory.add(self.pages.len());
        self.pages.push(Page::default());
        self.pages.len() as u32 - 1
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
