//! The numbers that the format gives to its versions, records, types and encodings.

pub const WRITTEN_VERSION: u16 = 11;
/// The newest that Redis and Valkey are known to write. From 12 on they number their new types independently.
pub const MAX_REDIS_VERSION: u16 = 14;
pub const VALKEY_VERSION: u16 = 80;
pub const FIRST_SUMMED_VERSION: u16 = 5;

pub fn is_readable(version: u16) -> bool {
    version <= MAX_REDIS_VERSION || version == VALKEY_VERSION
}

pub mod opcode {
    /// In Redis, a module's data about the next key. In Valkey, slots that were being imported.
    pub const EXTENSION: u8 = 243;
    pub const SLOT_INFO: u8 = 244;
    pub const LIBRARY: u8 = 245;
    /// What the release candidates of Redis 7.0 wrote.
    pub const PRERELEASE_LIBRARY: u8 = 246;
    pub const MODULE_AUX: u8 = 247;
    pub const IDLE: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const AUX: u8 = 250;
    pub const RESIZE_DB: u8 = 251;
    pub const DEADLINE_MILLIS: u8 = 252;
    pub const DEADLINE_SECONDS: u8 = 253;
    pub const SELECT_DB: u8 = 254;
    pub const END: u8 = 255;
}

pub mod value_type {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const SET: u8 = 2;
    pub const SORTED_SET_TEXT: u8 = 3;
    pub const HASH: u8 = 4;
    pub const SORTED_SET: u8 = 5;
    pub const PRERELEASE_MODULE: u8 = 6;
    pub const MODULE: u8 = 7;
    pub const HASH_ZIPMAP: u8 = 9;
    pub const LIST_ZIPLIST: u8 = 10;
    pub const SET_INTSET: u8 = 11;
    pub const SORTED_SET_ZIPLIST: u8 = 12;
    pub const HASH_ZIPLIST: u8 = 13;
    pub const LIST_OF_ZIPLISTS: u8 = 14;
    pub const STREAM_1: u8 = 15;
    pub const HASH_LISTPACK: u8 = 16;
    pub const SORTED_SET_LISTPACK: u8 = 17;
    pub const LIST_OF_NODES: u8 = 18;
    /// Adds the counters of a stream and its groups.
    pub const STREAM_2: u8 = 19;
    pub const SET_LISTPACK: u8 = 20;
    /// Adds when each consumer was last active.
    pub const STREAM_3: u8 = 21;
    /// Valkey and the release candidates of Redis 7.4 lay it out differently, and write it only if a field has a TTL.
    pub const EXPIRING_HASH: u8 = 22;
    /// Each field and value is followed by a deadline, or by 0.
    pub const PRERELEASE_TIMED_HASH_LISTPACK: u8 = 23;
    /// After the earliest deadline, each field and value is preceded by a TTL, or by 0.
    pub const TIMED_HASH: u8 = 24;
    /// Adds the earliest deadline. Redis keeps a hash in this form after its last TTL is gone.
    pub const TIMED_HASH_LISTPACK: u8 = 25;
    /// Adds what Redis 8.6 remembers of idempotent producers.
    pub const STREAM_4: u8 = 26;
    /// Adds the pending entries of each group that no consumer owns.
    pub const STREAM_5: u8 = 27;
    pub const ARRAY: u8 = 28;
}

/// What comes before each field that a module writes.
pub mod module_field {
    pub const END: u64 = 0;
    pub const SIGNED: u64 = 1;
    pub const UNSIGNED: u64 = 2;
    pub const FLOAT: u64 = 3;
    pub const DOUBLE: u64 = 4;
    pub const STRING: u64 = 5;
}

/// The first byte of a length or a string. Below `LENGTH_14` it is the length itself.
pub mod lead {
    pub const LENGTH_14: u8 = 0x40;
    pub const LENGTH_32: u8 = 0x80;
    pub const LENGTH_64: u8 = 0x81;
    pub const INT_8: u8 = 0xc0;
    pub const INT_16: u8 = 0xc1;
    pub const INT_32: u8 = 0xc2;
    pub const LZF: u8 = 0xc3;
}

/// What a node of a list is: one element, or a listpack.
pub const PLAIN_NODE: u64 = 1;
pub const PACKED_NODE: u64 = 2;

/// The flags of an entry in a stream's node.
pub const ENTRY_DELETED: i64 = 1;
pub const ENTRY_SHARES_NAMES: i64 = 2;
