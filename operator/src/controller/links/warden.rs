//! The links to the pods of one StatefulSet. Its tasks end when it is dropped.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout_at};

use super::board::Board;
use super::connection::{Connection, Credentials, Error, Target, broken};
use super::errand;
use super::peer::Link;
use crate::access::{Dialer, Seeds};
use crate::layout::MAX_PODS;
use crate::member::{Command, Errand, Orders, command};
use crate::names::{Identity, Set};
use crate::observed::Group;
use crate::password::{OPERATOR_USER, PROXY_USER, Password, SENTINEL_USER};

/// The longest that a pass waits for a pod's status. It does not wait for a pod that has been silent that long.
const PATIENCE: Duration = Duration::from_millis(400);
const TELL_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone, PartialEq)]
pub enum Peers {
    Members,
    /// The members of a cluster's shard.
    Nodes,
    /// With the name of the master that they watch.
    Sentinels(String),
    Proxies,
}

impl Peers {
    pub fn hold_data(&self) -> bool {
        matches!(self, Self::Members | Self::Nodes)
    }
}

pub struct Shared {
    pub names: Set,
    pub peers: Peers,
    pub board: watch::Sender<Board>,
    credentials: Mutex<Credentials>,
}

impl Shared {
    pub async fn connect(&self, target: &Target) -> Result<Connection, Error> {
        let credentials = self.credentials().clone();
        Connection::open(target, &credentials).await
    }

    fn credentials(&self) -> MutexGuard<'_, Credentials> {
        self.credentials.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A connection for one command. The pod is briefed first, since that may name a pod that has only just appeared.
    pub async fn open(&self, target: &Target) -> Result<Connection, Error> {
        let mut connection = self.connect(target).await?;
        let briefing = self.board.borrow().orders.briefing.clone();
        for command in &briefing {
            match connection.call::<()>(command, TELL_TIMEOUT).await {
                Err(Error::Refused(_)) => {}
                other => other?,
            }
        }
        Ok(connection)
    }
}

pub struct Warden {
    shared: Arc<Shared>,
    peers: Mutex<Vec<Option<Task>>>,
    /// What the sentinels' file tells them to log in with.
    sentinel_password: Mutex<Option<Password>>,
    _clock: Task,
}

