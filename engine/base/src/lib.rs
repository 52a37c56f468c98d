//! Small, pure helpers that every engine crate shares.
