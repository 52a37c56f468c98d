//! A replica's dealings with its master beside the stream: joining its epoch, and renewing its lease.

use redoubt_base::Millis;
use redoubt_replication::{Epoch, Lease, ReplId, Role};
use redoubt_resp::Frame;

use super::Member;
use crate::{
    links::{Event, LinkId, Owner, outcome},
    prelude::*,
    replication::Replication,
    views::{Delegate, Shard},
};

/// In milliseconds: the bounds on the time between beats, which is an eighth of the lease.
const MIN_INTERVAL_MILLIS: Millis = 10;
const MAX_INTERVAL_MILLIS: Millis = 250;
/// A link that has not answered for this long, or for a lease if that is longer, is replaced.
const MIN_PATIENCE_MILLIS: Millis = 1000;
/// A replica has caught up when it reaches an offset within this long of hearing that the master was there.
const CLOSE_BEHIND_MILLIS: Millis = 1000;
/// How long a replica that is stopping waits for its master to excuse it.
const LEAVE_MILLIS: Millis = 1000;

#[derive(Default)]
pub struct Beat {
    link: Option<LinkId>,
    /// On the steady clock: when to beat next, when the unanswered beat went, and when the last was answered.
    next: Option<Millis>,
    sent: Option<Millis>,
    heard: Option<Millis>,
    token: i64,
    has_had_token: bool,
    /// When it received the last token that it has passed back.
    pub renewed: Option<Millis>,
    down_after: Millis,
    /// An offset of the master's, and when it was heard of.
    target: Option<(u64, Millis)>,
    is_leaving: bool,
}

impl Beat {
    pub fn deadline(&self) -> Option<Millis> {
        let patience = if self.is_leaving { LEAVE_MILLIS } else { self.patience() };
        self.sent.map(|sent| sent + patience).or(self.next)
    }

    pub fn is_unanswered(&self, now: Millis) -> bool {
        self.heard.is_some_and(|heard| now - heard > self.patience())
    }

    fn patience(&self) -> Millis {
        self.down_after.max(MIN_PATIENCE_MILLIS)
    }

    fn interval(&self) -> Millis {
        if self.down_after == 0 {
            MAX_INTERVAL_MILLIS
        } else {
            (self.down_after / 8).clamp(MIN_INTERVAL_MILLIS, MAX_INTERVAL_MILLIS)
        }
    }
}

impl Member {
    pub fn join_call(&self) -> Option<Vec<String>> {
        self.is_managed.then(|| vec!["MEMBER".into(), "JOIN".into(), self.name.clone()])
    }

    /// Whether a replica that is stopping has yet to be excused.
    pub fn is_leaving(&self) -> bool {
        self.beat.is_leaving && self.beat.sent.is_some()
    }

    /// Fails with what this member knows of the master, unless it is the master of `epoch`.
    pub(super) fn require_leading(&self, replication: &Replication, epoch: Epoch) -> Result {
        let record = &self.record;
        let refusal = || Error::new(format!("NOTMASTER {} {}", record.epoch, record.master.as_deref().unwrap_or("-")));
        if self.leads(replication, epoch) { Ok(()) } else { Err(refusal()) }
    }
}

/// The master's side.
impl Delegate<'_> {
    pub(super) fn answer_join(&mut self, call: &mut Call, name: String) -> Result {
        let epoch = self.member.record.epoch;
        self.member.require_leading(self.replication, epoch)?;
        // A leave comes on the link for beats, which may be older than this connection.
        self.roles().renew_lease(|lease, now| lease.beat(&name, 0, 0, now));
        let session = &mut self.sessions[call.client];
        if let (Some((host, _)), Ok(address)) = (redoubt_replication::split_name(&name), session.peer.ip().parse()) {
            self.links.suggest(host, address);
        }
        session.offer.get_or_insert_default().member = Some((name, epoch));
        let start = self.member.led.map_or(0, |(_, offset)| offset);
        call.reply.bulks([epoch.to_string(), self.replication.history.replid.to_string(), start.to_string()]);
        Ok(())
    }

    pub(super) fn answer_beat(&mut self, call: &mut Call, name: &str, token: u64) {
        let (reply, connection) = (&mut *call.reply, self.sessions[call.client].id);
        self.roles().renew_lease(|lease, now| lease.beat(name, connection, token, now));
        reply.array(3);
        reply.int(Lease::token(self.clock.steady_millis()) as i64);
        reply.int(self.member.lease.down_after());
        reply.int(self.journal.replicas.offset() as i64);
    }
}

