//! Running another master's replication stream as this master's own writes, which it logs and replicates.

use redoubt_resp::{Frame, FrameError};

use super::Stage;
use crate::{prelude::*, replication::belongs_in_stream};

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
    /// The requests that `bytes` complete, with transactions whole or not at all.
    fn take(&mut self, bytes: &[u8]) -> Result<Vec<Request>> {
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
                b"exec" => ready.extend(self.transaction.take().into_iter().flatten()),
                _ => self.transaction.as_mut().unwrap_or(&mut ready).push(request),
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
    let (requests, must_stop) = (stream.take(call.args[2]), run.must_stop);
    let outcome = requests.and_then(|requests| {
        for request in requests {
            node.run_for_source(call, &request.iter().map(Vec::as_slice).collect::<Vec<_>>())?;
        }
        node.require_room(call.host)
    });
    // Nothing may follow a gap.
    outcome.inspect_err(|_| node.bootstrap.run = None)?;
    call.reply.flag(must_stop);
    Ok(())
}

impl Node {
    pub(super) fn run_for_source(&mut self, call: &mut Call, args: &[&[u8]]) -> Result {
        let failure = |cause: &str| {
            let name = args[0][..args[0].len().min(64)].escape_ascii();
            Error::new(format!("BADSTREAM the source's command {name} {}", cause.trim_end()))
        };
        let command = self.original_names.of_request(args).ok_or_else(|| failure("is unknown here"))?;
        if !command.spec.accepts(args.len()) || !belongs_in_stream(command) || command.spec.name == "discard" {
            return Err(failure("does not belong in a replication stream"));
        }
        let mut reply = Reply::default();
        self.bootstrap.is_applying = true;
        let is_done =
            self.execute(&mut Call::new(call.host, call.client, command, args, &mut reply, Origin::Transaction));
        self.bootstrap.is_applying = false;
        let error = || String::from_utf8_lossy(reply.bytes().get(1..).unwrap_or_default());
        if is_done { Ok(()) } else { Err(failure(&format!("fails here: {}", error()))) }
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
            assert_eq!([head, tail].map(|bytes| stream.take(bytes).unwrap().len()), [0, 2]);
        }
    }
}
