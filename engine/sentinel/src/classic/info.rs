//! Reading a server's INFO, and setting right a replica that does not follow the master.

use redoubt_base::Millis;
use redoubt_resp::Frame;

use super::Classic;
use crate::{
    group::{Group, Who},
    instance::Role,
    link::Ask,
    local::Local,
    terms::{self, Address, LONG_AGO, MAX_PERIOD, lossy, number},
};

pub fn value<'a>(info: &'a str, name: &str) -> &'a [u8] {
    info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap_or_default().as_bytes()
}

/// Reads the lines such as `slave0:ip=10.0.0.1,port=6379,state=online`.
fn replicas(info: &str) -> impl Iterator<Item = Address> {
    info.lines().filter_map(|line| {
        let (index, fields) = line.strip_prefix("slave")?.split_once(':')?;
        let field = |name| fields.split(',').find_map(|field| field.strip_prefix(name)).map(str::as_bytes);
        index.parse::<u32>().ok().and(Address::new(field("ip=")?, field("port=")?).ok())
    })
}

impl Classic {
    pub(super) fn handle_info(&mut self, group: &mut Group, local: &mut Local, index: usize, reply: &Frame) {
        let Some(info) = reply.text().map(lossy) else { return };
        let role = match value(&info, "role") {
            b"master" => Role::Master,
            b"slave" => Role::Replica,
            _ => return,
        };
        note_process(group, local, index, &info);
        note_role(group, local, index, role, &info);
        if index == 0 {
            note_replicas(group, local, &info);
        }
        group.servers[index].info = Some(info);
        if local.tilt_since.is_none() && index > 0 && self.failover.is_none() {
            correct(group, local, index);
        }
    }
}

fn note_process(group: &mut Group, local: &mut Local, index: usize, info: &str) {
    let (Some(run_id), server) = (terms::id(value(info, "run_id")), &mut group.servers[index]) else { return };
    let earlier = std::mem::replace(&mut server.contact.run_id, run_id);
    if !earlier.is_empty() && earlier != server.contact.run_id {
        (server.loading_since_reboot, server.contact.pinged) = (Some(local.now), LONG_AGO);
        group.event(local, "+reboot", Who::Server(index));
    }
}

fn note_role(group: &mut Group, local: &mut Local, index: usize, role: Role, info: &str) {
    let (report, now) = (&mut group.servers[index].report, local.now);
    report.at = Some(now);
    let seconds = number(value(info, "master_link_down_since_seconds"), -1, MAX_PERIOD / 1000);
    report.unlinked_millis = seconds.unwrap_or(0) * 1000;
    report.is_linked = value(info, "master_link_status") == b"up";
    if role == Role::Replica {
        let master = Address::new(value(info, "master_host"), value(info, "master_port")).ok();
        if master != report.master {
            (report.master, report.master_since) = (master, now);
        }
        let count = |name| number(value(info, name), 0, i64::MAX);
        report.priority = count("slave_priority").unwrap_or(report.priority);
        report.offset = count("slave_repl_offset").unwrap_or(report.offset);
        report.is_announced = count("replica_announced") != Some(0);
    }
    if std::mem::replace(&mut report.role, role) != role {
        (report.role_since, report.master_since) = (now, now);
        let channel = if (index == 0) == (role == Role::Master) { "+role-change" } else { "-role-change" };
        group.event_with(
            local,
            channel,
            Who::Server(index),
            format_args!("new reported role is {}", role.redis_name()),
        );
    }
}

fn note_replicas(group: &mut Group, local: &mut Local, info: &str) {
    group.servers.iter_mut().for_each(|server| server.listed_as = None);
    for address in replicas(info) {
        let Ok(address) = local.globals.admit(address) else { continue };
        if let Some(index) = group.find(&address).or_else(|| group.add_replica(local, address.clone())) {
            group.servers[index].listed_as = Some(address.host);
        }
    }
}

/// It waits first, since the server may be right and this sentinel yet to hear of a failover.
fn correct(group: &mut Group, local: &mut Local, index: usize) {
    let (master, server, now) = (group.master(), &group.servers[index], local.now);
    let is_master_sound = master.report.role == Role::Master
        && !master.contact.is_down()
        && master.report.at.is_some_and(|at| now - at < 2 * local.timing.info);
    let report = &server.report;
    let follows = report.master.as_ref().is_some_and(|address| master.contact.is_at(address))
        || (report.is_linked && server.listed_as.is_some());
    let (channel, since, patience): (_, _, Millis) = match report.role {
        Role::Master => ("+convert-to-slave", report.role_since, 4 * local.timing.publish),
        _ if !follows => ("+fix-slave-config", report.master_since, group.settings.failover_timeout),
        _ => return,
    };
    if is_master_sound && !server.contact.is_down() && now - since.max(server.contact.last_change) > patience {
        order(group, local, index, Some(0));
        group.event(local, channel, Who::Server(index));
    }
}

/// Has a server follow another or none, remember that, and send its clients to ask a sentinel again.
pub fn order(group: &mut Group, local: &mut Local, index: usize, master: Option<usize>) {
    let [host, port] = match master.map(|master| &group.servers[master].contact) {
        Some(master) => [master.host(local).into(), master.address.port.to_string()],
        None => ["NO", "ONE"].map(String::from),
    };
    let calls: [(_, &[&str]); 6] = [
        ("MULTI", &[]),
        ("SLAVEOF", &[&host, &port]),
        ("CONFIG", &["REWRITE"]),
        ("CLIENT", &["KILL", "TYPE", "normal"]),
        ("CLIENT", &["KILL", "TYPE", "pubsub"]),
        ("EXEC", &[]),
    ];
    calls.into_iter().for_each(|(command, args)| group.call(local, Who::Server(index), Ask::Order, command, args));
}