/// The replica's side.
impl Delegate<'_> {
    /// Says whether to go on to PSYNC. If not, the role has changed.
    pub(crate) fn take_join_reply(
        &mut self,
        host: &mut dyn Host,
        reply: Result<Frame, String>,
    ) -> Result<bool, String> {
        let reply = match reply {
            Err(error) => return if self.follow_hint(host, &error) { Ok(false) } else { Err(error) },
            Ok(reply) => reply,
        };
        let read = || {
            let [epoch, replid, start] = reply.items() else { return None };
            let start = redoubt_base::number::parse_u64(start.text()?)?;
            Some((Epoch::parse(epoch.text()?)?, ReplId::parse(replid.text()?)?, start))
        };
        let (epoch, replid, start) = read().ok_or("the master's answer to MEMBER JOIN is malformed")?;
        let (record, history) = (&self.member.record, &self.replication.history);
        if epoch < record.epoch.max(history.epoch) || epoch.term < record.promised {
            return Err(format!("its epoch {epoch} is older than this member's"));
        }
        if history.epoch == epoch && ![replid, ReplId::NONE].contains(&history.replid) {
            return Err(format!("it has another history for epoch {epoch}, and may have lost its data"));
        }
        if epoch > record.epoch {
            self.registrar().advance_epoch(host, epoch).map_err(|error| error.to_string())?;
            self.shard().stop_beating();
        }
        self.replication.upstream.iter_mut().for_each(|upstream| upstream.next_epoch = Some((epoch, start)));
        let beat = &mut self.member.beat;
        (beat.target, beat.next, beat.heard) = (None, Some(0), beat.heard.or(Some(self.clock.steady_millis())));
        Ok(true)
    }

    /// Follows the later master that a NOTMASTER names, and says whether there was one.
    fn follow_hint(&mut self, host: &mut dyn Host, error: &str) -> bool {
        let hint = error.strip_prefix("NOTMASTER ").and_then(|rest| rest.split_once(' '));
        let Some((Ok(epoch), master)) = hint.map(|(epoch, master)| (epoch.parse::<Epoch>(), master)) else {
            return false;
        };
        epoch > self.member.record.epoch && self.follow(host, epoch, master).is_ok()
    }

    pub(super) fn tend_beat(&mut self, host: &mut dyn Host) {
        let now = self.clock.steady_millis();
        while let Some((_, event)) = self.links.poll(Owner::Beat) {
            match event {
                Event::Opened => {}
                Event::Reply(reply) => self.take_beat_reply(host, outcome(reply)),
                Event::Closed(_) => self.shard().drop_beat_link(),
            }
        }
        if self.replication.role() != Role::Replica {
            return;
        }
        let beat = &mut self.member.beat;
        if beat.deadline().is_some_and(|deadline| now >= deadline) {
            if beat.sent.is_some() { self.shard().drop_beat_link() } else { self.shard().send_beat() }
        }
        let (offset, Beat { target, is_leaving, .. }) = (self.journal.replicas.offset(), &mut self.member.beat);
        if let Some(upstream) =
            self.replication.upstream.as_mut().filter(|upstream| upstream.is_streaming() && !*is_leaving)
            && let Some((_, heard)) = target.take_if(|(target, _)| offset >= *target)
            && now - heard <= CLOSE_BEHIND_MILLIS
        {
            upstream.has_caught_up = true;
            if !std::mem::replace(&mut self.member.is_warm, true) {
                self.roles().refresh_role();
            }
        }
    }

    fn take_beat_reply(&mut self, host: &mut dyn Host, reply: Result<Frame, String>) {
        let (beat, now) = (&mut self.member.beat, self.clock.steady_millis());
        if beat.is_leaving {
            // An array answers a beat that was under way.
            beat.sent = beat.sent.filter(|_| matches!(reply, Ok(Frame::Array(_))));
            return;
        }
        (beat.sent, beat.next) = (None, Some(now + beat.interval()));
        match reply.as_ref().map(Frame::items) {
            Ok(&[Frame::Int(token), Frame::Int(down_after), Frame::Int(offset)]) => {
                // A master that has just taken over is waiting for a first renewal.
                if !std::mem::replace(&mut beat.has_had_token, true) {
                    beat.next = Some(now);
                }
                (beat.token, beat.heard, beat.down_after) = (token, Some(now), down_after.clamp(0, i32::MAX.into()));
                beat.target.take_if(|(_, heard)| now - *heard > CLOSE_BEHIND_MILLIS);
                beat.target.get_or_insert((offset as u64, now));
            }
            Err(error) => _ = self.follow_hint(host, &error.clone()),
            Ok(_) => {}
        }
    }

    /// The stop was called off.
    pub(crate) fn rejoin_shard(&mut self, host: &mut dyn Host) {
        if self.member.beat.is_leaving {
            self.shard().stop_beating();
            self.roles().break_link(host, "it is joining again");
        }
    }
}

impl Shard<'_> {
    fn send_beat(&mut self) {
        let master = self.member.record.master.clone().unwrap_or_default();
        let link = self.member.beat.link.unwrap_or_else(|| self.dial_member(Owner::Beat, &master));
        let (beat, epoch) = (&mut self.member.beat, self.member.record.epoch.to_string());
        self.links.call(link, &["MEMBER", "BEAT", &self.member.name, &epoch, &beat.token.to_string()]);
        if std::mem::take(&mut beat.token) != 0 {
            beat.renewed = beat.heard;
        }
        (beat.link, beat.sent) = (Some(link), Some(self.clock.steady_millis()));
    }

    fn drop_beat_link(&mut self) {
        let beat = &mut self.member.beat;
        beat.link.take().into_iter().for_each(|link| self.links.close(link));
        (beat.sent, beat.token, beat.has_had_token) = (None, 0, false);
        beat.next = (!beat.is_leaving).then(|| self.clock.steady_millis() + beat.interval());
    }

    pub(super) fn stop_beating(&mut self) {
        self.member.beat.link.into_iter().for_each(|link| self.links.close(link));
        self.member.beat = Beat { renewed: self.member.beat.renewed, ..Beat::default() };
    }

    /// Asks the master not to depend on this replica, which from then on must not be promoted.
    pub(crate) fn leave_shard(&mut self) {
        // A master that has just handed over has no link yet, and its successor counts on it.
        if self.member.beat.link.is_none() && !self.member.beat.is_leaving && self.replication.role() == Role::Replica {
            let master = self.member.record.master.clone().unwrap_or_default();
            self.member.beat.link = Some(self.dial_member(Owner::Beat, &master));
        }
        let (beat, epoch) = (&mut self.member.beat, self.member.record.epoch.to_string());
        if let Some(link) = beat.link.filter(|_| !beat.is_leaving) {
            self.links.call(link, &["MEMBER", "LEAVE", &self.member.name, &epoch]);
            (beat.is_leaving, beat.sent, beat.next) = (true, Some(self.clock.steady_millis()), None);
            self.member.is_warm = false;
        }
    }
}
