//! The descriptions that clients read, with Redis's fields in Redis's order.

use redoubt_base::Millis;
use redoubt_resp::Reply;

use crate::{
    Sentinel,
    classic::{Failover, Move},
    group::{MASTER, Who},
    instance::{Role, Server},
    local::Local,
    managed::Managed,
    watch::{Watch, Way},
};

#[derive(Default)]
struct Fields(Vec<(&'static str, String)>);

impl Fields {
    fn add(&mut self, name: &'static str, value: impl ToString) {
        self.0.push((name, value.to_string()));
    }
}

pub fn write_pairs(reply: &mut Reply, pairs: &[(&str, impl AsRef<[u8]>)]) {
    reply.map(pairs.len());
    pairs.iter().for_each(|(name, value)| reply.field(name).bulk(value));
}

impl Watch {
    fn failover(&self) -> Option<&Failover> {
        if let Way::Classic(classic) = &self.way { classic.failover.as_ref() } else { None }
    }

    /// Clients pass over what has `s_down`, so a member that is of no use to them has it at once.
    fn is_useless(&self, who: Who) -> bool {
        match (&self.way, who) {
            (Way::Managed(_), MASTER) => !Managed::has_master(&self.group),
            (Way::Managed(_), Who::Server(index)) => self.group.servers[index].status.as_ref().is_some_and(|status| {
                status.role != Role::Replica || !(status.is_synced || status.is_warm) || status.is_loading
            }),
            _ => false,
        }
    }

    fn flags(&self, who: Who) -> String {
        let (group, failover, is_master) = (&self.group, self.failover(), who == MASTER);
        let (server, peer) = match who {
            Who::Server(index) => (Some(&group.servers[index]), None),
            Who::Peer(index) => (None, Some(&group.peers[index])),
        };
        let (contact, moving) = (group.contact(who), server.and_then(|server| server.moving));
        let is_failing_over = failover.is_some() || matches!(&self.way, Way::Managed(way) if way.is_failing_over());
        let flags = [
            ("s_down", contact.is_down() || self.is_useless(who)),
            ("o_down", is_master && group.agreed_down_since.is_some()),
            ("master", is_master),
            ("slave", !is_master && server.is_some()),
            ("sentinel", peer.is_some()),
            ("disconnected", !contact.link.is_open),
            ("master_down", peer.is_some_and(|peer| peer.found_down.is_some())),
            ("failover_in_progress", is_master && is_failing_over),
            ("promoted", failover.is_some_and(|failover| failover.chosen.as_ref() == Some(&contact.address))),
            ("reconf_sent", matches!(moving, Some(Move::Ordered(_)))),
            ("reconf_inprog", moving == Some(Move::Syncing)),
            ("reconf_done", moving == Some(Move::Done)),
            ("force_failover", is_master && failover.is_some_and(|failover| failover.is_requested)),
            ("script_kill_sent", server.is_some_and(|server| server.has_killed_script)),
        ];
        flags.into_iter().filter_map(|(name, holds)| holds.then_some(name)).collect::<Vec<_>>().join(",")
    }

    pub(crate) fn describe(&self, who: Who, local: &Local, reply: &mut Reply) {
        let (group, contact, mut fields) = (&self.group, self.group.contact(who), Fields::default());
        let ago = |at: Millis| local.now - at;
        fields.add("name", group.name_of(who, local));
        fields.add("ip", contact.host(local));
        fields.add("port", contact.address.port);
        fields.add("runid", &contact.run_id);
        fields.add("flags", self.flags(who));
        fields.add("link-pending-commands", contact.link.pending_calls());
        fields.add("link-refcount", 1);
        if let Some(failover) = self.failover().filter(|_| who == MASTER) {
            fields.add("failover-state", failover.step.redis_name());
        }
        fields.add("last-ping-sent", contact.unanswered_since.map_or(0, ago));
        fields.add("last-ok-ping-reply", ago(contact.last_good_reply));
        fields.add("last-ping-reply", ago(contact.last_reply));
        contact.down_since.inspect(|since| fields.add("s-down-time", ago(*since)));
        group.agreed_down_since.filter(|_| who == MASTER).inspect(|since| fields.add("o-down-time", ago(*since)));
        fields.add("down-after-milliseconds", group.settings.down_after);
        match who {
            Who::Server(index) => {
                let report = &group.servers[index].report;
                fields.add("info-refresh", report.at.map_or(0, ago));
                fields.add("role-reported", report.role.redis_name());
                fields.add("role-reported-time", ago(report.role_since));
                match index {
                    0 => self.describe_master(local, &mut fields),
                    _ => describe_replica(&group.servers[index], &mut fields),
                }
            }
            Who::Peer(index) => {
                let peer = &group.peers[index];
                fields.add("last-hello-message", ago(peer.last_hello));
                fields.add("voted-leader", peer.vote.leader.as_deref().unwrap_or("?"));
                fields.add("voted-leader-epoch", peer.vote.term);
            }
        }
        write_pairs(reply, &fields.0);
    }

    fn describe_master(&self, local: &Local, fields: &mut Fields) {
        let group = &self.group;
        fields.add("config-epoch", group.epoch.term);
        fields.add("num-slaves", group.servers.len() - 1);
        fields.add("num-other-sentinels", group.peers.len());
        fields.add("quorum", group.settings.quorum);
        fields.add("failover-timeout", group.settings.failover_timeout);
        fields.add("parallel-syncs", group.settings.parallel_syncs);
        if let Way::Managed(managed) = &self.way {
            fields.add("member-epoch", group.epoch);
            let is_granting = managed.may_grant(group, local) && group.master().is_usable();
            fields.add("granting", u8::from(is_granting));
            fields.add("waiting-for", managed.waiting_for(local));
        }
    }
}

fn describe_replica(Server { report, .. }: &Server, fields: &mut Fields) {
    fields.add("master-link-down-time", report.unlinked_millis);
    fields.add("master-link-status", if report.is_linked { "ok" } else { "err" });
    fields.add("master-host", report.master.as_ref().map_or("?", |master| &master.host));
    fields.add("master-port", report.master.as_ref().map_or(0, |master| master.port));
    fields.add("slave-priority", report.priority);
    fields.add("slave-repl-offset", report.offset);
    fields.add("replica-announced", u8::from(report.is_announced));
}

/// How things stand with one master.
pub struct Health<'a> {
    pub name: &'a str,
    pub address: String,
    pub usable_replicas: usize,
    /// This one is among them.
    pub usable_sentinels: usize,
    pub can_fail_over: bool,
}

impl Sentinel {
    pub fn health(&self) -> impl Iterator<Item = Health<'_>> {
        self.watches.iter().map(|watch| {
            let (group, master) = (&watch.group, &watch.group.master().contact);
            let is_usable = |index: &usize| group.servers[*index].is_usable() && !watch.is_useless(Who::Server(*index));
            Health {
                name: &group.name,
                address: format!("{}:{}", master.host(&self.local), master.address.port),
                usable_replicas: (1..group.servers.len()).filter(is_usable).count(),
                usable_sentinels: group.usable_sentinels(),
                can_fail_over: group.usable_sentinels() >= group.majority().max(group.settings.quorum),
            }
        })
    }

    /// The fields of INFO's section.
    pub fn info(&self) -> Vec<(String, String)> {
        let (local, mut fields) = (&self.local, Fields::default());
        fields.add("sentinel_masters", self.watches.len());
        fields.add("sentinel_tilt", u8::from(local.tilt_since.is_some()));
        fields.add("sentinel_tilt_since_seconds", local.tilt_since.map_or(-1, |since| (local.now - since) / 1000));
        ["sentinel_running_scripts", "sentinel_scripts_queue_length", "sentinel_simulate_failure_flags"]
            .into_iter()
            .for_each(|name| fields.add(name, 0));
        let masters = self.watches.iter().enumerate().map(|(index, watch)| {
            let (group, master) = (&watch.group, &watch.group.master().contact);
            let status = match group.agreed_down_since {
                Some(_) => "odown",
                None if master.is_down() || watch.is_useless(MASTER) => "sdown",
                None => "ok",
            };
            let (name, host, port) = (&group.name, master.host(local), master.address.port);
            let (replicas, sentinels) = (group.servers.len() - 1, group.peers.len() + 1);
            let text =
                format!("name={name},status={status},address={host}:{port},slaves={replicas},sentinels={sentinels}");
            (format!("master{index}"), text)
        });
        fields.0.into_iter().map(|(name, value)| (name.into(), value)).chain(masters).collect()
    }

    pub fn master_names(&self) -> impl ExactSizeIterator<Item = &String> {
        self.watches.iter().map(|watch| &watch.group.name)
    }
}
