//! Running the commands of one AOF file, and cutting off a torn end.

use std::{
    io::{self, BufRead, Read},
    path::Path,
};

use redoubt_persist::aof::{Fault, Reader};

use redoubt_replication::Position;

use super::{about, load::Loaded, position::Found};
use crate::{
    Disk,
    config::PropagationErrors,
    disk::Output,
    prelude::*,
    table::replayed::{is_data_error, replayable, shown_error, shown_name},
};

impl Node {
    /// Returns the file's size, after any cut.
    pub(super) fn replay(
        &mut self,
        host: &mut dyn Host,
        path: &Path,
        mut reader: Reader<impl BufRead>,
        is_last: bool,
        found: &mut Found,
    ) -> Loaded<u64> {
        let slot = self.sessions.open_internal(crate::acl::unrestricted_user());
        let outcome = self.replay_units(host, slot, &mut reader, found);
        self.sessions.doom(slot);
        let repair = format!("`redoubt-server check-aof --fix {}` cuts it there", path.display());
        match outcome.map_err(about(path))? {
            None => Ok(reader.offset()),
            Some(Fault::Torn { whole_bytes }) if is_last && self.config.aof_load_truncated => {
                tracing::warn!("{} ended in the middle of a write, and is cut at offset {whole_bytes}", path.display());
                cut(&*host.disk(), path, whole_bytes, &path.with_added_extension("torn")).map_err(about(path))?;
                Ok(whole_bytes)
            }
            Some(fault @ Fault::Damaged { whole_bytes, .. })
                if is_last && self.may_cut_damage(host, path, whole_bytes) =>
            {
                tracing::warn!("{}: {fault}, and is cut at offset {whole_bytes}", path.display());
                cut(&*host.disk(), path, whole_bytes, &path.with_added_extension("torn")).map_err(about(path))?;
                Ok(whole_bytes)
            }
            Some(Fault::Io(error)) => Err(about(path)(error)),
            Some(fault) if is_last => Err(about(path)(format!("{fault}. Make a copy; then {repair}"))),
            Some(fault) => Err(about(path)(fault)),
        }
    }

    fn may_cut_damage(&self, host: &dyn Host, path: &Path, whole_bytes: u64) -> bool {
        let most = self.config.aof_load_corrupt_tail_max_size as u64;
        host.disk().open(path).is_ok_and(|(_, size)| size.saturating_sub(whole_bytes) < most)
    }

    /// Returns what ended the file, unless that was its end.
    fn replay_units(
        &mut self,
        host: &mut dyn Host,
        slot: Slot,
        reader: &mut Reader<impl BufRead>,
        found: &mut Found,
    ) -> Loaded<Option<Fault>> {
        let mut reply = Reply::default();
        while !self.stopped {
            for _ in 0..super::pace_load(&self.config, host) {
                let advanced = reader.advance();
                for line in reader.annotations() {
                    if let noted @ Some(_) = Position::of_annotation(line, found.noted.as_ref()) {
                        *found = Found { noted, is_overrun: false };
                    }
                }
                match advanced {
                    Ok(true) => found.is_overrun = true,
                    end => return Ok(end.err()),
                }
                for (index, (offset, args)) in reader.commands().enumerate() {
                    let args: Vec<&[u8]> = args.collect();
                    let command = self.original_names.of_request(&args).or_else(|| self.names.of_request(&args));
                    self.keyspace.offered = reader.long_args(index);
                    let outcome = self.replay_command(host, slot, command, &args, &mut reply);
                    self.keyspace.offered.clear();
                    outcome
                        .map_err(|cause| format!("the command {} at offset {offset} {cause}", shown_name(args[0])))?;
                }
            }
            self.report_progress(host, reader.offset());
        }
        Ok(None)
    }

    fn replay_command(
        &mut self,
        host: &mut dyn Host,
        slot: Slot,
        command: Option<&'static Command>,
        args: &[&[u8]],
        reply: &mut Reply,
    ) -> Loaded {
        let command = replayable(command, args).map_err(|error| error.to_string())?;
        let name = command.spec.name;
        if !command.has(WRITE | READONLY | MAY_REPLICATE)
            && !matches!(name, "select" | "ping" | "script|load" | "script|flush")
        {
            return Err("does not belong in an AOF".into());
        }
        reply.truncate(0);
        if !self.execute(&mut Call::new(host, slot, command, args, reply, Origin::Replay)) {
            let error = &reply.bytes()[1..];
            // Old servers logged the commands of a transaction even if the data made them fail.
            let is_skipped = match self.config.propagation_error_behavior {
                PropagationErrors::Ignore => name != "select",
                PropagationErrors::StopReplicas => is_data_error(error),
                PropagationErrors::StopAll => false,
            };
            if !is_skipped {
                return Err(format!("fails: {}", shown_error(error)));
            }
            tracing::warn!("A {name} in the AOF failed: {}", shown_error(error));
        }
        Ok(())
    }
}

/// Keeps what it cuts off in another file, if there is room for it.
fn cut(disk: &dyn Disk, path: &Path, size: u64, kept: &Path) -> io::Result<()> {
    let mut input = disk.open(path)?.0;
    io::copy(&mut input.by_ref().take(size), &mut io::sink())?;
    match disk.create(kept).and_then(|file| io::copy(&mut input, &mut Output::new(file, false))) {
        Ok(_) => tracing::warn!("The rest is in {}", kept.display()),
        Err(error) => tracing::warn!("Cannot keep the rest in {}: {error}", kept.display()),
    }
    let file = disk.append(path)?;
    file.truncate(size).and_then(|()| file.sync())
}
