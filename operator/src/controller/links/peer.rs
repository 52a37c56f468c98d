//! The task that stays connected to one pod: it briefs it, asks for its status, and renews its lease if it leads.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::connection::{Connection, Error, Target, broken};
use super::warden::{Peers, Shared};
use crate::member::{Fields, Grant, Memory, Status, command};

const CHANNEL: &str = "__redoubt__:member";
const LONGEST_BEAT: Duration = Duration::from_millis(250);
/// Changes are announced, so polling only has to notice silence.
const LONGEST_POLL: Duration = Duration::from_secs(1);
const FIRST_REDIAL: Duration = Duration::from_millis(20);
const LONGEST_REDIAL: Duration = Duration::from_millis(250);
const LOOKUP_PAUSE: Duration = Duration::from_millis(250);
/// `decide` takes a name for resolved by then in any case.
const LOOKUP_PATIENCE: Duration = Duration::from_secs(90);

pub struct Link {
    pub shared: Arc<Shared>,
    pub ordinal: usize,
    pub target: Target,
    pub poke: Arc<Notify>,
}

/// What a master gave for the next renewal, and when.
struct Token {
    text: String,
    received: Instant,
}

impl Link {
    pub async fn run(self) {
        tokio::join!(self.stay_connected(), self.await_name());
    }

    async fn stay_connected(&self) {
        let mut pause = FIRST_REDIAL;
        loop {
            let start = Instant::now();
            self.expect_answer();
            let Err(error) = self.session().await;
            self.expect_answer();
            self.shared.board.send_modify(|board| board.lose(self.ordinal, error.to_string(), Instant::now()));
            pause = if start.elapsed() > LONGEST_POLL { FIRST_REDIAL } else { LONGEST_REDIAL.min(pause * 2) };
            sleep(pause).await;
        }
    }

    fn expect_answer(&self) {
        self.shared.board.send_if_modified(|board| {
            board.peers[self.ordinal].overdue.get_or_insert_with(Instant::now);
            false
        });
    }

    async fn session(&self) -> Result<Infallible, Error> {
        let calls = self.shared.connect(&self.target).await?;
        if !self.shared.peers.hold_data() {
            return self.converse(calls).await;
        }
        // Subscribing before the first question leaves no change unseen.
        let mut changes = self.shared.connect(&self.target).await?;
        changes.call::<()>(&command(["SUBSCRIBE", CHANNEL]), LONGEST_POLL).await?;
        let listen = async {
            loop {
                changes.receive().await?;
                self.poke.notify_one();
            }
        };
        tokio::select! {
            ended = self.converse(calls) => ended,
            ended = listen => ended,
        }
    }

    async fn converse(&self, mut calls: Connection) -> Result<Infallible, Error> {
        let mut token = None;
        loop {
            let down_after = self.shared.board.borrow().down_after;
            self.expect_answer();
            self.brief(&mut calls, down_after).await?;
            let renewed = self.renew(&mut calls, &mut token).await?;

            let asked = Instant::now();
            let (status, memory) = self.ask(&mut calls, down_after).await?;
            self.shared.board.send_modify(|board| {
                board.peers[self.ordinal].memory = memory;
                board.hear(self.ordinal, status, asked, Instant::now());
            });

            let pause = if renewed { LONGEST_BEAT.min(down_after / 8) } else { LONGEST_POLL.min(down_after / 4) };
            _ = timeout(pause, self.poke.notified()).await;
        }
    }

    async fn ask(&self, calls: &mut Connection, down_after: Duration) -> Result<(Status, Memory), Error> {
        if let Peers::Sentinels(name) = &self.shared.peers {
            let fields = Fields(calls.call(&command(["SENTINEL", "MASTER", name]), down_after).await?);
            return Ok((fields.sentinel().map_err(broken)?, Memory::default()));
        }
        let fields = Fields(calls.call(&command(["MEMBER", "STATUS"]), down_after).await?);
        let node = match self.shared.peers {
            Peers::Proxies => return Ok((fields.proxy().map_err(broken)?, Memory::default())),
            Peers::Nodes => match calls.call(&command(["CLUSTER", "STATUS"]), down_after).await {
                // It is loading, or runs a script.
                Err(Error::Refused(_)) => None,
                reply => Some(Fields(reply?).node().map_err(broken)?),
            },
            _ => None,
        };
        let (node, memory) = node.unzip();
        let Memory { used, max, .. } = memory.unwrap_or_default();
        let memory = Memory { used, max, ..fields.memory() };
        Ok((fields.member(down_after, node).map_err(broken)?, memory))
    }

