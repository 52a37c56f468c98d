//! A string that is edited in place, as by APPEND and SETBIT.

use std::sync::Arc;

use crate::{DataType, Kind, Value, ValueRef, sharing};

/// Reading it through a shared reference never copies; the first write copies it if a snapshot still holds it.
pub enum Text {
    Owned(Vec<u8>),
    Shared(Arc<Vec<u8>>),
}

impl Default for Text {
    fn default() -> Self {
        Self::Owned(Vec::new())
    }
}

impl Text {
    /// The most spare room that growth leaves, in bytes.
    const MAX_SPARE_BYTES: usize = 1 << 20;

    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Owned(bytes) => bytes,
            Self::Shared(bytes) => bytes,
        }
    }

    /// The most that [`Text::bytes_mut`] would allocate. A string that grows may move, and one that is shared is copied.
    #[inline]
    pub fn bytes_to_edit(&self, min_len: usize) -> usize {
        let (bytes, is_shared) = match self {
            Self::Owned(bytes) => (bytes, false),
            Self::Shared(bytes) => (&**bytes, Arc::strong_count(bytes) > 1),
        };
        let copy = if is_shared { bytes.len() } else { 0 };
        let capacity = if is_shared { bytes.len() } else { bytes.capacity() };
        copy + if min_len > capacity { Self::grown_capacity(bytes.len(), min_len) } else { 0 }
    }

    fn grown_capacity(len: usize, min_len: usize) -> usize {
        min_len + len.min(Self::MAX_SPARE_BYTES).max(len / 8)
    }

    /// The bytes to write to, first padded with zeros to at least `min_len`.
    pub fn bytes_mut(&mut self, min_len: usize) -> &mut Vec<u8> {
        let bytes = match self {
            Self::Owned(bytes) => bytes,
            Self::Shared(bytes) => sharing::edit(bytes),
        };
        if min_len > bytes.capacity() {
            bytes.reserve_exact(Self::grown_capacity(bytes.len(), min_len) - bytes.len());
        }
        bytes.resize(min_len.max(bytes.len()), 0);
        bytes
    }
}

impl From<Vec<u8>> for Text {
    fn from(bytes: Vec<u8>) -> Self {
        Self::Owned(bytes)
    }
}

impl DataType for Text {
    const KIND: Kind = Kind::String;

    type Ref<'a> = &'a [u8];

    #[inline]
    fn view(value: ValueRef<'_>) -> &[u8] {
        match value {
            ValueRef::Flat(_, bytes) => bytes,
            ValueRef::Large(_) => unreachable!("a string is always flat"),
        }
    }

    fn from_value(value: Value) -> Self {
        match value {
            Value::Flat(_, bytes) => Self::Owned(bytes),
            Value::Shared(bytes) => Self::Shared(bytes),
            Value::Large(_) => unreachable!("a string is always flat"),
        }
    }

    fn into_value(self) -> Value {
        match self {
            Self::Owned(bytes) => Value::string(bytes),
            Self::Shared(bytes) => Value::Shared(bytes),
        }
    }

    fn is_void(&self) -> bool {
        false
    }
}
