//! Commands about the server as a whole.

mod debug;
mod shutdown;

use redoubt_base::{REDIS_VERSION, REDOUBT_VERSION, number::format_int};
pub use shutdown::{Signal, Stopping};

use crate::prelude::*;

pub fn rows() -> Vec<Row> {
    family(
        Group::Server,
        [
            debug::row(),
            shutdown::row(),
            Row::new("time", 1, time).flags(LOADING | STALE | FAST).tips("nondeterministic_output").doc(
                "2.6.0",
                "",
                "Returns the server's time in seconds and microseconds.",
            ),
            Row::new("lolwut", -1, lolwut).flags(READONLY | FAST).doc(
                "5.0.0",
                "[VERSION version]",
                "Draws a redoubt, and gives the versions.",
            ),
            Row::container("module").doc("4.0.0", "", "Shows that no module is loaded."),
            Row::new("module|list", 2, module_list).flags(ADMIN | NOSCRIPT).tips("nondeterministic_output_order").doc(
                "4.0.0",
                "",
                "Lists no modules, since none can be loaded.",
            ),
        ],
    )
}

fn time(node: &mut Node, call: &mut Call) -> Result {
    let micros = node.clock.now_micros;
    call.reply.bulks([&*format_int(micros / 1_000_000), &*format_int(micros % 1_000_000)]);
    Ok(())
}

fn lolwut(_: &mut Node, call: &mut Call) -> Result {
    const WALL: &str = " _   _   _   _\n| |_| |_| |_| |\n|      _      |\n|_____| |_____|\n";
    if let [_, word, version, ..] = call.args
        && word.is("version")
    {
        version.int()?;
    }
    call.reply.verbatim(b"txt", format!("{WALL}\nRedoubt {REDOUBT_VERSION}, Redis ver. {REDIS_VERSION}\n"));
    Ok(())
}

fn module_list(_: &mut Node, call: &mut Call) -> Result {
    call.reply.array(0);
    Ok(())
}