    async fn brief(&self, calls: &mut Connection, patience: Duration) -> Result<(), Error> {
        let briefing = {
            let board = self.shared.board.borrow();
            if board.peers[self.ordinal].briefed || board.orders.briefing.is_empty() {
                return Ok(());
            }
            board.orders.briefing.clone()
        };
        let mut problem = None;
        for command in &briefing {
            match calls.call::<()>(command, patience).await {
                Err(Error::Refused(why)) => problem = Some(format!("it refuses {}: {why}", command[..2].join(" "))),
                other => other?,
            }
        }
        self.shared.board.send_modify(|board| {
            let peer = &mut board.peers[self.ordinal];
            peer.briefed = problem.is_none() && briefing == board.orders.briefing;
            peer.problem = problem;
        });
        Ok(())
    }

    /// Returns whether this pod has a lease to renew. A first token grants nothing, and is passed back at once.
    async fn renew(&self, calls: &mut Connection, token: &mut Option<(Grant, Token)>) -> Result<bool, Error> {
        loop {
            let grant = self.shared.board.borrow().orders.grant.clone().filter(|grant| grant.master == self.ordinal);
            let Some(grant) = grant else { return Ok(false) };
            let fits = |(old, token): &(Grant, Token)| {
                old.epoch == grant.epoch && token.received.elapsed() < grant.down_after / 2
            };
            let last = token.take().filter(fits).map(|(_, token)| token);
            if let Some(last) = &last {
                // No await lies between reading the grant and this, so an election that follows waits for this lease.
                self.shared.board.send_if_modified(|board| {
                    board.leases_end = board.leases_end.max(last.received + grant.down_after);
                    false
                });
            }
            let (epoch, millis) = (grant.epoch.to_string(), grant.down_after.as_millis().to_string());
            let passed = last.as_ref().map_or("0", |last| &last.text);
            let mut lease = command(["MEMBER", "LEASE", "operator", "1", &epoch, passed, &millis]);
            // A successor inherits these names, and must then hear from the master that it replaced.
            lease.extend(self.shared.names.addresses(grant.promotable.iter().copied().chain([grant.master])));
            let text = match calls.call(&lease, grant.down_after).await {
                // Its status says why.
                Err(Error::Refused(_)) => return Ok(true),
                other => other?,
            };
            *token = Some((grant.clone(), Token { text, received: Instant::now() }));
            if last.is_some() {
                self.shared.board.send_if_modified(|board| {
                    let news = !board.told && board.orders.grant.as_ref() == Some(&grant);
                    board.told |= news;
                    news
                });
                return Ok(true);
            }
        }
    }

    /// Looks a member's name up as a client would, until it gives the pod's address. It waits for the server first,
    /// because asking before the name exists would leave that answer in the caches.
    async fn await_name(&self) {
        if !self.shared.peers.hold_data() {
            return;
        }
        _ = self.shared.board.subscribe().wait_for(|board| board.peers[self.ordinal].has_answered()).await.map(drop);
        let (host, socket) = (format!("{}.", self.shared.names.host(self.ordinal)), self.target.socket);
        let lookups = async {
            loop {
                sleep(LOOKUP_PAUSE).await;
                if tokio::net::lookup_host((&*host, socket.port()))
                    .await
                    .is_ok_and(|mut all| all.any(|it| it == socket))
                {
                    return;
                }
            }
        };
        if timeout_at(Instant::now() + LOOKUP_PATIENCE, lookups).await.is_ok() {
            self.shared.board.send_modify(|board| board.peers[self.ordinal].resolves = true);
        }
    }
}
