//! A node that is a sentinel: joins the state machine to links, pub/sub and files.

mod commands;
mod files;

use std::{collections::BTreeMap, net::SocketAddr};

pub use commands::{hello, info, role, rows, serves};
use files::Store;
use redoubt_base::Millis;
use redoubt_sentinel::{self as machine, LinkEvent, Output, Sentinel, Surroundings};

use crate::{
    config::Startup,
    links::{Event, LinkId, Login, Owner, Target},
    prelude::*,
    pubsub::Reach,
    subscriptions::Kind,
    views::Sentry,
};

/// How soon a save that failed is tried again, in milliseconds.
const SAVE_RETRY_MILLIS: Millis = 1000;

pub struct Watcher {
    pub machine: Sentinel,
    store: Store,
    /// No save is tried unasked before this.
    next_save: Millis,
    /// The machine's links by the node's ids for them, and the reverse.
    by_node_id: BTreeMap<LinkId, machine::LinkId>,
    by_machine_id: BTreeMap<machine::LinkId, LinkId>,
}

impl Watcher {
    /// Nothing if the node is an ordinary server.
    pub fn at_startup(startup: &Startup, host: &mut dyn Host, now: Millis) -> Outcome<Option<Box<Self>>> {
        if !startup.config.is_sentinel {
            return startup.sentinel.first().map_or(Ok(None), |line| Err(line.error("it needs the flag --sentinel")));
        }
        let (config, store) = files::load(startup, host)?;
        let surroundings =
            Surroundings { port: startup.config.own_port(), password: startup.config.requirepass.clone() };
        let (id, mut seed) = (crate::acl::random_hex(host, 40), [0; 8]);
        host.random(&mut seed);
        let machine = Sentinel::new(config, surroundings, id, u64::from_le_bytes(seed), now);
        let (by_node_id, by_machine_id) = Default::default();
        Ok(Some(Box::new(Self { machine, store, next_save: 0, by_node_id, by_machine_id })))
    }
}

type Outcome<T = ()> = std::result::Result<T, String>;

fn ip_of(address: &str) -> Option<String> {
    address.parse().ok().map(|address: SocketAddr| address.ip().to_canonical().to_string())
}

impl Sentry<'_> {
    /// Saves the sentinel's state if it has changed.
    pub(crate) fn save_sentinel(&mut self, host: &mut dyn Host) -> Outcome {
        let Some(watcher) = self.sentinel.as_mut().filter(|watcher| watcher.machine.has_unsaved_state()) else {
            return Ok(());
        };
        let saved = watcher.store.save(host, self.config, self.acl, &watcher.machine.state());
        match saved {
            Ok(()) => watcher.machine.saved(),
            Err(_) => watcher.next_save = self.clock.steady_millis() + SAVE_RETRY_MILLIS,
        }
        saved
            .map_err(|cause| format!("cannot save the sentinel's state in {}: {cause}", watcher.store.path().display()))
    }

    #[inline]
    pub(crate) fn run_sentinel(&mut self, host: &mut dyn Host) {
        if self.sentinel.is_some() {
            self.feed_sentinel(host);
            self.obey_sentinel();
        }
    }

    fn feed_sentinel(&mut self, host: &mut dyn Host) {
        self.clock.read(host);
        let (Some(watcher), now) = (&mut *self.sentinel, self.clock.steady_millis()) else { return };
        watcher.machine.set_time(now);
        while let Some((id, event)) = self.links.poll(Owner::Sentinel) {
            let Some(&link) = watcher.by_node_id.get(&id) else { continue };
            let event = match event {
                Event::Opened => {
                    // One that has lost its connection already is about to say so.
                    let Some(peer) = self.links.peer(self.sessions, id) else { continue };
                    let Some((local_ip, remote_ip)) = ip_of(&peer.local_address).zip(ip_of(&peer.address)) else {
                        continue;
                    };
                    LinkEvent::Opened { local_ip, remote_ip }
                }
                Event::Reply(reply) => LinkEvent::Reply(reply),
                Event::Closed(cause) => {
                    watcher.by_node_id.remove(&id);
                    watcher.by_machine_id.remove(&link);
                    LinkEvent::Closed(cause)
                }
            };
            watcher.machine.handle_link(link, event);
        }
        watcher.machine.run();
        if now >= watcher.next_save
            && let Err(cause) = self.save_sentinel(host)
        {
            tracing::warn!("{cause}");
        }
    }

    fn obey_sentinel(&mut self) {
        let Some(watcher) = &mut self.sentinel else { return };
        while let Some(output) = watcher.machine.poll_output() {
            match output {
                Output::Open(link, address, login) => {
                    let login = match login {
                        machine::Login::None => Login::None,
                        machine::Login::Proven { user, password } => Login::Proven { user, password },
                    };
                    let id = self.links.open(Owner::Sentinel, Target { host: address.host, port: address.port, login });
                    watcher.by_node_id.insert(id, link);
                    watcher.by_machine_id.insert(link, id);
                }
                Output::Call(link, args) => {
                    if let Some(&id) = watcher.by_machine_id.get(&link) {
                        self.links.call(id, &args);
                    }
                }
                Output::Close(link) => {
                    if let Some(id) = watcher.by_machine_id.remove(&link) {
                        watcher.by_node_id.remove(&id);
                        self.links.close(id);
                    }
                }
                Output::Event(channel, text) => {
                    tracing::info!("{channel} {}", text.replace(char::is_control, " "));
                    self.pubsub.publish(self.sessions, Reach::All, Kind::Channel, channel.as_bytes(), text.as_bytes());
                }
            }
        }
    }
}

impl Node {
    /// On the steady clock.
    #[inline]
    pub(crate) fn sentinel_deadline(&self) -> Option<Millis> {
        self.sentinel.as_ref().map(|watcher| watcher.machine.next_deadline())
    }

    /// As INFO and HELLO give it.
    pub(crate) fn mode(&self) -> &'static str {
        if self.sentinel.is_some() {
            "sentinel"
        } else if self.config.cluster_enabled {
            "cluster"
        } else {
            "standalone"
        }
    }
}
