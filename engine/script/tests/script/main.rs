//! Scripts and libraries run against a stand-in server.

mod api;
mod functions;
mod harness;
mod json;
mod libraries;
mod limits;
mod replies;
mod sandbox;
