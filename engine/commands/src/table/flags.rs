//! The vocabularies of a row. In lower case, their names are those that COMMAND and ACL use.

bitflags::bitflags! {
    /// In the order that COMMAND lists them.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u32 {
        const WRITE = 1;
        const READONLY = 1 << 1;
        /// May use more memory, so it is refused above `maxmemory`.
        const DENYOOM = 1 << 2;
        const ADMIN = 1 << 3;
        const PUBSUB = 1 << 4;
        const NOSCRIPT = 1 << 5;
        const BLOCKING = 1 << 6;
        /// Allowed while data is loading.
        const LOADING = 1 << 7;
        /// Allowed on a replica that has lost its master.
        const STALE = 1 << 8;
        const SKIP_MONITOR = 1 << 9;
        const SKIP_SLOWLOG = 1 << 10;
        const ASKING = 1 << 11;
        const FAST = 1 << 12;
        const NO_AUTH = 1 << 13;
        const NO_MANDATORY_KEYS = 1 << 14;
        const NO_ASYNC_LOADING = 1 << 15;
        const NO_MULTI = 1 << 16;
        const MOVABLEKEYS = 1 << 17;
        /// Allowed while a script is past its time limit.
        const ALLOW_BUSY = 1 << 18;
        /// Not a write, yet it may add to the replication stream. COMMAND does not list it.
        const MAY_REPLICATE = 1 << 19;
    }

    /// In the order that ACL CAT lists them.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Categories: u32 {
        const KEYSPACE = 1;
        const READ = 1 << 1;
        const WRITE = 1 << 2;
        const SET = 1 << 3;
        const SORTEDSET = 1 << 4;
        const LIST = 1 << 5;
        const HASH = 1 << 6;
        const STRING = 1 << 7;
        const BITMAP = 1 << 8;
        const HYPERLOGLOG = 1 << 9;
        const GEO = 1 << 10;
        const STREAM = 1 << 11;
        const PUBSUB = 1 << 12;
        const ADMIN = 1 << 13;
        const FAST = 1 << 14;
        const SLOW = 1 << 15;
        const BLOCKING = 1 << 16;
        const DANGEROUS = 1 << 17;
        const CONNECTION = 1 << 18;
        const TRANSACTION = 1 << 19;
        const SCRIPTING = 1 << 20;
        const BLOOM = 1 << 21;
    }

    /// What a command does with a key: one of the first four, and the kinds of access that ACL checks.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct KeyFlags: u16 {
        const RO = 1;
        const RW = 1 << 1;
        const OW = 1 << 2;
        const RM = 1 << 3;
        const ACCESS = 1 << 4;
        const UPDATE = 1 << 5;
        const INSERT = 1 << 6;
        const DELETE = 1 << 7;
        /// It routes as a key does, but is none.
        const NOT_KEY = 1 << 8;
        const INCOMPLETE = 1 << 9;
        const VARIABLE_FLAGS = 1 << 10;
    }
}

pub mod short {
    pub use super::KeyFlags;

    macro_rules! shorten {
        ($owner:ident: $($name:ident)*) => { $(pub const $name: super::$owner = super::$owner::$name;)* };
    }

    shorten!(Flags: WRITE READONLY DENYOOM ADMIN PUBSUB NOSCRIPT BLOCKING LOADING STALE SKIP_MONITOR SKIP_SLOWLOG ASKING);
    shorten!(Flags: FAST NO_AUTH NO_MANDATORY_KEYS NO_ASYNC_LOADING NO_MULTI ALLOW_BUSY MAY_REPLICATE);
    shorten!(KeyFlags: RO RW OW RM ACCESS UPDATE INSERT DELETE NOT_KEY INCOMPLETE VARIABLE_FLAGS);
}

impl Flags {
    pub(super) fn implied_categories(self, given: Categories) -> Categories {
        let implications = [
            (self.contains(Self::WRITE), Categories::WRITE),
            (self.contains(Self::READONLY) && !given.contains(Categories::SCRIPTING), Categories::READ),
            (self.contains(Self::ADMIN), Categories::ADMIN | Categories::DANGEROUS),
            (self.contains(Self::PUBSUB), Categories::PUBSUB),
            (self.contains(Self::BLOCKING), Categories::BLOCKING),
            (self.contains(Self::FAST), Categories::FAST),
            (!self.contains(Self::FAST), Categories::SLOW),
        ];
        implications.into_iter().filter_map(|(holds, category)| holds.then_some(category)).collect()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Group {
    Generic,
    String,
    List,
    Hash,
    Set,
    SortedSet,
    Stream,
    Bitmap,
    HyperLogLog,
    Geo,
    Bloom,
    PubSub,
    Transactions,
    Scripting,
    Connection,
    Server,
    Cluster,
    Sentinel,
}

impl Group {
    /// The name that COMMAND DOCS gives.
    pub fn name(self) -> &'static str {
        self.facts().0
    }

    /// The ACL category of the group's commands, unless their flags decide it.
    pub fn category(self) -> Categories {
        self.facts().1
    }

    fn facts(self) -> (&'static str, Categories) {
        match self {
            Self::Generic => ("generic", Categories::KEYSPACE),
            Self::String => ("string", Categories::STRING),
            Self::List => ("list", Categories::LIST),
            Self::Hash => ("hash", Categories::HASH),
            Self::Set => ("set", Categories::SET),
            Self::SortedSet => ("sorted-set", Categories::SORTEDSET),
            Self::Stream => ("stream", Categories::STREAM),
            Self::Bitmap => ("bitmap", Categories::BITMAP),
            Self::HyperLogLog => ("hyperloglog", Categories::HYPERLOGLOG),
            Self::Geo => ("geo", Categories::GEO),
            Self::Bloom => ("bf", Categories::BLOOM),
            Self::PubSub => ("pubsub", Categories::empty()),
            Self::Transactions => ("transactions", Categories::TRANSACTION),
            Self::Scripting => ("scripting", Categories::SCRIPTING),
            Self::Connection => ("connection", Categories::CONNECTION),
            Self::Server => ("server", Categories::empty()),
            Self::Cluster => ("cluster", Categories::empty()),
            Self::Sentinel => ("sentinel", Categories::empty()),
        }
    }
}
