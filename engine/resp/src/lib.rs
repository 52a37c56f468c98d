//! The wire protocol: requests parsed where they were received, and replies in RESP2 or RESP3.
//! It knows no command.

mod frame;
mod inbox;
mod loans;
mod parser;
mod reply;
mod skim;

pub use frame::{Frame, FrameError};
pub use inbox::{Inbox, Request};
pub use parser::{Limits, ProtocolError};
pub use reply::{Deferred, Protocol, Reply};
pub use skim::{Skimmer, items};
