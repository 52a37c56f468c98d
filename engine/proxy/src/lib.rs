//! The proxy, as a state machine: bytes and time go in, and bytes and deadlines come out.
//!
//! `front` holds the clients and `back` the servers. Neither knows the other: `requests` turns what a client sends into
//! parcels for the servers, and [`Proxy`] hands back what became of each.

mod back;
mod front;
mod metrics;
mod parcel;
mod pressure;
mod proxy;
mod requests;
mod settings;
mod sockets;
mod wires;

pub use proxy::Proxy;
