//! Scripts and libraries run against a stand-in server.

mod allocator;
mod api;
mod functions;
mod harness;
mod json;
mod libraries;
mod limits;
mod memory;
mod replies;
mod sandbox;
