//! One watched master: takes what happens on its links to the way in which it is watched.

use redoubt_base::Millis;
use redoubt_resp::Frame;

use crate::{
    classic::Classic,
    config::WatchConfig,
    group::{Group, MASTER, Who},
    instance::{Peer, Role, Server, Vote},
    link::{Ask, Link, LinkEvent, LinkId},
    local::Local,
    managed::Managed,
    terms::{LONG_AGO, lossy},
};

pub enum Way {
    Classic(Classic),
    Managed(Box<Managed>),
}

pub struct Watch {
    pub group: Group,
    pub way: Way,
    /// When it is next looked at.
    pub due: Millis,
}

impl Watch {
    pub fn new(id: u64, config: WatchConfig, local: &mut Local) -> Self {
        let way = match config.is_managed {
            true => Way::Managed(Box::new(Managed::new(&config, local))),
            false => Way::Classic(Classic::default()),
        };
        let replicas = config.servers.into_iter().filter(|address| *address != config.master);
        let replicas: Vec<_> = replicas.map(|address| Server::new(address, Role::Replica, local.now)).collect();
        let group = Group {
            id,
            name: config.name,
            settings: config.settings,
            servers: [Server::new(config.master, Role::Master, local.now)].into_iter().chain(replicas).collect(),
            peers: config.sentinels.into_iter().map(|(address, id)| Peer::new(address, id, local.now)).collect(),
            epoch: config.epoch,
            vote: Vote { term: config.voted.unwrap_or(0), leader: None },
            agreed_down_since: None,
        };
        group.event_with(local, "+monitor", MASTER, format_args!("quorum {}", group.settings.quorum));
        Self { group, way, due: LONG_AGO }
    }

    pub fn run(&mut self, local: &mut Local) {
        let rest = match &mut self.way {
            Way::Classic(classic) => classic.run(&mut self.group, local),
            Way::Managed(managed) => managed.run(&mut self.group, local),
        };
        self.due = local.now + rest;
    }

    pub fn hang_up(&mut self, local: &mut Local) {
        self.group.hang_up(local);
        if let Way::Managed(managed) = &mut self.way {
            managed.drop_errand(local);
        }
    }

    /// Returns a hello that came, since that may be about another master.
    pub fn handle(&mut self, local: &mut Local, id: LinkId, event: LinkEvent) -> Option<Vec<u8>> {
        self.due = LONG_AGO;
        let group = &mut self.group;
        if let Some(who) = group.everyone().find(|who| group.contact(*who).link.is(id)) {
            self.handle_call_link(local, who, event);
        } else if let Some(server) = group.servers.iter_mut().find(|server| server.news.is(id)) {
            let is_lost = matches!(event, LinkEvent::Closed(_));
            let message = handle_news(server, local, event);
            match self.way {
                Way::Classic(_) => return message,
                Way::Managed(_) if is_lost || message.is_some() => server.contact.pinged = LONG_AGO,
                Way::Managed(_) => {}
            }
        } else if let Way::Managed(managed) = &mut self.way {
            managed.handle_errand(group, local, id, event);
        }
        None
    }

    fn handle_call_link(&mut self, local: &mut Local, who: Who, event: LinkEvent) {
        let contact = self.group.contact_mut(who);
        match event {
            LinkEvent::Opened { local_ip, remote_ip } => {
                (contact.link.is_open, contact.link.local_ip, contact.ip) = (true, local_ip, Some(remote_ip));
                contact.pinged = LONG_AGO;
                if let (Way::Classic(classic), Who::Server(index)) = (&mut self.way, who) {
                    classic.connected(&mut self.group, local, index);
                }
            }
            LinkEvent::Closed(cause) => {
                if !contact.link.is_open {
                    contact.complain(format!("cannot connect: {cause}"));
                }
                contact.link.lost();
                contact.unanswered_since.get_or_insert(local.now);
            }
            LinkEvent::Reply(reply) => {
                let Some(asked) = contact.link.answered() else { return contact.link.close(local) };
                let is_expected = matches!(asked.ask, Ask::Lease(_) | Ask::Follow | Ask::Hello);
                if let (Frame::Error(cause), false) = (&reply, is_expected) {
                    contact.complain(format!("it answered {}", lossy(cause)));
                }
                match &mut self.way {
                    Way::Classic(classic) => classic.handle_reply(&mut self.group, local, who, asked, &reply),
                    Way::Managed(managed) => managed.handle_reply(&mut self.group, local, who, asked, &reply),
                }
            }
        }
    }
}

/// Returns the message that was published, or an empty one when the subscription starts.
fn handle_news(server: &mut Server, local: &mut Local, event: LinkEvent) -> Option<Vec<u8>> {
    let news: &mut Link = &mut server.news;
    news.heard = local.now;
    match event {
        LinkEvent::Opened { .. } => news.is_open = true,
        LinkEvent::Closed(_) => news.lost(),
        LinkEvent::Reply(reply) => {
            let kind = reply.items().first().and_then(Frame::text).unwrap_or_default();
            if kind != b"message" {
                news.answered();
            }
            if let Frame::Error(cause) = &reply {
                server.contact.complain(format!("it answered {}", lossy(cause)));
            }
            let text = reply.items().get(2).and_then(Frame::text).unwrap_or_default();
            return matches!(kind, b"message" | b"subscribe").then(|| text.to_vec());
        }
    }
    None
}
