//! How a command is described: one row of data that dispatch, ACL, COMMAND and the command reference all read.

mod flags;
mod keys;
mod lookup;

pub use flags::{Categories, Flags, Group, KeyFlags};
pub use keys::{Begin, Find, KeySpec, Locate};
pub use lookup::Lookup;

/// The short names that rows are written with.
pub mod names {
    pub use super::{Categories, Group, KeySpec, Lookup, family, flags::short::*};
}

#[derive(Clone)]
pub struct Spec {
    /// In lower case; a subcommand's is `parent|child`.
    pub name: &'static str,
    /// The number of arguments with the name itself, or when negative the least.
    pub arity: i32,
    pub flags: Flags,
    pub categories: Categories,
    pub keys: Vec<KeySpec>,
    /// Finds the keys where `keys` cannot say exactly.
    pub locate: Option<Locate>,
    /// What it looks for inside its first key, for prefetching.
    pub lookup: Option<Lookup>,
    /// Hints for cluster clients, between spaces.
    pub tips: &'static str,
    pub group: Group,
    /// The release of Redis that introduced the command.
    pub since: &'static str,
    /// The arguments, such as `key [NX | XX] [EX seconds] member [member ...]`. `<a | b>` is a required choice.
    pub syntax: &'static str,
    pub summary: &'static str,
    /// The release that deprecated the command, and what to use instead.
    pub deprecated: Option<(&'static str, &'static str)>,
}

pub struct Row<Handler> {
    pub spec: Spec,
    /// Absent from a command that only groups subcommands. Such a command is given its HELP.
    pub handler: Option<Handler>,
}

impl<Handler> Row<Handler> {
    pub fn new(name: &'static str, arity: i32, handler: Handler) -> Self {
        let mut row = Self::container(name);
        (row.spec.arity, row.handler) = (arity, Some(handler));
        row
    }

    pub fn container(name: &'static str) -> Self {
        let spec = Spec {
            name,
            arity: -2,
            flags: Flags::empty(),
            categories: Categories::empty(),
            keys: Vec::new(),
            locate: None,
            lookup: None,
            tips: "",
            group: Group::Server,
            since: "",
            syntax: "",
            summary: "",
            deprecated: None,
        };
        Self { spec, handler: None }
    }

    pub fn flags(mut self, flags: Flags) -> Self {
        self.spec.flags |= flags;
        self
    }

    /// ACL categories beyond those that the flags and the group imply.
    pub fn acl(mut self, categories: Categories) -> Self {
        self.spec.categories |= categories;
        self
    }

    /// One key, at this position.
    pub fn key(self, position: usize, flags: KeyFlags) -> Self {
        self.keys(KeySpec::range(position, 0, 1, flags))
    }

    pub fn keys(mut self, keys: KeySpec) -> Self {
        self.spec.keys.push(keys);
        self
    }

    pub fn locate(mut self, locate: Locate) -> Self {
        self.spec.locate = Some(locate);
        self
    }

    pub fn looks_up(mut self, lookup: Lookup) -> Self {
        self.spec.lookup = Some(lookup);
        self
    }

    pub fn tips(mut self, tips: &'static str) -> Self {
        self.spec.tips = tips;
        self
    }

    pub fn doc(mut self, since: &'static str, syntax: &'static str, summary: &'static str) -> Self {
        (self.spec.since, self.spec.syntax, self.spec.summary) = (since, syntax, summary);
        self
    }

    pub fn deprecated(mut self, since: &'static str, instead: &'static str) -> Self {
        self.spec.deprecated = Some((since, instead));
        self
    }
}

/// Completes the rows of one group with the ACL categories that it and their flags imply.
pub fn family<Handler>(group: Group, rows: impl IntoIterator<Item = Row<Handler>>) -> Vec<Row<Handler>> {
    let complete = |mut row: Row<Handler>| {
        row.spec.group = group;
        if row.handler.is_some() {
            row.spec.categories |= group.category();
        }
        row.spec.categories |= row.spec.flags.implied_categories(row.spec.categories);
        row
    };
    rows.into_iter().map(complete).collect()
}

impl Spec {
    #[inline]
    pub fn accepts(&self, arg_count: usize) -> bool {
        if self.arity < 0 { arg_count >= self.arity.unsigned_abs() as usize } else { arg_count == self.arity as usize }
    }
}
