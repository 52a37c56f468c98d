//! The append-only file: commands in RESP, in several files that a manifest lists.

pub(crate) mod base;
mod manifest;
mod reader;

pub use manifest::{Manifest, ManifestError, Part};
pub use reader::{Fault, Reader};
