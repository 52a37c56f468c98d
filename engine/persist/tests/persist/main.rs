//! The formats, from a keyspace to bytes and back.

mod data;
mod round_trip;
