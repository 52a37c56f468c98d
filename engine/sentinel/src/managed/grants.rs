//! This sentinel's share of the master's lease.
//!
//! It never has grants out to two processes at once. Any two majorities share a sentinel, so no two masters hold a
//! lease from the sentinels at the same instant, whatever became of the votes.

use redoubt_base::Millis;
use redoubt_resp::Frame;

use super::{Managed, Status, poll_period};
use crate::{
    group::Group,
    instance::{Role, Server},
    link::Ask,
    local::Local,
    terms::{Epoch, LONG_AGO},
};

struct Token {
    text: Vec<u8>,
    received: Millis,
    /// The link that it came on, by when that was dialled. Another may lead to another process.
    link: Millis,
}

pub struct Grants {
    /// The run id of whom it last granted to. Unknown at first, when an earlier process may have granted to anyone.
    holder: Option<String>,
    /// When that grant has surely ended.
    until: Millis,
    token: Option<Token>,
    called: Millis,
}

impl Grants {
    pub fn new(now: Millis, down_after: Millis) -> Self {
        Self { holder: None, until: now + down_after, token: None, called: LONG_AGO }
    }

    pub fn note_status(&mut self, status: &Status) {
        if self.holder.as_ref() == Some(&status.run_id) && status.role != Role::Master && status.asked_at > self.called
        {
            self.until = LONG_AGO;
        }
    }

    /// Within a term a master is replaced only by its own hand, having stopped.
    pub fn note_epoch(&mut self, has_same_term: bool, old_master: &Server) {
        if has_same_term && self.holder.as_ref() == Some(&old_master.contact.run_id) {
            self.until = LONG_AGO;
        }
        self.token = None;
    }

    /// What may be left of its grant.
    pub fn remainder(&self, group: &Group, now: Millis) -> Millis {
        let is_new_shard =
            group.epoch == Epoch::default() && group.servers.iter().all(|server| server.status.is_some());
        if is_new_shard { 0 } else { (self.until - now).max(0) }
    }

    /// Whether no process but the master's can hold its grant.
    pub fn is_free(&self, group: &Group, now: Millis) -> bool {
        let is_no_master = |server: &Server| server.status.as_ref().is_some_and(|status| status.role != Role::Master);
        now >= self.until
            || match &self.holder {
                Some(holder) => *holder == group.master().contact.run_id,
                None => group.servers[1..].iter().all(is_no_master),
            }
    }

    pub fn handle_token(&mut self, group: &mut Group, now: Millis, reply: &Frame) {
        let master = &mut group.servers[0].contact;
        let text =
            if let Frame::Int(token) = reply { Some(token.to_string().into()) } else { reply.text().map(Vec::from) };
        match (text, &self.token) {
            (None, _) => {
                if let Frame::Error(cause) = reply
                    && !cause.starts_with(b"NOTMASTER")
                {
                    master.complain(format!("it refused a lease: {}", cause.escape_ascii()));
                }
                self.token = None;
            }
            (Some(text), earlier) => {
                // A first call grants nothing, so the second follows at once.
                if earlier.is_none() {
                    self.called = LONG_AGO;
                }
                self.token = Some(Token { text, received: now, link: master.link.dialled });
            }
        }
    }
}

impl Managed {
    pub fn may_grant(&self, group: &Group, local: &Local) -> bool {
        self.remembers
            && local.has_saved(self.record)
            && group.vote.term <= group.epoch.term
            && group.is_led()
            && self.grants.is_free(group, local.now)
    }

    pub(super) fn renew_lease(&mut self, group: &mut Group, local: &mut Local) {
        let (master, ask, down_after) = (&group.master().contact, Ask::Lease(group.epoch), group.settings.down_after);
        self.grants.token.take_if(|token| token.link != master.link.dialled);
        let is_due = local.now - self.grants.called >= poll_period(group) || self.grants.called < self.adopted;
        if !is_due || !master.link.is_free_for(ask) || !self.may_grant(group, local) {
            return;
        }
        let grants = &mut self.grants;
        grants.called = local.now;
        if let Some(token) = &grants.token {
            grants.holder = Some(master.run_id.clone());
            grants.until = grants.until.max(token.received + down_after);
        }
        let words =
            |words: &[&dyn ToString]| words.iter().map(|word| word.to_string().into_bytes()).collect::<Vec<_>>();
        let mut args = words(&[&"MEMBER", &"LEASE", &local.name(), &group.majority(), &group.epoch]);
        args.push(grants.token.as_ref().map_or_else(|| b"0".to_vec(), |token| token.text.clone()));
        args.push(down_after.to_string().into());
        args.extend(group.servers[1..].iter().map(|server| server.contact.address.to_string().into_bytes()));
        group.servers[0].contact.link.call(local, ask, &args);
    }
}
