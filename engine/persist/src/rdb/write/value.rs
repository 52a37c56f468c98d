//! Writes a value, in the encoding that Redis would hold it in.

use std::io::Write;

use redoubt_values::{Contents, Frozen, FrozenRef, Item, Kind, listpack};

use super::{Output, stream};
use crate::rdb::codes::{PACKED_NODE, PLAIN_NODE, value_type};

/// A list's element longer than this is a plain node, which needs no copy. That also keeps one of 16,378 bytes out of a
/// listpack, where Redis's releases disagree about its trailer.
const MAX_PACKED_ELEMENT_BYTES: usize = 8 * 1024;
/// Redis makes no longer listpack, whatever its thresholds are set to.
const MAX_LISTPACK_BYTES: usize = 1 << 30;

/// Buffers that serve one value after another.
#[derive(Default)]
pub struct ValueWriter {
    listpack: listpack::Writer,
    intset: Vec<u8>,
}

impl ValueWriter {
    /// Writes the value's type, then the key if there is one, then the value.
    #[inline]
    pub fn write<W: Write>(&mut self, out: &mut Output<W>, key: Option<&[u8]>, value: FrozenRef) {
        match value {
            FrozenRef::Flat(Kind::String, bytes) => begin(out, value_type::STRING, key).string(bytes),
            FrozenRef::Flat(kind, bytes) => self.packed(out, key, kind, bytes),
            FrozenRef::Large(Frozen::Collection(contents)) => self.collection(out, key, contents),
            FrozenRef::Large(Frozen::Stream(data)) => {
                stream::write(begin(out, value_type::STREAM_3, key), &mut self.listpack, *data);
            }
        }
    }

    fn packed<W: Write>(&mut self, out: &mut Output<W>, key: Option<&[u8]>, kind: Kind, bytes: &[u8]) {
        if let Some(intset) = self.intset(bytes) {
            return begin(out, value_type::SET_INTSET, key).string(intset);
        }
        let listpack = (bytes.len() < MAX_LISTPACK_BYTES).then(|| self.listpack.of_packed(kind, bytes)).flatten();
        match (listpack, kind) {
            (None, _) => self.collection(out, key, Contents::of_packed(kind, bytes.to_vec())),
            (Some(listpack), Kind::List) => {
                begin(out, value_type::LIST_OF_NODES, key).count(1);
                out.length(PACKED_NODE);
                out.string(listpack);
            }
            (Some(listpack), Kind::Set) => begin(out, value_type::SET_LISTPACK, key).string(listpack),
            (Some(listpack), Kind::SortedSet) => begin(out, value_type::SORTED_SET_LISTPACK, key).string(listpack),
            (Some(listpack), _) => begin(out, value_type::HASH_LISTPACK, key).string(listpack),
        }
    }

    /// The width of the integers and their count, then the integers in rising order.
    fn intset(&mut self, packed: &[u8]) -> Option<&[u8]> {
        let (count, bits) = listpack::integers(packed)?
            .fold((0u32, 0), |(count, bits), value| (count + 1, bits | value ^ (value >> 63)));
        let width = match bits {
            ..0x8000 => 2,
            0x8000..0x8000_0000 => 4,
            _ => 8,
        };
        self.intset.clear();
        self.intset.extend([width, count].map(u32::to_le_bytes).as_flattened());
        for value in listpack::integers(packed)? {
            self.intset.extend_from_slice(&value.to_le_bytes()[..width as usize]);
        }
        Some(&self.intset)
    }

    fn collection<W: Write>(&mut self, out: &mut Output<W>, key: Option<&[u8]>, mut contents: Contents) {
        if let Some(nodes) = contents.list_nodes() {
            begin(out, value_type::LIST_OF_NODES, key).count(nodes.len());
            return nodes.for_each(|node| self.list_node(out, &node));
        }
        let code = match contents.kind() {
            Kind::List => value_type::LIST,
            Kind::Set => value_type::SET,
            Kind::SortedSet => value_type::SORTED_SET,
            _ => value_type::HASH,
        };
        begin(out, code, key).count(contents.count());
        contents.for_each(|item| match item {
            Item::Element(element) => out.string(element),
            Item::Field(field, value) => {
                out.string(field);
                out.string(value);
            }
            Item::Scored(member, score) => {
                out.string(member);
                out.sink.put(&score.to_le_bytes());
            }
        });
    }

    fn list_node<W: Write>(&mut self, out: &mut Output<W>, node: &listpack::ListNode) {
        if let Some(element) = node.sole_element().filter(|element| element.len() > MAX_PACKED_ELEMENT_BYTES) {
            out.length(PLAIN_NODE);
            out.string(&element);
        } else {
            out.length(PACKED_NODE);
            out.string(self.listpack.of_list_node(node));
        }
    }
}

#[inline]
fn begin<'a, W: Write>(out: &'a mut Output<W>, code: u8, key: Option<&[u8]>) -> &'a mut Output<W> {
    out.sink.byte(code);
    if let Some(key) = key {
        out.string(key);
    }
    out
}
