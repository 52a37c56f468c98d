//! The commands with which a client sets up its own connection, and looks at others'.

mod caching;
mod connection;
mod hello;
mod modes;
mod others;

pub use connection::{credentials, log_in};
pub use hello::Hello;
pub use modes::end_one_shot_modes;
pub use others::describe;

use crate::{prelude::*, table::NodeHandler};

pub fn rows() -> Vec<Row> {
    let parent = vec![Row::container("client").doc("2.4.0", "", "Sets up and inspects connections.")];
    family(
        Group::Connection,
        [parent, caching::rows(), connection::rows(), modes::rows(), others::rows()].into_iter().flatten(),
    )
}

fn row(name: &'static str, arity: i32, handler: NodeHandler) -> Row {
    Row::new(name, arity, handler).flags(NOSCRIPT | LOADING | STALE)
}

/// Reads ON or OFF.
pub fn switch(arg: &[u8]) -> Result<bool> {
    if arg.is("on") || arg.is("off") { Ok(arg.is("on")) } else { Err(Error::SYNTAX) }
}

/// A label that is safe in a line of CLIENT LIST. `what` names it in the error.
pub fn label(arg: &[u8], what: &str) -> Result<String> {
    if !arg.iter().all(u8::is_ascii_graphic) {
        return Err(Error::new(format!("ERR {what} cannot contain spaces, newlines or special characters.")));
    }
    Ok(String::from_utf8_lossy(arg).into_owned())
}
