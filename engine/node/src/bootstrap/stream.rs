//! Running another master's replication stream as this master's own writes, which it logs and replicates.

use redoubt_resp::{Frame, FrameError};

use super::Stage;
use crate::{
    prelude::*,
    table::replayed::{ReplayError, shown_error, shown_name, streamable},
};

type Request = Vec<Vec<u8>>;

#[derive(Default)]
pub struct Stream {
    /// The start of a request whose end has not come.
    partial: Vec<u8>,
    /// The requests of a transaction whose EXEC has not come.
    transaction: Option<Vec<Request>>,
    pub received_bytes: u64,
    /// As the sender last said.
    pub lag_bytes: u64,
}

impl Stream {
    /// The units that `bytes` complete: each is a request, or all those of a transaction.
    fn take(&mut self, bytes: &[u8]) -> Result<Vec<Vec<Request>>> {
        const BROKEN: Error = Error::fixed("BADSTREAM the source sent something that is not a command");
        self.received_bytes += bytes.len() as u64;
        self.partial.extend_from_slice(bytes);
        let (mut ready, mut consumed) = (Vec::new(), 0);
        loop {
            let mut rest = self.partial[consumed..].trim_ascii_start();
            let words = match Frame::parse(&mut rest) {
                Ok(Frame::Array(words)) => words,
                Err(FrameError::Incomplete) => break,
                _ => return Err(BROKEN),
            };
            consumed = self.partial.len() - rest.len();
            let word = |frame| if let Frame::Bulk(bytes) = frame { Ok(bytes) } else { Err(BROKEN) };
            let request = words.into_iter().map(word).collect::<Result<Request>>()?;
            match request.first().ok_or(BROKEN)?.keyword().as_bytes() {
                b"ping" | b"replconf" => {}
                b"multi" => self.transaction = Some(Vec::new()),
                b"exec" => ready.extend(self.transaction.take()),
                _ => match &mut self.transaction {
                    Some(transaction) => transaction.push(request),
                    None => ready.push(vec![request]),
                },
            }
        }
        self.partial.drain(..consumed);
        Ok(ready)
    }
}

/// Replies with whether the sender has been asked to finish.
pub fn apply(node: &mut Node, call: &mut Call) -> Result {
    let lag_bytes = call.args[3].count()? as u64;
    let run = node.own_run(call)?;
    let Stage::Following(stream) = &mut run.stage else { return Err(Error::fixed("ERR no files have been committed")) };
    stream.lag_bytes = lag_bytes;
    let must_stop = run.must_stop;
    let units = stream.take(call.args[2]);
    // The source has checked its clients' rights. The sender's own would refuse a SORT that reads other keys.
    let sender = std::mem::replace(&mut node.sessions[call.client].user, crate::acl::unrestricted_user());
    let applied = units.and_then(|units| units.iter().try_for_each(|unit| node.run_unit_for_source(call, unit)));
    node.sessions[call.client].user = sender;
    let outcome = applied.and_then(|()| node.require_room(call.host));
    // Nothing may follow a gap.
    outcome.inspect_err(|_| node.bootstrap.run = None)?;
    call.reply.flag(must_stop);
    Ok(())
}

fn failure(name: &[u8], cause: impl std::fmt::Display) -> Error {
    Error::new(format!("BADSTREAM the source's command {} {cause}", shown_name(name)))
}

impl Node {
    /// A transaction with a command that is known not to work here is not begun.
    fn run_unit_for_source(&mut self, call: &mut Call, unit: &[Request]) -> Result {
        let unit: Vec<Vec<&[u8]>> = unit.iter().map(|request| request.iter().map(Vec::as_slice).collect()).collect();
        for args in unit.iter().skip(1) {
            let command = self.command_for_source(args)?;
            self.check_queued_payload(command, args).map_err(|error| failure(args[0], error))?;
        }
        unit.iter().try_for_each(|args| self.run_for_source(call, args))
    }

    fn command_for_source(&self, args: &[&[u8]]) -> Result<&'static Command> {
        match streamable(self.original_names.of_request(args), args) {
            Ok(command) if command.spec.name == "discard" => Err(failure(args[0], ReplayError::NotData)),
            Err(ReplayError::Unknown) => Err(failure(args[0], "is unknown here")),
            found => found.map_err(|error| failure(args[0], error)),
        }
    }

    pub(super) fn run_for_source(&mut self, call: &mut Call, args: &[&[u8]]) -> Result {
        let command = self.command_for_source(args)?;
        let mut reply = Reply::default();
        self.bootstrap.is_applying = true;
        let is_done =
            self.execute(&mut Call::new(call.host, call.client, command, args, &mut reply, Origin::Transaction));
        self.bootstrap.is_applying = false;
        if is_done {
            return Ok(());
        }
        let error = shown_error(reply.bytes().get(1..).unwrap_or_default());
        Err(failure(args[0], format_args!("fails here: {error}")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_transaction_comes_whole_wherever_the_stream_is_cut() {
        let mut wire = Reply::default();
        for request in ["PING", "MULTI", "SET a 1", "SET b 2", "EXEC"] {
            wire.bulks(request.split(' ').collect::<Vec<_>>());
        }
        for cut in 0..wire.len() {
            let (mut stream, (head, tail)) = (Stream::default(), wire.bytes().split_at(cut));
            assert_eq!([head, tail].map(|bytes| stream.take(bytes).unwrap().concat().len()), [0, 2]);
        }
    }
}
