//! The RDB and AOF formats, over any reader or writer. It knows no file, command or client.

pub mod aof;
mod encoder;
mod gauge;
pub mod rdb;
mod sink;

pub use encoder::{Encoder, Format, Preface};
pub use gauge::Gauge;
