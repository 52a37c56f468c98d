//! FAILOVER as Redis does it: hold writes until a replica has them all, then ask it to swap places.

use redoubt_base::Millis;

use crate::{pause::Holds, prelude::*, views::Roles};

pub struct Failover {
    target: Option<(String, u16)>,
    /// On the steady clock.
    deadline: Option<Millis>,
    is_forced: bool,
    /// This server is a replica by now, and awaits the answer to its PSYNC.
    is_swapping: bool,
}

impl Failover {
    pub fn deadline(&self) -> Option<Millis> {
        self.deadline.filter(|_| !self.is_swapping)
    }

    pub fn state(&self) -> &'static str {
        if self.is_swapping { "failover-in-progress" } else { "waiting-for-sync" }
    }
}

pub fn failover(node: &mut Node, call: &mut Call) -> Result {
    if node.config.cluster_enabled {
        return Err(Error::fixed("ERR FAILOVER not allowed in cluster mode. Use CLUSTER FAILOVER command instead."));
    }
    if matches!(call.args[1..], [word] if word.is("abort")) {
        if node.replication.failover.is_none() && !node.delegate().abort_switch() {
            return Err(Error::fixed("ERR No failover in progress."));
        }
        node.roles().abort_failover(call.host, "it was aborted");
        return call.ok();
    }
    let (mut target, mut timeout, mut is_forced, mut rest) = (None, None, false, &call.args[1..]);
    while !rest.is_empty() {
        rest = match rest {
            [word, millis, rest @ ..] if word.is("timeout") && timeout.is_none() => {
                let millis = Some(millis.int()?).filter(|millis| *millis > 0);
                timeout = Some(millis.ok_or(Error::fixed("ERR FAILOVER timeout must be greater than 0"))?);
                rest
            }
            [word, name, port, rest @ ..] if word.is("to") && target.is_none() => {
                target = Some((String::from_utf8_lossy(name).into_owned(), port.int()?.try_into().unwrap_or(0)));
                rest
            }
            [word, rest @ ..] if word.is("force") && !is_forced => {
                is_forced = true;
                rest
            }
            _ => return Err(Error::SYNTAX),
        };
    }
    let feeds = &node.replication.feeds;
    let chosen = target.as_ref().map(|(host, port)| feeds.iter().find(|feed| feed.is_at(host, *port)));
    let refusal = match chosen {
        _ if node.replication.failover.is_some() || node.member.is_switching() => "FAILOVER already in progress.",
        _ if !node.replication.is_master() => "FAILOVER is not valid when server is a replica.",
        _ if feeds.is_empty() => "FAILOVER requires connected replicas.",
        _ if is_forced && (timeout.is_none() || target.is_none()) => {
            "FAILOVER with force option requires both a timeout and target HOST and IP."
        }
        Some(None) => "FAILOVER target HOST and PORT is not a replica.",
        Some(Some(feed)) if !feed.is_online() => "FAILOVER target replica is not online.",
        _ => "",
    };
    if !refusal.is_empty() {
        return Err(Error::new(format!("ERR {refusal}")));
    }
    if node.config.failover_managed && !is_forced {
        node.shard().start_switch(target.map(|(host, port)| format!("{host}:{port}")), timeout, None)?;
        return call.ok();
    }
    node.member.refuse_if_managed("FAILOVER FORCE")?;
    tracing::info!("FAILOVER requested");
    let deadline = timeout.map(|millis| node.clock.steady_millis().saturating_add(millis));
    node.replication.failover = Some(Failover { target, deadline, is_forced, is_swapping: false });
    node.replication.wants_acks = true;
    node.pause.hold(&mut node.sessions, Holds::SWITCH, true);
    call.ok()
}

impl super::feed::Feed {
    fn is_at(&self, host: &str, port: u16) -> bool {
        self.host.eq_ignore_ascii_case(host) && self.offer.port == port
    }
}

impl Roles<'_> {
    pub(super) fn tend_failover(&mut self, host: &mut dyn Host) {
        let (replication, offset) = (&mut self.replication, self.journal.replicas.offset());
        let Some(failover) = &mut replication.failover else { return };
        if let Some(upstream) = &replication.upstream {
            match upstream.last_failure.clone() {
                _ if !upstream.is_failing_over => self.end_failover(),
                Some(cause) => self.abort_failover(host, &cause),
                None => {}
            }
            return;
        }
        let is_wanted =
            |feed: &&super::feed::Feed| failover.target.as_ref().is_none_or(|(host, port)| feed.is_at(host, *port));
        let mut feeds = replication.feeds.iter().filter(is_wanted);
        let ready = feeds.find(|feed| feed.is_online() && feed.acked == offset && feed.offer.port != 0);
        let is_late = failover.deadline.is_some_and(|deadline| self.clock.steady_millis() >= deadline);
        let ready = ready.filter(|_| !replication.wants_acks).map(|feed| (feed.host.clone(), feed.offer.port));
        match ready.or(failover.target.clone().filter(|_| is_late && failover.is_forced)) {
            Some((name, port)) => {
                failover.is_swapping = true;
                self.config.replicaof = Some((name.clone(), port));
                self.become_replica(host, name, port);
                self.replication.upstream.iter_mut().for_each(|upstream| upstream.is_failing_over = true);
            }
            None if is_late => self.abort_failover(host, "no replica caught up in time"),
            None => {}
        }
    }

    fn abort_failover(&mut self, host: &mut dyn Host, cause: &str) {
        let Some(failover) = &self.replication.failover else { return };
        tracing::warn!("FAILOVER ended with this server still the master: {cause}");
        if failover.is_swapping {
            self.config.replicaof = None;
            self.become_master(host);
        }
        self.end_failover();
    }

    fn end_failover(&mut self) {
        self.replication.failover = None;
        self.pause.hold(self.sessions, Holds::SWITCH, false);
    }
}
