//! The stream of writes that replays to the same data: what the AOF and replicas are given.

use redoubt_base::number::format_int;
use redoubt_commands::Log;
use redoubt_resp::Reply;

#[derive(Default)]
pub struct Journal {
    enabled: bool,
    /// A script has asked for its writes to be left out.
    pub is_muted: bool,
    stream: Reply,
    /// The database that the stream has selected.
    db: Option<usize>,
    /// Where the current unit starts, and how many commands it has.
    unit_start: usize,
    unit_commands: usize,
}

impl Journal {
    #[inline]
    pub fn is_enabled(&self) -> bool {
        self.enabled
    }

    /// `db` is absent for a command that concerns none.
    pub fn record(&mut self, db: Option<usize>, args: &[&[u8]]) {
        if self.enabled {
            self.begin(db, 1);
            self.stream.bulks(args);
        }
    }

    /// Records what a handler wrote to `log`, or failing that the command as sent if it changed something.
    #[inline]
    pub fn record_command(&mut self, db: usize, log: &mut Log, changed: Option<&[&[u8]]>) {
        if self.is_muted {
            log.clear();
        } else if log.count() > 0 {
            self.begin(Some(db), log.count());
            self.stream.raw(log.bytes());
            log.clear();
        } else if let Some(args) = changed {
            self.record(Some(db), args);
        }
    }

    /// Makes the commands recorded since the last call replay as one, all or none.
    #[inline]
    pub fn end_unit(&mut self) {
        if std::mem::take(&mut self.unit_commands) > 1 {
            self.stream.buffer().splice(self.unit_start..self.unit_start, *b"*1\r\n$5\r\nMULTI\r\n");
            self.stream.bulks(["EXEC"]);
        }
    }

    /// Leaves the commands recorded since the last unit to replay one by one.
    pub fn end_loose_unit(&mut self) {
        self.unit_commands = 0;
    }

    fn begin(&mut self, db: Option<usize>, commands: usize) {
        if self.unit_commands == 0 {
            self.unit_start = self.stream.len();
        }
        self.unit_commands += commands;
        if let Some(db) = db.filter(|db| self.db != Some(*db)) {
            self.db = Some(db);
            self.stream.bulks([&b"SELECT"[..], &format_int(db)]);
        }
    }
}
