//! Asking for room in the commands whose arguments do not show how much they will allocate.
//!
//! `maxmemory` is checked before a command runs, so it does not stop one `SETBIT` or `SUNIONSTORE` from taking more
//! than a container has. A command asks before it changes anything, so one that is refused has not happened.

use redoubt_base::Room;
use redoubt_resp::Reply;
use redoubt_values::Text;

use crate::Result;

/// Less than this is granted without asking, so that small commands work on a server that is nearly out of room.
pub const SMALL_BYTES: usize = 64 * 1024;
/// About the most that an element of a collection takes beside its own bytes.
pub const ELEMENT_BYTES: usize = 64;

#[inline]
pub fn ask(room: Room, bytes: usize) -> Result {
    if bytes < SMALL_BYTES { Ok(()) } else { Ok(room.check(bytes)?) }
}

/// The bytes to write to, first padded with zeros to at least `min_len`.
#[inline]
pub fn pad(room: Room, text: &mut Text, min_len: usize) -> Result<&mut Vec<u8>> {
    ask(room, text.bytes_to_edit(min_len))?;
    Ok(text.bytes_mut(min_len))
}

/// For a command that removes what it has written to its reply, and must not if the client will never get that.
#[inline]
pub fn check_reply(reply: &Reply) -> Result {
    reply.shortage().map_or(Ok(()), |shortage| Err(shortage.into()))
}

/// For a command that allocates an element at a time, and finds out how many as it goes.
pub struct Tally {
    room: Room,
    unasked_bytes: usize,
}

impl Tally {
    pub fn new(room: Room) -> Self {
        Self { room, unasked_bytes: 0 }
    }

    /// Comes before an element of `len` bytes is copied.
    #[inline]
    pub fn add(&mut self, len: usize) -> Result {
        self.unasked_bytes += len + ELEMENT_BYTES;
        if self.unasked_bytes >= SMALL_BYTES {
            self.room.check(std::mem::take(&mut self.unasked_bytes))?;
        }
        Ok(())
    }

    /// Collects items that borrow their contents. It asks for room for sorting them too.
    pub fn collect<T>(mut self, items: impl Iterator<Item = T>) -> Result<Vec<T>> {
        let items = items.map(|item| self.add(size_of::<T>()).map(|()| item)).collect::<Result<Vec<_>>>()?;
        ask(self.room, size_of_val(&items[..]) / 2)?;
        Ok(items)
    }
}
