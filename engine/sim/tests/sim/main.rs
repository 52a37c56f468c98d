//! The scenarios. `SEEDS=100..200` plays other seeds, and a range of one prints all that happened.

mod cluster;
mod handovers;
mod sentinel;
mod shards;
mod stage;
mod writer;

use redoubt_base::Micros;
use redoubt_sim::{MILLI, SECOND, World};

/// How often clients and faults get to act.
const STEP: Micros = 5 * MILLI;
const DOWN_AFTER: Micros = 2 * SECOND;

const MEMBER_SETTINGS: &str = "failover-managed yes\ninternal-users inner\nuser inner on >secret +@all ~* &*\n\
                               masteruser inner\nmasterauth secret\nenable-debug-command yes\n";

/// What every member has, with a durability and a backlog that the seed picks.
fn member_settings(world: &mut World) -> String {
    let durability =
        ["", "appendonly yes", "appendonly yes", "appendonly yes\nappendfsync always"][world.rng.usize(..4)];
    let backlog = ["16kb", "1mb"][world.rng.usize(..2)];
    format!("{MEMBER_SETTINGS}auto-aof-rewrite-min-size 32kb\nrepl-backlog-size {backlog}\n{durability}\n")
}
