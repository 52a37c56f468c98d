//! Watching as Redis's Sentinel does: pings and INFO to judge servers, and hellos through them to find its peers.

mod failover;
mod hello;
mod info;
mod vote;

pub use failover::{Failover, Move, Step};
pub use hello::{HELLO_CHANNEL, Hello};
use redoubt_base::Millis;
use redoubt_resp::Frame;

use crate::{
    config::Settings,
    group::{Group, MASTER, Who},
    instance::{Role, Server},
    link::{Ask, Asked, Link, Login},
    local::Local,
    terms::{Address, LONG_AGO},
};

/// How often replicas are asked for INFO while their master is in trouble, and while this sentinel moves them.
const WARY_INFO_PERIOD: Millis = 1000;
const BUSY_INFO_PERIOD: Millis = 100;
/// The least time that connecting may take.
const MIN_DIAL_TIMEOUT: Millis = 2000;

pub struct Classic {
    pub failover: Option<Failover>,
    /// It starts no failover before this, having just tried one or voted for another's.
    calm_until: Millis,
}

impl Default for Classic {
    fn default() -> Self {
        Self { failover: None, calm_until: LONG_AGO }
    }
}

/// Calls a command under the name that the servers know it by.
fn call(link: &mut Link, settings: &Settings, local: &mut Local, ask: Ask, command: &str, args: &[&str]) {
    let args = args.iter().map(|arg| arg.as_bytes());
    link.call(local, ask, &[settings.command(command)].into_iter().chain(args).collect::<Vec<_>>());
}

impl Group {
    fn call(&mut self, local: &mut Local, who: Who, ask: Ask, command: &str, args: &[&str]) {
        match who {
            Who::Server(index) => {
                call(&mut self.servers[index].contact.link, &self.settings, local, ask, command, args)
            }
            Who::Peer(index) => self.peers[index].contact.link.call(local, ask, &[&[command], args].concat()),
        }
    }

    /// The server that goes by this address, or resolves to it.
    fn find(&self, address: &Address) -> Option<usize> {
        self.position(address).or_else(|| self.servers.iter().position(|server| server.contact.is_at(address)))
    }

    /// A refused login does not end the link, because a server with no password refuses one too.
    fn dial(&mut self, local: &mut Local, who: Who, purpose: &str) {
        let (auth, client, user, password) = match who {
            Who::Server(_) => {
                let settings = &self.settings;
                (settings.command("AUTH"), settings.command("CLIENT"), &settings.user[..], &settings.password)
            }
            Who::Peer(_) if local.globals.password.is_empty() => {
                (&b"AUTH"[..], &b"CLIENT"[..], &b""[..], &local.surroundings.password)
            }
            Who::Peer(_) => (&b"AUTH"[..], &b"CLIENT"[..], &local.globals.user[..], &local.globals.password),
        };
        let login = [auth, user, password].into_iter().filter(|word| !word.is_empty()).map(<[u8]>::to_vec);
        let login = (!password.is_empty()).then(|| login.collect::<Vec<_>>());
        let name = vec![client.into(), "SETNAME".into(), format!("sentinel-{:.8}-{purpose}", local.id).into()];
        let (id, address) = (self.id, self.contact(who).address.clone());
        let link = match who {
            Who::Server(index) if purpose == "pubsub" => &mut self.servers[index].news,
            _ => &mut self.contact_mut(who).link,
        };
        link.dial(local, id, &address, Login::None);
        login.into_iter().chain([name]).for_each(|args| link.call(local, Ask::Order, &args));
    }
}

impl Classic {
    /// Returns how long it may rest.
    pub fn run(&mut self, group: &mut Group, local: &mut Local) -> Millis {
        group.everyone().for_each(|who| tend_link(group, local, who));
        if local.tilt_since.is_none() {
            group.everyone().for_each(|who| group.set_down(local, who, is_down(group, local, who)));
            group.weigh_opinions(local, 5 * local.timing.ask);
            self.advance_failover(group, local);
            self.ask_peers(group, local);
        }
        for index in 0..group.servers.len() {
            tend_news(group, local, index);
            self.ask_for_info(group, local, index);
        }
        group.everyone().for_each(|who| self.greet(group, local, who));
        if self.failover.is_some() || group.agreed_down_since.is_some() { 20 } else { 100 }
    }

    fn ask_for_info(&self, group: &mut Group, local: &mut Local, index: usize) {
        let server = &group.servers[index];
        let period = match &self.failover {
            Some(failover) if failover.step > Step::Selection => BUSY_INFO_PERIOD,
            _ if index > 0 && (group.master().contact.is_down() || !server.report.is_linked) => WARY_INFO_PERIOD,
            _ => local.timing.info,
        };
        if server.contact.link.is_free_for(Ask::Info) && local.now - server.info_asked >= period.min(local.timing.info)
        {
            group.servers[index].info_asked = local.now;
            group.call(local, Who::Server(index), Ask::Info, "INFO", &[]);
        }
    }

