//! Taking a client's requests in order, for as long as they may start.

use redoubt_base::NoRoom;
use redoubt_commands::{Error, args::Arg, table::Flags};
use redoubt_node::shared::{
    Command, LARGE_REQUEST_BYTES, NO_AUTH, allowed_while_subscribed, asks_for_debugger, not_while_subscribed,
};
use redoubt_resp::{Inbox, Limits, Request};

use super::{
    Args, Halt, Step, Turn, connection, data,
    plan::{self, Plan},
    transaction, unsupported,
};
use crate::{front::Access, parcel::Route};

/// How many bytes of a request are taken before it is known whether its client needs a password.
const UNVETTED_BYTES: usize = 64 * 1024;
/// About what listing an argument, and sorting it by its slot, takes.
const SPLIT_ARG_BYTES: usize = 64;
/// The arguments of most requests fit on the stack.
const FEW_ARGUMENTS: usize = 8;

impl Turn<'_> {
    pub fn serve(&mut self) {
        let mut inbox = std::mem::take(&mut self.client.inbox);
        self.client.awaits_route = false;
        loop {
            if self.client.flight.is_stalled() {
                self.retry();
            }
            if !(self.client.is_behind && self.client.may_start(self.back)) {
                break;
            }
            let Some(request) = self.next_request(&mut inbox) else { break };
            if let Err(shortage) = self.make_room_for(&inbox, request) {
                self.close_with(Error::from(shortage).text());
                break;
            }
            if let Err(Halt::Later) = self.start(&inbox, request) {
                self.client.parked = Some(request);
                break;
            }
            inbox.release();
        }
        self.client.inbox = inbox;
    }

    #[cold]
    fn retry(&mut self) {
        let (resent, hopeless) = self.client.flight.retry(self.back, &self.client.profile, self.settings.patience());
        self.front.counts.resent += resent as u64;
        for label in hopeless {
            self.front.counts.unserved += u64::from(!matches!(label.route, Route::Link(_)));
            self.client.give_up(label);
        }
    }

    #[inline]
    fn next_request(&mut self, inbox: &mut Inbox) -> Option<Request> {
        if let Some(request) = self.client.parked.take() {
            return Some(request);
        }
        if self.client.access == Access::Unknown
            && (inbox.received_bytes() > UNVETTED_BYTES || self.client.inquiry.is_some())
        {
            match connection::vet(self) {
                Ok(()) => {}
                Err(Halt::Later) => return None,
                Err(Halt::Error(error)) => return self.close_with(error.text()),
            }
        }
        let (max_bulk_bytes, authenticated) = (self.back.facts.max_bulk_bytes, self.client.access != Access::Locked);
        match inbox.parse(Limits { max_bulk_bytes, authenticated }) {
            Ok(Some(request)) => Some(request),
            Ok(None) => {
                inbox.release();
                self.client.is_behind = false;
                None
            }
            Err(error) => self.close_with(format!("ERR Protocol error: {error}").as_bytes()),
        }
    }

    /// A request is copied to a link, and perhaps split first. So is the transaction that it may end.
    #[inline]
    fn make_room_for(&mut self, inbox: &Inbox, request: Request) -> Result<(), NoRoom> {
        let queued = self.client.queue.as_ref().map_or(0, |queue| queue.wire.len());
        if inbox.received_bytes() + queued < LARGE_REQUEST_BYTES {
            return Ok(());
        }
        self.front.make_room(2 * inbox.short_bytes(request) + inbox.args(request).len() * SPLIT_ARG_BYTES + queued)
    }

    fn close_with(&mut self, error: &[u8]) -> Option<Request> {
        self.client.reply(|reply| reply.error(error));
        self.client.is_closing = true;
        None
    }

    /// Fails only with [`Halt::Later`].
    #[inline]
    fn start(&mut self, inbox: &Inbox, request: Request) -> Step {
        let (given, mut few, many) = (inbox.args(request), [&[][..]; FEW_ARGUMENTS], Vec::from_iter);
        let args: &[&[u8]] = match given.len() {
            count @ ..=FEW_ARGUMENTS => {
                few.iter_mut().zip(given).for_each(|(place, arg)| *place = arg);
                &few[..count]
            }
            _ => &many(given),
        };
        let command = self.settings.names.of_request(args);
        self.client.last_command = command;
        let outcome = match (self.client.debugger_guard.as_mut().map(|guard| guard.check(command, args)), command) {
            (Some(Err(error)), _) => Err(transaction::spoil(self, error.into())),
            (_, Some(command)) => self.carry_out(command, args),
            (_, None) => Err(self.unknown(args)),
        };
        match outcome {
            Ok(()) => {}
            Err(Halt::Later) => return Err(Halt::Later),
            Err(Halt::Error(error)) => {
                if asks_for_debugger(command, args) {
                    self.client.debugger_guard.get_or_insert_default();
                }
                self.client.reply(|reply| reply.error(error.text()));
            }
        }
        self.front.counts.requests += 1;
        (self.client.is_permitted, self.client.inquiry) = (false, None);
        while let Some(link) = self.client.flight.own_links.pop() {
            self.back.release(link, true);
        }
        Ok(())
    }

    #[cold]
    fn unknown(&mut self, args: Args) -> Halt {
        // A browser can be tricked into posting commands to this port. They would follow these words.
        self.client.is_doomed |= args[0].is("post") || args[0].is("host:");
        transaction::spoil(self, self.settings.names.unknown(args).into())
    }

    #[inline]
    fn carry_out(&mut self, command: &'static Command, args: Args) -> Step {
        let row = plan::row(command);
        if !command.spec.accepts(args.len()) {
            return Err(transaction::spoil(self, Error::arity(command.spec.name).into()));
        }
        if self.client.access != Access::Granted && !command.has(Flags::NO_AUTH) && command.verb != "MEMBER" {
            connection::vet(self)?;
            if self.client.access != Access::Granted {
                return Err(NO_AUTH.into());
            }
        }
        if self.client.is_subscribed() && !self.client.profile.is_resp3 {
            if !allowed_while_subscribed(command) {
                return Err(not_while_subscribed(command).into());
            } else if command.spec.name == "ping" {
                return connection::ping_while_subscribed(self, args);
            }
        }
        let is_cluster = self.back.facts.is_cluster;
        match row.plan {
            Plan::Control(handler) => handler(self, command, args),
            _ if self.client.queue.is_some() => transaction::enqueue(self, command, args),
            Plan::Split(stride, merge) if is_cluster => data::split(self, command, args, stride, merge),
            Plan::Span(merge) if is_cluster => data::span(self, command, args, merge),
            Plan::Forward | Plan::Split(..) | Plan::Span(_) => data::forward(self, command, args),
            Plan::SpanAlone(merge) => data::span(self, command, args, merge),
            Plan::Block => data::block(self, command, args),
            Plan::Special(handler) => handler(self, command, args),
            Plan::NoCluster => Err(Error::fixed("ERR This instance has cluster support disabled").into()),
            Plan::Refused => Err(unsupported(command, "")),
        }
    }
}
