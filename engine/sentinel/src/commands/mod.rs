//! The subcommands of SENTINEL. Each takes the arguments after its name, which are as many as its arity promises.

mod change;
mod coordinate;
mod inspect;

use crate::{Sentinel, local::Local, terms::LONG_AGO, watch::Watch};

/// A failure is the text of an error reply, and has changed nothing.
pub type Outcome<T = ()> = Result<T, String>;

type Args<'a> = &'a [&'a [u8]];

const NO_SUCH_MASTER: &str = "ERR No such master with that name";
const NOT_INTEGER: &str = "ERR value is not an integer or out of range";

impl Sentinel {
    fn named(&self, name: &[u8]) -> Outcome<&Watch> {
        Ok(self.watches.iter().find(|watch| watch.group.name.as_bytes() == name).ok_or(NO_SUCH_MASTER)?)
    }

    /// The watch is looked at again as soon as the command is over.
    fn named_mut(&mut self, name: &[u8]) -> Outcome<(&mut Watch, &mut Local)> {
        let watch = self.watches.iter_mut().find(|watch| watch.group.name.as_bytes() == name).ok_or(NO_SUCH_MASTER)?;
        watch.due = LONG_AGO;
        Ok((watch, &mut self.local))
    }
}
