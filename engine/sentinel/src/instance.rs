//! What is known of each server and of each other sentinel.

use redoubt_base::Millis;

use crate::{
    classic::Move,
    link::Link,
    local::Local,
    managed::{Status, View},
    terms::{Address, LONG_AGO},
};

/// The way to a server or sentinel, and its signs of life.
pub struct Contact {
    pub address: Address,
    /// What the address last resolved to.
    pub ip: Option<String>,
    pub run_id: String,
    pub link: Link,
    pub pinged: Millis,
    /// Since when a good reply has been owed.
    pub unanswered_since: Option<Millis>,
    pub last_reply: Millis,
    pub last_good_reply: Millis,
    pub down_since: Option<Millis>,
    /// When it last went down or came back.
    pub last_change: Millis,
    pub greeted: Millis,
    /// The last failure that was logged, so that a lasting one is logged once.
    complaint: String,
}

impl Contact {
    pub fn new(address: Address, now: Millis) -> Self {
        Self {
            address,
            ip: None,
            run_id: String::new(),
            link: Link::default(),
            pinged: LONG_AGO,
            unanswered_since: Some(now),
            last_reply: now,
            last_good_reply: now,
            down_since: None,
            last_change: LONG_AGO,
            greeted: LONG_AGO,
            complaint: String::new(),
        }
    }

    pub fn is_down(&self) -> bool {
        self.down_since.is_some()
    }

    pub fn is_at(&self, address: &Address) -> bool {
        self.address.port == address.port
            && (self.address.host.eq_ignore_ascii_case(&address.host) || self.ip.as_ref() == Some(&address.host))
    }

    /// The host that others are given.
    pub fn host(&self, local: &Local) -> &str {
        self.ip.as_ref().filter(|_| !local.globals.announce_hostnames).unwrap_or(&self.address.host)
    }

    pub fn host_and_port(&self, local: &Local) -> String {
        format!("{} {}", self.host(local), self.address.port)
    }

    pub fn note_ping(&mut self, now: Millis) {
        self.pinged = now;
        self.unanswered_since.get_or_insert(now);
    }

    pub fn note_reply(&mut self, now: Millis, is_good: bool) {
        self.last_reply = now;
        if is_good {
            (self.last_good_reply, self.unanswered_since) = (now, None);
        }
    }

    pub fn complain(&mut self, cause: String) {
        if cause != self.complaint {
            tracing::warn!("{}: {}", self.address, cause.escape_debug());
            self.complaint = cause;
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Master,
    Replica,
    Fenced,
}

impl Role {
    pub fn redis_name(self) -> &'static str {
        if self == Self::Master { "master" } else { "slave" }
    }
}

/// What a server last said of itself.
pub struct Report {
    pub at: Option<Millis>,
    pub role: Role,
    pub role_since: Millis,
    pub master: Option<Address>,
    pub master_since: Millis,
    pub is_linked: bool,
    pub unlinked_millis: Millis,
    pub priority: i64,
    pub offset: i64,
    pub is_announced: bool,
}

pub struct Server {
    pub contact: Contact,
    /// The subscription.
    pub news: Link,
    pub report: Report,
    pub has_killed_script: bool,
    /// The rest is for one way of watching: classic, then managed.
    pub info: Option<String>,
    pub info_asked: Millis,
    /// The host under which the master's last INFO listed it.
    pub listed_as: Option<String>,
    pub loading_since_reboot: Option<Millis>,
    pub moving: Option<Move>,
    pub status: Option<Status>,
}

impl Server {
    pub fn new(address: Address, role: Role, now: Millis) -> Self {
        Self {
            contact: Contact::new(address, now),
            news: Link::default(),
            report: Report {
                at: None,
                role,
                role_since: now,
                master: None,
                master_since: now,
                is_linked: false,
                unlinked_millis: 0,
                priority: 100,
                offset: 0,
                is_announced: true,
            },
            has_killed_script: false,
            info: None,
            info_asked: LONG_AGO,
            listed_as: None,
            loading_since_reboot: None,
            moving: None,
            status: None,
        }
    }

    pub fn is_usable(&self) -> bool {
        self.contact.link.is_open && !self.contact.is_down()
    }

    pub fn hang_up(&mut self, local: &mut Local) {
        self.contact.link.close(local);
        self.news.close(local);
    }
}

pub struct Peer {
    pub contact: Contact,
    pub last_hello: Millis,
    pub asked: Millis,
    /// When it last said that the master is down, unless it has said otherwise since.
    pub found_down: Option<Millis>,
    pub vote: Vote,
    pub view: Option<View>,
}

impl Peer {
    pub fn new(address: Address, id: String, now: Millis) -> Self {
        let mut contact = Contact::new(address, now);
        contact.run_id = id;
        Self { contact, last_hello: now, asked: LONG_AGO, found_down: None, vote: Vote::default(), view: None }
    }
}

#[derive(Clone, Default)]
pub struct Vote {
    pub term: u64,
    /// It is not saved, so after a restart a vote counts for nobody.
    pub leader: Option<String>,
}
