//! The formats, from a keyspace to bytes and back.

mod damage;
mod data;
mod round_trip;
