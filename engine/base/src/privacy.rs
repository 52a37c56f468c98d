//! Keeping keys and values out of messages that may reach the log.
//!
//! The switch belongs to the process, as the log does, so that an error obeys it however far it is passed on as text.

use std::{
    fmt::{self, Display},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

static IS_HIDDEN: AtomicBool = AtomicBool::new(false);

/// Follows `hide-user-data-from-log`.
pub fn hide_user_data(is_hidden: bool) {
    IS_HIDDEN.store(is_hidden, Relaxed);
}

/// Text that may hold part of a key, a value or a command's arguments.
pub struct UserData<T>(pub T);

impl<T: Display> Display for UserData<T> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        if IS_HIDDEN.load(Relaxed) { out.write_str("*redacted*") } else { self.0.fmt(out) }
    }
}
