//! The wire protocol: requests parsed where they were received, and replies in RESP2 or RESP3.
//! It knows no command.

mod buffer;
mod frame;
mod inbox;
mod long_args;
mod parser;
mod reply;
mod skim;

pub use buffer::{Buffer, Segment, SharedBytes};
pub use frame::{Frame, FrameError};
pub use inbox::{Inbox, Request};
pub use long_args::MIN_LONG_BYTES;
pub use parser::{Limits, ProtocolError};
pub use reply::{Deferred, Protocol, Reply};
pub use skim::{Skimmer, items};
