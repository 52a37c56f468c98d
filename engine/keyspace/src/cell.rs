//! The layout of an entry in its cell: an 8-byte header, the deadline if there is one, the key, then the value.
//! A key or value too long for a cell is replaced there by the 4-byte number of an object.

use redoubt_base::Millis;
use redoubt_values::Kind;

const HEADER_BYTES: usize = 8;
const DEADLINE_BYTES: usize = 8;
pub const OBJECT_ID_BYTES: usize = 4;
/// Keys of this many bytes or more are objects.
pub const LONG_KEY: usize = 255;
pub const USAGE_BITS: u32 = 31;

/// From the lowest bit: kind + 1 (3 bits), timed, value is an object, edited, snapshot marks (8), key length (8),
/// value length (11), usage (31). The first byte is never zero, as the slab requires.
#[derive(Clone, Copy)]
pub struct Header(u64);

const TIMED: u64 = 1 << 3;
const OBJECT: u64 = 1 << 4;
const EDITED: u64 = 1 << 5;
const MARKS_AT: u32 = 6;
const KEY_AT: u32 = 14;
const VALUE_AT: u32 = 22;
const USAGE_AT: u32 = 33;

/// What an entry holds beside its key and value.
#[derive(Clone, Copy)]
pub struct Meta {
    pub deadline: Option<Millis>,
    pub usage: u32,
    pub marks: u8,
    /// The value has been changed in place since it was stored.
    pub edited: bool,
}

#[derive(Clone, Copy)]
pub enum Payload<'a> {
    Inline(Kind, &'a [u8]),
    Object(Kind, u32),
}

/// The size of a cell with a key of `key_len` and `value_len` bytes of value or object number.
#[inline]
pub fn size_for(key_len: usize, value_len: usize, timed: bool) -> usize {
    HEADER_BYTES + usize::from(timed) * DEADLINE_BYTES + key_field_len(key_len) + value_len
}

#[inline]
fn key_field_len(key_len: usize) -> usize {
    if key_len < LONG_KEY { key_len } else { OBJECT_ID_BYTES }
}

impl Payload<'_> {
    #[inline]
    pub fn stored_len(self) -> usize {
        match self {
            Self::Inline(_, bytes) => bytes.len(),
            Self::Object(..) => OBJECT_ID_BYTES,
        }
    }
}

/// Writes all of an entry but its key field, and returns that.
#[inline(always)]
pub fn write<'a>(cell: &'a mut [u8], key_len: usize, payload: Payload, meta: Meta) -> &'a mut [u8] {
    let (kind, object) = match payload {
        Payload::Inline(kind, _) => (kind, 0),
        Payload::Object(kind, _) => (kind, OBJECT),
    };
    let flags =
        (kind as u64 + 1) | object | (TIMED * u64::from(meta.deadline.is_some())) | (EDITED * u64::from(meta.edited));
    let lengths = (key_len.min(LONG_KEY) as u64) << KEY_AT | (payload.stored_len() as u64) << VALUE_AT;
    let header = Header(flags | lengths).with_marks(meta.marks).with_usage(meta.usage);
    header.write(cell);
    if let Some(deadline) = meta.deadline {
        write_deadline(cell, deadline);
    }
    let value = &mut cell[header.value_range()];
    match payload {
        Payload::Inline(_, bytes) => value.copy_from_slice(bytes),
        Payload::Object(_, id) => value.copy_from_slice(&id.to_le_bytes()),
    }
    &mut cell[header.key_range()]
}

/// The cell must be timed.
#[inline]
pub fn write_deadline(cell: &mut [u8], deadline: Millis) {
    cell[HEADER_BYTES..][..DEADLINE_BYTES].copy_from_slice(&deadline.to_le_bytes());
}

#[inline]
fn leading<const N: usize>(bytes: &[u8]) -> [u8; N] {
    *bytes.first_chunk().expect("a cell holds the fields that its header declares")
}

#[inline]
pub fn object_id(field: &[u8]) -> u32 {
    u32::from_le_bytes(leading(field))
}

impl Header {
    #[inline]
    pub fn read(cell: &[u8]) -> Self {
        Self(u64::from_le_bytes(leading(cell)))
    }

    #[inline]
    pub fn write(self, cell: &mut [u8]) {
        cell[..HEADER_BYTES].copy_from_slice(&self.0.to_le_bytes());
    }

    #[inline]
    pub fn kind(self) -> Kind {
        Kind::ALL[(self.0 & 7) as usize - 1]
    }

    #[inline]
    pub fn deadline(self, cell: &[u8]) -> Option<Millis> {
        (self.0 & TIMED != 0).then(|| Millis::from_le_bytes(leading(&cell[HEADER_BYTES..])))
    }

    #[inline]
    pub fn has_object_value(self) -> bool {
        self.0 & OBJECT != 0
    }

    #[inline]
    pub fn has_object_key(self) -> bool {
        self.key_len() == LONG_KEY
    }

    #[inline]
    pub fn is_edited(self) -> bool {
        self.0 & EDITED != 0
    }

    #[inline]
    pub fn marks(self) -> u8 {
        (self.0 >> MARKS_AT) as u8
    }

    #[inline]
    pub fn with_marks(self, marks: u8) -> Self {
        Self(self.0 & !(0xff << MARKS_AT) | u64::from(marks) << MARKS_AT)
    }

    #[inline]
    pub fn usage(self) -> u32 {
        (self.0 >> USAGE_AT) as u32
    }

    #[inline]
    pub fn with_usage(self, usage: u32) -> Self {
        Self(self.0 & ((1 << USAGE_AT) - 1) | u64::from(usage) << USAGE_AT)
    }

    #[inline]
    fn key_len(self) -> usize {
        (self.0 >> KEY_AT) as u8 as usize
    }

    #[inline]
    pub fn key_range(self) -> std::ops::Range<usize> {
        let start = HEADER_BYTES + usize::from(self.0 & TIMED != 0) * DEADLINE_BYTES;
        start..start + key_field_len(self.key_len())
    }

    #[inline]
    pub fn value_range(self) -> std::ops::Range<usize> {
        let start = self.key_range().end;
        start..start + ((self.0 >> VALUE_AT) & 0x7ff) as usize
    }
}
