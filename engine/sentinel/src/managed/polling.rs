//! Keeping proven links to the members and the other sentinels, and asking them how things stand.

use redoubt_base::Millis;
use redoubt_resp::Frame;

use super::{EAGER_POLL_PERIOD, Status, grace, poll_period};
use crate::{
    group::{Group, Who},
    instance::Server,
    link::{Ask, Link, Login},
    local::Local,
};

const MEMBER_CHANNEL: &str = "__redoubt__:member";
/// The least time that a link gets to connect or to answer before it is dialled again, in milliseconds.
const MIN_PATIENCE: Millis = 1000;
/// How often a subscription is tested.
const NEWS_PING_PERIOD: Millis = 5000;

pub fn member_login(group: &Group) -> Login {
    Login::Proven { user: group.settings.user.clone(), password: group.settings.password.clone() }
}

pub fn patience(group: &Group) -> Millis {
    (group.settings.down_after / 2).max(MIN_PATIENCE)
}

fn name_link(link: &mut Link, local: &mut Local, purpose: &str) {
    link.call(local, Ask::Order, &["CLIENT", "SETNAME", &format!("sentinel-{:.8}-{purpose}", local.id)]);
}

pub fn poll(group: &mut Group, local: &mut Local, is_in_doubt: bool) {
    let (id, now, pause) = (group.id, local.now, poll_period(group));
    let patience = patience(group);
    for who in group.everyone() {
        if group.contact(who).link.stalled_for(now) > patience {
            match who {
                Who::Server(index) => group.servers[index].hang_up(local),
                Who::Peer(index) => group.peers[index].contact.link.close(local),
            }
        }
        if group.contact(who).link.may_dial(now, pause) {
            let login = match who {
                Who::Server(_) => member_login(group),
                Who::Peer(_) => {
                    Login::Proven { user: local.globals.user.clone(), password: local.globals.password.clone() }
                }
            };
            let contact = group.contact_mut(who);
            contact.unanswered_since.get_or_insert(now);
            contact.link.dial(local, id, &contact.address, login);
            name_link(&mut contact.link, local, "cmd");
        }
    }
    for index in 0..group.servers.len() {
        let contact = &mut group.servers[index].contact;
        if contact.link.is_free_for(Ask::Status) && now - contact.pinged >= pause {
            contact.note_ping(now);
            contact.link.call(local, Ask::Status, &["MEMBER", "STATUS"]);
        }
        tend_news(group, local, index, patience);
    }
    let period = if is_in_doubt { pause.min(EAGER_POLL_PERIOD) } else { pause };
    for contact in group.peers.iter_mut().map(|peer| &mut peer.contact) {
        if contact.link.is_free_for(Ask::View) && now - contact.pinged >= period {
            contact.note_ping(now);
            contact.link.call(local, Ask::View, &["SENTINEL", "VIEW", &group.name]);
        }
    }
}

fn tend_news(group: &mut Group, local: &mut Local, index: usize, patience: Millis) {
    let (server, now) = (&group.servers[index], local.now);
    let login =
        (server.contact.link.is_open && server.news.may_dial(now, poll_period(group))).then(|| member_login(group));
    let Server { contact, news, .. } = &mut group.servers[index];
    if let Some(login) = login {
        news.dial(local, group.id, &contact.address, login);
        name_link(news, local, "pubsub");
        news.call(local, Ask::Order, &["SUBSCRIBE", MEMBER_CHANNEL]);
    } else if news.stalled_for(now) > patience {
        news.close(local);
    } else if news.is_free_for(Ask::Ping) && now - news.heard > NEWS_PING_PERIOD {
        news.call(local, Ask::Ping, &["PING"]);
    }
}

/// Silence counts from the last reply, as the lease does. It must also have been asked lately, in case it is this
/// sentinel that has been asleep.
pub fn is_silent(group: &Group, who: Who, now: Millis) -> bool {
    let contact = group.contact(who);
    now - contact.last_good_reply > group.settings.down_after
        && contact.unanswered_since.is_some_and(|since| now - since >= grace(group))
}

pub fn note_status(group: &mut Group, local: &mut Local, index: usize, status: Status) {
    let (Server { contact, report, .. }, now) = (&mut group.servers[index], local.now);
    contact.note_reply(now, true);
    if !status.is_managed {
        contact.complain("it does not have failover-managed on".into());
    }
    let earlier = std::mem::replace(&mut contact.run_id, status.run_id.clone());
    let has_restarted = !earlier.is_empty() && earlier != status.run_id;
    if report.role != status.role {
        (report.role, report.role_since) = (status.role, now);
    }
    (report.at, report.master, report.is_linked) = (Some(now), status.master.clone(), status.is_linked);
    report.unlinked_millis = if status.is_linked || index == 0 { 0 } else { status.quiet_millis };
    (report.priority, report.offset) = (status.priority, status.offset);
    group.servers[index].status = Some(status);
    if has_restarted {
        group.event(local, "+reboot", Who::Server(index));
    }
}

pub fn handle_refusal(server: &mut Server, local: &mut Local, reply: &Frame) {
    server.contact.note_reply(local.now, false);
    let is_busy = matches!(reply, Frame::Error(cause) if cause.starts_with(b"BUSY"));
    if is_busy && server.contact.is_down() && !std::mem::replace(&mut server.has_killed_script, true) {
        server.contact.link.call(local, Ask::Order, &["SCRIPT", "KILL"]);
    }
}
