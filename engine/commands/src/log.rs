//! The form in which a command goes to the AOF and to replicas.
//!
//! A command that changed something is logged as it was sent, unless its handler writes other commands here. It
//! must when replaying it later, or on Redis 7.2, could give another result.

use redoubt_resp::{Buffer, Reply, SharedBytes};

pub struct Log {
    /// While this is off nothing is kept, and a handler may skip preparing costly arguments.
    pub enabled: bool,
    commands: Reply,
    count: usize,
}

impl Default for Log {
    fn default() -> Self {
        Self { enabled: false, commands: Reply::segmented(), count: 0 }
    }
}

impl Log {
    /// Logs this in place of the command as sent, after any logged before it.
    #[inline]
    pub fn write(&mut self, args: &[&[u8]]) {
        self.write_from(args);
    }

    #[inline]
    pub fn write_from(&mut self, args: impl IntoIterator<Item: AsRef<[u8]>, IntoIter: ExactSizeIterator>) {
        if self.enabled {
            self.commands.bulks(args);
            self.count += 1;
        }
    }

    /// How many commands have been written.
    #[inline]
    pub fn count(&self) -> usize {
        self.count
    }

    /// The commands, as requests in RESP.
    #[inline]
    pub fn commands(&self) -> &Buffer {
        &self.commands
    }

    pub fn allocated_bytes(&self) -> usize {
        self.commands.capacity()
    }

    /// As [`Buffer::offer`].
    pub fn offer(&mut self, long_args: &[SharedBytes]) {
        self.commands.offer(long_args);
    }

    pub fn clear(&mut self) {
        const KEPT_BYTES: usize = 64 * 1024;
        self.commands.truncate(0);
        self.commands.buffer().shrink_to(KEPT_BYTES);
        self.count = 0;
    }
}
