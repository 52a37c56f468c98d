//! The data types that keys hold, and the hash table under the keyspace and the large collections.
//! It knows no key, deadline, command or reply.
//!
//! A small collection is *packed*: plain bytes that the keyspace can store beside the key. A *large* one keeps its
//! elements in shared chunks, so that [`Large::freeze`] gives a snapshot without copying them and a later write
//! copies only the chunk that it touches.

mod builder;
mod chunk_vec;
mod contents;
mod dictionary;
mod element;
mod form;
mod hash;
mod large;
mod limits;
mod list;
pub mod listpack;
mod lookahead;
mod members;
mod packed;
mod relocation;
mod set;
mod sharing;
mod sorted_set;
mod splice;
pub mod stream;
mod string;
pub mod table;
mod value;

pub use builder::Builder;
pub use chunk_vec::ChunkVec;
pub use contents::{Contents, Item};
pub use element::{Element, End};
pub use hash::{Hash, HashRef};
pub use large::{Frozen, Large, packed_encoding};
pub use limits::{Limits, PackLimits};
pub use list::{List, ListRef};
pub use lookahead::{Target, look_ahead};
pub use members::Members;
pub use set::{Set, SetRef};
pub use sharing::{free_remnants, leave_to_readers, remnant_bytes};
pub use sorted_set::{Cut, SortedSet, SortedSetRef};
pub use string::Text;
pub use value::{DataType, FrozenRef, Kind, Value, ValueRef};