struct Task(JoinHandle<()>);

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl Warden {
    /// `wake` is called whenever a pass would see something new.
    pub fn new(names: Set, peers: Peers, board: Board, wake: impl Fn() + Send + 'static) -> Self {
        let (board, changes) = watch::channel(board);
        let shared = Arc::new(Shared { names, peers, board, credentials: Mutex::default() });
        let peers = Mutex::new((0..MAX_PODS).map(|_| None).collect());
        Self {
            shared,
            peers,
            sentinel_password: Mutex::default(),
            _clock: Task(tokio::spawn(keep_time(changes, wake))),
        }
    }

    /// Open connections stay, until a server closes those that it no longer takes.
    pub fn dial_with(&self, dialer: &Dialer) {
        self.shared.credentials().dialer.clone_from(dialer);
    }

    pub fn log_in_with(&self, id: &Identity, seeds: &Seeds) {
        self.shared.credentials().passwords = seeds.passwords_of(id, self.user());
        *self.sentinel_password.lock().unwrap_or_else(PoisonError::into_inner) =
            Some(seeds.used.password_of(id, SENTINEL_USER));
    }

    /// A proxy has no user but its own.
    fn user(&self) -> &'static str {
        if self.shared.peers == Peers::Proxies { PROXY_USER } else { OPERATOR_USER }
    }

    pub fn ordinal_of(&self, pod: &str) -> Option<usize> {
        self.shared.names.ordinal_of_pod(pod)
    }

    /// Links to the group's pods as they are now, asks each for its status, and adds what is known to the group.
    pub async fn observe(&self, group: &mut Group, down_after: Duration) {
        let start = Instant::now();
        self.aim(group);
        self.shared.board.send_modify(|board| board.down_after = down_after);
        let mut changes = self.shared.board.subscribe();
        self.shared.board.borrow().ask_all();
        for ordinal in 0..MAX_PODS {
            let deadline = self.shared.board.borrow().peers[ordinal].overdue.unwrap_or(start).min(start) + PATIENCE;
            let answered = changes.wait_for(|board| {
                let peer = &board.peers[ordinal];
                peer.target.is_none() || peer.asked >= Some(start) || (!peer.has_answered() && peer.problem.is_some())
            });
            _ = timeout_at(deadline, answered).await.map(drop);
        }
        let (board, now) = (self.shared.board.borrow(), Instant::now());
        for (ordinal, seat) in group.seats.iter_mut().enumerate() {
            seat.contact = board.contact(ordinal, start, now);
        }
        group.told = board.told();
        [group.election, group.switchover, group.weighing] = board.jobs().map(|job| board.attempt(job, now));
        group.weights = board.weights(now);
    }

    fn aim(&self, group: &Group) {
        let (names, mut tasks) = (&self.shared.names, self.peers.lock().unwrap_or_else(PoisonError::into_inner));
        for (ordinal, (seat, task)) in group.seats.iter().zip(tasks.iter_mut()).enumerate() {
            let target = seat.any_pod().and_then(|pod| Target::of(names, ordinal, pod, self.user()));
            if self.shared.board.borrow().peers[ordinal].target != target {
                self.shared.board.send_modify(|board| board.aim(ordinal, target.clone(), Instant::now()));
                let (shared, poke) = (self.shared.clone(), self.shared.board.borrow().peers[ordinal].poke.clone());
                *task = target.map(|target| Task(tokio::spawn(Link { shared, ordinal, target, poke }.run())));
            }
        }
    }

    pub fn give(&self, orders: Orders) {
        self.shared.board.send_modify(|board| board.give(orders, Instant::now()));
    }

    pub async fn tell(&self, ordinal: usize, command: &[String]) -> Result<(), Error> {
        let target = self.shared.board.borrow().peers[ordinal].target.clone();
        let mut connection = self.shared.open(&target.ok_or_else(|| broken("it has no address"))?).await?;
        match connection.call(command, TELL_TIMEOUT).await {
            // The end of the load brings another pass.
            Err(Error::Refused(reply)) if reply.starts_with("LOADING") => Ok(()),
            other => other,
        }
    }

    /// Has a pod load the files with these digests.
    pub async fn reload(&self, ordinal: usize, digests: &str) -> Result<(), Error> {
        let reload: Command = ["MEMBER", "RELOAD"].into_iter().chain(digests.split(' ')).map(String::from).collect();
        self.tell(ordinal, &reload).await?;
        // A sentinel reads the lines with its logins only at a start.
        let password = self.sentinel_password.lock().unwrap_or_else(PoisonError::into_inner).clone();
        if let (Peers::Sentinels(name), Some(password)) = (&self.shared.peers, password) {
            self.tell(ordinal, &command(["SENTINEL", "SET", name, "auth-pass", password.expose()])).await?;
            self.tell(ordinal, &command(["SENTINEL", "CONFIG", "SET", "sentinel-pass", password.expose()])).await?;
        }
        Ok(())
    }

    /// The errand has its own deadline, and so needs no handle.
    pub fn send(&self, ordinal: usize, errand: Errand) {
        let Some(target) = self.shared.board.borrow().peers[ordinal].target.clone() else { return };
        self.shared.board.send_modify(|board| errand::job(board, &errand).running = true);
        tokio::spawn(errand::run(self.shared.clone(), target, errand));
    }
}

async fn keep_time(mut changes: watch::Receiver<Board>, wake: impl Fn()) {
    let mut last = changes.borrow().news(Instant::now());
    loop {
        let now = Instant::now();
        let (news, deadline) = {
            let board = changes.borrow_and_update();
            (board.news(now), board.next_deadline(now))
        };
        if news != last {
            last = news;
            wake();
        }
        let changed = match deadline {
            Some(deadline) => timeout_at(deadline, changes.changed()).await.unwrap_or(Ok(())),
            None => changes.changed().await,
        };
        if changed.is_err() {
            return;
        }
    }
}
