//! A link's turn: logging in, taking replies and notices, and ending.

use redoubt_node::{
    Host,
    shared::{Greeting, Target},
};
use redoubt_resp::{Frame, Inbox, Reply};

use super::{Back, End, Link, News, link::Stage, report::Report};
use crate::{
    parcel::{Fate, error, texts},
    settings::Settings,
};

const TOO_LARGE: &[u8] = b"-ERR the command ran, but its reply is over a quarter of proxy-buffer-limit\r\n";
const NO_ROOM: &[u8] = b"-ERR the command ran, but proxy-buffer-limit left no room for its reply\r\n";

pub enum Delivery<'a> {
    Fate(Fate<'a>),
    /// One that was published, in RESP3.
    Message(&'a [u8]),
}

impl Back {
    pub fn connected(&mut self, index: usize) {
        if let Some(link) = self.links.get_mut(index) {
            link.stage = Stage::Greeting(Greeting::Connecting);
            self.links.wake(index);
        }
    }

    pub fn read(&mut self, host: &mut dyn Host, settings: &Settings, deliver: &mut impl FnMut(Delivery)) {
        while let Some((index, mut link)) = self.links.next_due() {
            let mut inbox = std::mem::take(&mut link.inbox);
            self.request_bytes -= link.request_bytes();
            let outcome = self.take_replies(&mut link, &mut inbox, host, settings, deliver);
            link.inbox = inbox;
            if let Some(end) = outcome.err().or(link.end.take()) {
                self.links.close(index);
                self.note_end(&link, &end);
                link.finish(&end, &mut |fate| deliver(Delivery::Fate(fate)));
            } else {
                let bytes = link.tidy();
                self.request_bytes += link.request_bytes();
                self.links.restore(index, link, bytes);
            }
        }
    }

    fn take_replies(
        &mut self,
        link: &mut Link,
        inbox: &mut Inbox,
        host: &mut dyn Host,
        settings: &Settings,
        deliver: &mut impl FnMut(Delivery),
    ) -> Result<(), End> {
        if link.stage == Stage::Greeting(Greeting::Connecting) {
            self.greet(link, None, host, settings)?;
        }
        if inbox.has_unparsed() {
            (link.active, self.servers[link.server].heard) = (self.now, self.now);
        }
        while let Some((length, is_whole)) = link.next_reply(inbox, settings.config.proxy_buffer_limit.bytes / 4)? {
            let reply = match is_whole {
                true => &inbox.unparsed()[..length],
                false if std::mem::take(&mut link.lacked_room) => NO_ROOM,
                false => TOO_LARGE,
            };
            match reply[0] {
                b'^' if !self.take_notice(link, reply)? => {}
                _ if link.stage != Stage::Open => self.greet(link, Some(reply), host, settings)?,
                // Until it has reported, it may be a server that is listened to already.
                b'>' if self.servers[link.server].has_reported => deliver(Delivery::Message(reply)),
                b'>' => {}
                // It may have been a message, so there is no telling whose turn it is.
                _ if !is_whole && link.profile.is_none() => {
                    return Err(End::Broken("a message is too long for proxy-buffer-limit".into()));
                }
                _ if link.settle(reply, &mut |fate| deliver(Delivery::Fate(fate)))? => {
                    self.take_report(link.server, Report::parse(reply).map_err(End::Broken)?)?;
                }
                _ => {}
            }
            inbox.skip(length);
        }
        Ok(())
    }

    /// Says whether it stands in place of a reply.
    #[cold]
    fn take_notice(&mut self, link: &mut Link, notice: &[u8]) -> Result<bool, End> {
        match texts(notice).collect::<Vec<_>>()[..] {
            [b"away"] => return Err(End::Away(None)),
            [b"away", ref remainder @ ..] => {
                let mut wire = Reply::default();
                wire.bulks(remainder);
                return Err(End::Away(Some(wire.bytes().into())));
            }
            [b"ask", ref name @ ..] => {
                link.ask = Some(String::from_utf8_lossy(&name.concat()).into());
                return Ok(true);
            }
            [b"users", ref gone @ ..] if self.servers[link.server].is_incumbent => {
                self.news.push(News::Users(link.id, gone.iter().map(|it| it.to_vec()).collect()))
            }
            _ => {}
        }
        Ok(false)
    }

    #[cold]
    fn greet(
        &mut self,
        link: &mut Link,
        reply: Option<&[u8]>,
        host: &mut dyn Host,
        settings: &Settings,
    ) -> Result<(), End> {
        if let Some(text) = reply.and_then(error).map(String::from_utf8_lossy) {
            let lead = if link.stage == Stage::Announcing { "" } else { "ERR the proxy cannot log in: " };
            return Err(End::Refused(format!("{lead}{text}")));
        }
        self.links.note_output(link.id.index);
        let server = &self.servers[link.server];
        if let Stage::Greeting(greeting) = &mut link.stage {
            let (name, port) = server.host_and_port();
            let target = Target { host: name.into(), port, login: settings.login() };
            let reply = reply.map(|mut reply| Frame::parse(&mut reply)).transpose();
            let next = reply.map_err(|error| error.to_string()).and_then(|it| greeting.advance(&target, it, host));
            link.preamble.raw(next.map_err(End::Broken)?.bytes());
            if *greeting != Greeting::Done {
                return Ok(());
            }
        }
        match (&link.profile, &server.report) {
            (Some(profile), Some(report)) if link.stage != Stage::Announcing => {
                let (db, slots) = (profile.db.to_string(), report.slots.to_string());
                let protocol = if profile.is_resp3 { b"3" } else { b"2" };
                link.preamble.bulks([
                    &b"MEMBER"[..],
                    b"SERVE",
                    &profile.user,
                    db.as_bytes(),
                    protocol,
                    slots.as_bytes(),
                ]);
                link.stage = Stage::Announcing;
            }
            (Some(_), None) => return Err(End::Away(None)),
            (Some(_), _) => link.stage = Stage::Open,
            (None, _) => {
                (link.stage, self.next_tending) = (Stage::Open, self.now);
                self.news.push(News::Opened(link.id));
            }
        }
        Ok(())
    }

    fn note_end(&mut self, link: &Link, end: &End) {
        let server = &mut self.servers[link.server];
        let Some(profile) = &link.profile else {
            let problem = if let End::Broken(why) | End::Refused(why) = end { Some(why.clone()) } else { None };
            return self.lose(link.server, problem);
        };
        if let Some(pool) = server.pools.get_mut(profile) {
            pool.shared.take_if(|id| *id == link.id);
            pool.spare.retain(|id| *id != link.id);
        }
        match end {
            End::Broken(why) if !link.is_idle() => tracing::warn!("Lost a link to {}: {why}", server.name),
            End::Broken(_) | End::Away(_) => {}
            End::Dismissed | End::Refused(_) => return,
        }
        self.suspend(link.server);
    }
}
