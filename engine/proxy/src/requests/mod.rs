//! What the proxy does with each request.
//!
//! A handler that has to wait returns [`Halt::Later`], and is called again from its start with the same request.

mod connection;
mod data;
mod info;
mod managing;
mod merge;
mod plan;
mod scan;
mod serving;
mod subscriptions;
mod transaction;

pub use plan::may_block;
use redoubt_base::slots::HashSlot;
use redoubt_commands::Error;
use redoubt_node::{Host, shared::Command};
use redoubt_resp::Reply;

use crate::{
    back::Back,
    front::{Client, Entry, Front, Inquiry, Parts},
    parcel::{Label, Route, Seat, error},
    settings::Settings,
};

pub enum Halt {
    Later,
    Error(Error),
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

type Step<T = ()> = Result<T, Halt>;
type Args<'a> = &'a [&'a [u8]];
type Answers = Vec<Vec<u8>>;

/// One client's turn. That client is not among those of `front` meanwhile.
pub struct Turn<'a> {
    pub client: &'a mut Client,
    pub front: &'a mut Front,
    pub back: &'a mut Back,
    pub settings: &'a mut Settings,
    pub host: &'a mut dyn Host,
}

impl Turn<'_> {
    fn reply(&mut self, write: impl FnOnce(&mut Reply)) -> Step {
        self.client.reply(write);
        Ok(())
    }

    #[inline]
    fn label(&self, seat: Seat, route: Route, is_repeatable: bool) -> Label {
        Label { client: self.client.id(), seat, part: 0, route, skips: 0, is_repeatable }
    }

    #[inline]
    fn post(&mut self, label: Label, write: impl FnOnce(&mut Reply)) {
        self.client.flight.post(self.back, &self.client.profile, label, write);
    }

    /// Keeps a place among the replies for the current request, and gives the label for it.
    #[inline]
    fn seat(&mut self, entry: Entry, route: Route, is_repeatable: bool) -> Label {
        let number = self.client.window.open(entry);
        if !is_repeatable {
            self.client.last_write = number;
            self.client.last_keyed_write =
                if route == Route::AnyMaster { self.client.last_keyed_write } else { number };
        }
        self.label(Seat::Window(number), route, is_repeatable)
    }

    /// Waits until the requests before this one have been answered.
    fn drain(&self) -> Step {
        if self.client.window.is_empty() { Ok(()) } else { Err(Halt::Later) }
    }

    fn await_master(&mut self, slot: HashSlot) -> Step<usize> {
        match self.back.routes.master(slot) {
            Ok(server) => Ok(server),
            Err(since) if self.back.now - since < self.settings.patience() => {
                self.client.awaits_route = true;
                Err(Halt::Later)
            }
            Err(_) => {
                self.front.counts.unserved += 1;
                Err(Error::new(format!("MASTERDOWN slot {slot} has had no master for longer than proxy-timeout"))
                    .into())
            }
        }
    }

    /// Has `start` put questions to the servers, with nothing else of the client's under way. Once all are answered
    /// it gives what `start` returned, and the answers.
    fn inquire<T: 'static>(&mut self, start: impl FnOnce(&mut Self) -> Step<T>) -> Step<(T, Answers)> {
        if self.client.inquiry.is_none() {
            self.drain()?;
            self.client.inquiry = Some(Inquiry { parts: Parts::default(), note: Box::new(()), began: self.back.now });
            let note = start(self).inspect_err(|_| self.client.inquiry = None)?;
            self.client.inquiry.as_mut().map(|inquiry| inquiry.note = Box::new(note)).ok_or(Halt::Later)?;
        }
        let inquiry = self.client.inquiry.take_if(|inquiry| inquiry.parts.missing == 0).ok_or(Halt::Later)?;
        let changed = Error::fixed("ERR the servers changed their mode while the command ran");
        Ok((*inquiry.note.downcast().map_err(|_| changed)?, inquiry.parts.answers))
    }

    /// The label for one more question of the inquiry that is starting.
    fn question(&mut self, route: Route, is_repeatable: bool) -> Label {
        let part = self.client.inquiry.as_mut().map_or(0, |inquiry| inquiry.parts.add());
        Label { part, ..self.label(Seat::Inquiry, route, is_repeatable) }
    }

    fn ask(&mut self, route: Route, is_repeatable: bool, args: Args) {
        let label = self.question(route, is_repeatable);
        self.post(label, |wire| wire.bulks(args));
    }

    /// An inquiry of one question. An error reply is an error.
    fn consult(&mut self, route: Route, is_repeatable: bool, args: Args) -> Step<Vec<u8>> {
        let ((), mut answers) = self.inquire(|turn| {
            turn.ask(route, is_repeatable, args);
            Ok(())
        })?;
        let answer = answers.pop().unwrap_or_default();
        error(&answer).map(Error::new).map_or(Ok(answer), |error| Err(error.into()))
    }

    /// For what the proxy does itself: a server says whether the client's user may.
    fn permit(&mut self, args: Args) -> Step {
        if !self.client.is_permitted {
            let user = self.client.profile.user.clone();
            self.consult(Route::Lookout, true, &[&[b"MEMBER", &b"PERMIT"[..], &user], args].concat())?;
            self.client.is_permitted = true;
        }
        Ok(())
    }
}

fn unsupported(command: &Command, place: &str) -> Halt {
    Error::new(format!("ERR '{}' is not supported {place} through a proxy", command.spec.name).replace("  ", " "))
        .into()
}
