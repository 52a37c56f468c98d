//! The form in which a command goes to the AOF and to replicas.
//!
//! A command that changed something is logged as it was sent, unless its handler writes other commands here. It
//! must when replaying it later, or on Redis 7.2, could give another result.

use redoubt_resp::Reply;

#[derive(Default)]
pub struct Log {
    /// While this is off nothing is kept, and a handler may skip preparing costly arguments.
    pub enabled: bool,
    commands: Reply,
    count: usize,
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
    pub fn bytes(&self) -> &[u8] {
        self.commands.bytes()
    }

    pub fn clear(&mut self) {
        const KEPT_BYTES: usize = 64 * 1024;
        self.commands.truncate(0);
        self.commands.buffer().shrink_to(KEPT_BYTES);
        self.count = 0;
    }
}
