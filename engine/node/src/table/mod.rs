//! The one table of all commands, data and server alike.

pub mod absent;
mod names;
pub mod replayed;

use std::{ops::Range, sync::LazyLock};

pub use names::Names;
use redoubt_commands::table::{Flags, Spec};

use crate::prelude::*;

/// The handler of a command that needs more than the keyspace.
pub type NodeHandler = fn(&mut Node, &mut Call) -> Result;

pub type Row = redoubt_commands::table::Row<NodeHandler>;

#[derive(Clone, Copy)]
pub enum Handler {
    Data(redoubt_commands::Handler),
    Node(NodeHandler),
}

/// Which arguments name channels, for ACL.
pub struct Channels {
    pub positions: Range<usize>,
    pub are_patterns: bool,
}

pub struct Command {
    /// Its position in [`all`].
    pub id: usize,
    pub spec: Spec,
    /// The first word of its name, which is what the journal calls it whatever it has been renamed to.
    pub verb: String,
    pub handler: Handler,
    pub likely_key: Option<usize>,
    pub has_one_key: bool,
    pub channels: Option<Channels>,
    /// The ids of its subcommands.
    pub children: Range<usize>,
}

static TABLE: LazyLock<Vec<Command>> = LazyLock::new(build);

fn node_rows() -> impl Iterator<Item = Row> {
    let families = [
        crate::acl::rows(),
        crate::admin::rows(),
        crate::bootstrap::rows(),
        crate::client::rows(),
        crate::cluster::rows(),
        crate::config::rows(),
        crate::member::rows(),
        crate::migrate::rows(),
        crate::persistence::rows(),
        crate::replication::rows(),
        crate::proxied::rows(),
        crate::pubsub::rows(),
        crate::report::rows(),
        crate::scripting::rows(),
        crate::sentinel::rows(),
        crate::transaction::rows(),
    ];
    families.into_iter().flatten()
}

fn build() -> Vec<Command> {
    let data = redoubt_commands::rows()
        .into_iter()
        .chain(crate::payload::rows())
        .map(|row| (row.spec, row.handler.map(Handler::Data)));
    let mut rows: Vec<_> = data.chain(node_rows().map(|row| (row.spec, row.handler.map(Handler::Node)))).collect();
    let is_parent = |spec: &Spec| rows.iter().any(|(child, _)| parent_name(child) == Some(spec.name));
    let helps: Vec<_> = rows.iter().filter(|(spec, _)| is_parent(spec)).map(|(parent, _)| help_row(parent)).collect();
    rows.extend(helps.into_iter().map(|row| (row.spec, row.handler.map(Handler::Node))));
    // By parts, so that subcommands directly follow their parent.
    rows.sort_by(|(left, _), (right, _)| left.name.split('|').cmp(right.name.split('|')));
    let child_counts: Vec<_> = (0..rows.len())
        .map(|id| rows[id + 1..].iter().take_while(|(child, _)| parent_name(child) == Some(rows[id].0.name)).count())
        .collect();
    let complete = |(id, (mut spec, handler)): (usize, (Spec, Option<Handler>))| {
        spec.flags.set(Flags::MOVABLEKEYS, spec.legacy_range().1);
        Command {
            id,
            handler: handler.unwrap_or(Handler::Node(|_, call| Err(Error::arity(call.command.spec.name)))),
            verb: parent_name(&spec).unwrap_or(spec.name).to_uppercase(),
            likely_key: spec.likely_key(),
            has_one_key: spec.has_one_key(),
            channels: crate::pubsub::channels_of(spec.name),
            children: id + 1..id + 1 + child_counts[id],
            spec,
        }
    };
    rows.into_iter().enumerate().map(complete).collect()
}

fn parent_name(spec: &Spec) -> Option<&'static str> {
    spec.name.split_once('|').map(|(parent, _)| parent)
}

fn help_row(parent: &Spec) -> Row {
    let row = Row::new(format!("{}|help", parent.name).leak(), 2, crate::report::help).flags(LOADING | STALE);
    let row = row.acl(parent.categories & Categories::CONNECTION);
    family(parent.group, [row.doc(parent.since, "", "Lists the subcommands.")]).remove(0)
}

/// Commands and subcommands, in the order of their names.
pub fn all() -> &'static [Command] {
    &TABLE
}

/// The commands that are not subcommands.
pub fn top_level() -> impl Iterator<Item = &'static Command> {
    all().iter().filter(|command| command.parent_name().is_none())
}

/// Finds `name` or `parent|child` in any case, whatever it has been renamed to.
pub fn by_name(name: &[u8]) -> Option<&'static Command> {
    all().iter().find(|command| name.is(command.spec.name))
}

impl Command {
    #[inline]
    pub fn has(&self, flags: Flags) -> bool {
        self.spec.flags.intersects(flags)
    }

    pub fn parent_name(&self) -> Option<&'static str> {
        parent_name(&self.spec)
    }

    /// The name without the parent's.
    pub fn short_name(&self) -> &'static str {
        self.spec.name.split_once('|').map_or(self.spec.name, |(_, child)| child)
    }

    pub fn subcommands(&self) -> &'static [Self] {
        &all()[self.children.clone()]
    }

    pub fn subcommand(&self, name: &[u8]) -> Option<&'static Self> {
        self.subcommands().iter().find(|child| name.is(&child.spec.name[self.spec.name.len() + 1..]))
    }
}