    /// A server under a name may turn out to be one that is known by its IP address.
    pub fn connected(&mut self, group: &mut Group, local: &mut Local, index: usize) {
        group.servers[index].info_asked = LONG_AGO;
        let end =
            |server: &Server| (server.contact.link.is_open, server.contact.ip.clone(), server.contact.address.port);
        let twin = (0..group.servers.len())
            .find(|other| *other != index && end(&group.servers[*other]) == end(&group.servers[index]));
        if let Some(twin) = twin {
            group.servers.remove(twin.max(index)).hang_up(local);
            local.changed();
        }
    }

    pub fn handle_reply(&mut self, group: &mut Group, local: &mut Local, who: Who, asked: Asked, reply: &Frame) {
        match (asked.ask, who) {
            (Ask::Ping, _) => handle_pong(group, local, who, reply),
            (Ask::Info, Who::Server(index)) => self.handle_info(group, local, index, reply),
            (Ask::Opinion, Who::Peer(index)) => vote::handle_opinion(&mut group.peers[index], local.now, reply),
            (Ask::HandOver, MASTER) => self.handle_hand_over(group, local, reply),
            _ => {}
        }
    }

    /// Takes another server as the master.
    fn switch(&mut self, group: &mut Group, local: &mut Local, address: &Address) {
        *self = Self::default();
        group.vote.leader = None;
        group.switch_master(local, group.find(address), address);
        for server in &mut group.servers {
            (server.moving, server.listed_as, server.loading_since_reboot) = (None, None, None);
            (server.report.role_since, server.report.master_since) = (local.now, local.now);
            server.info_asked = LONG_AGO;
        }
    }

    /// Forgets the replicas, the other sentinels and any failover.
    pub fn reset(&mut self, group: &mut Group, local: &mut Local) {
        *self = Self::default();
        group.hang_up(local);
        group.servers = vec![Server::new(group.master().contact.address.clone(), Role::Master, local.now)];
        group.peers.clear();
        (group.vote.leader, group.agreed_down_since) = (None, None);
        local.changed();
    }
}

fn tend_link(group: &mut Group, local: &mut Local, who: Who) {
    let (down_after, now) = (group.settings.down_after, local.now);
    let (period, contact) = (local.timing.ping.min(down_after), group.contact_mut(who));
    let link = &mut contact.link;
    let is_stuck = match link.is_open {
        true => link.stalled_for(now) > down_after / 2 && now - link.dialled > local.timing.min_link_age,
        false => link.stalled_for(now) > (down_after / 2).clamp(MIN_DIAL_TIMEOUT, 10 * MIN_DIAL_TIMEOUT),
    };
    if is_stuck {
        link.close(local);
    }
    // Sooner than `down_after`, so that a link that was merely dropped is back before it counts.
    if link.may_dial(now, period / 2) {
        contact.unanswered_since.get_or_insert(now);
        group.dial(local, who, "cmd");
    } else if link.is_free_for(Ask::Ping) && now - contact.pinged >= period {
        contact.note_ping(now);
        group.call(local, who, Ask::Ping, "PING", &[]);
    }
}

fn tend_news(group: &mut Group, local: &mut Local, index: usize) {
    let (server, timing) = (&mut group.servers[index], &local.timing);
    // Its own hellos come back on it, so it is never quiet for long.
    if local.now - server.news.heard > 3 * timing.publish && local.now - server.news.dialled > timing.min_link_age {
        server.news.close(local);
    }
    if server.contact.link.is_open && server.news.may_dial(local.now, local.timing.ping) {
        group.dial(local, Who::Server(index), "pubsub");
        call(&mut group.servers[index].news, &group.settings, local, Ask::Order, "SUBSCRIBE", &[HELLO_CHANNEL]);
    }
}

fn is_down(group: &Group, local: &Local, who: Who) -> bool {
    let (settings, master, now) = (&group.settings, group.master(), local.now);
    let is_silent = group.contact(who).unanswered_since.is_some_and(|since| now - since > settings.down_after);
    let has_stepped_down = master.report.role != Role::Master
        && now - master.report.role_since > settings.down_after + 2 * local.timing.info;
    let is_slow_to_load = settings.reboot_down_after > 0
        && master.loading_since_reboot.is_some_and(|since| now - since > settings.reboot_down_after);
    is_silent || (who == MASTER && (has_stepped_down || is_slow_to_load))
}

fn handle_pong(group: &mut Group, local: &mut Local, who: Who, reply: &Frame) {
    let (Frame::Simple(text) | Frame::Error(text)) = reply else { return };
    let is_alive = ["PONG", "LOADING", "MASTERDOWN"].iter().any(|word| text.starts_with(word.as_bytes()));
    group.contact_mut(who).note_reply(local.now, is_alive);
    let Who::Server(index) = who else { return };
    let server = &mut group.servers[index];
    server.loading_since_reboot.take_if(|_| text.starts_with(b"PONG"));
    if text.starts_with(b"BUSY") && server.contact.is_down() && !std::mem::replace(&mut server.has_killed_script, true)
    {
        group.call(local, who, Ask::Order, "SCRIPT", &["KILL"]);
    }
}
