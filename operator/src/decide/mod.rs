//! A pure function from the spec and one pass's observations to the next steps, and to how the instance stands.
//!
//! It keeps no state of its own: every step is safe to repeat, and what a step did is read back from the cluster, so
//! the operator may die after any write.

mod authority;
mod autoscalers;
mod budget;
mod children;
mod claim_template;
pub mod claims;
mod cluster;
pub mod databases;
mod drift;
mod election;
mod exposure;
mod health;
mod helpers;
mod lease;
mod plan;
mod preflight;
mod proxies;
mod rebalance;
pub mod reload;
mod replacement;
mod restart;
mod revision_label;
mod roles;
mod rollout;
mod room;
mod roster;
mod scale;
mod secrets;
mod sentinels;
mod shard;
mod shrink;
pub mod spread;
pub mod stand_in;
mod standing;
pub mod status;
pub mod switchover;
#[cfg(test)]
mod tests;
mod upgrade;
mod volume;

use k8s_openapi::jiff::Timestamp;

use authority::Lead;
pub use health::{containers_ready, is_ready};
pub use plan::{Action, Cause, Fallback, Object, Plan, Progress};
use shard::{Run, Shard, Turn};

use crate::access::Wanted;
use crate::api::{Authority, ClusterStatus, ShardStatus, SwitchoverStatus};
use crate::build::Template;
use crate::layout::Layout;
use crate::member::Orders;
use crate::names::{Identity, PAUSED};
use crate::observed::Observed;
use crate::password::Password;
use crate::validate::{Invalid, ValidSpec};
use crate::volumes::Volumes;

pub struct Pass<'a> {
    pub id: &'a Identity,
    pub templates: Result<&'a Templates, &'a Invalid>,
    pub wanted: Result<&'a Wanted, &'a String>,
    /// The API server has checked these two, so they hold even when the rest of the spec is invalid.
    pub storage: Option<&'a Volumes>,
    pub layout: &'a Layout,
    pub records: &'a [ShardStatus],
    pub cluster: Option<&'a ClusterStatus>,
    /// The annotation `FORCE_ELECTION`.
    pub force_election: Option<&'a str>,
    pub is_paused: bool,
    pub switchover: Option<&'a SwitchoverStatus>,
    /// Its servers are to start closed, for a restore or an import.
    pub awaits_data: bool,
    pub is_backing_up: bool,
    pub seen: &'a Observed,
    /// New secrets are derived from it: at a rotation, or if there are none and nothing runs on earlier ones.
    pub fresh_password: &'a Password,
    pub now: Timestamp,
}

pub struct Templates {
    /// One for each shard that was observed.
    pub members: Vec<Template>,
    pub sentinel: Template,
    pub proxy: Template,
}

impl Templates {
    pub fn new(id: &Identity, spec: &ValidSpec, shards: usize, default_image: &str) -> Self {
        Self {
            members: (0..shards).map(|index| Template::member(id, &id.shard(index), spec, default_image)).collect(),
            sentinel: Template::sentinel(id, spec, default_image),
            proxy: Template::proxy(id, spec, default_image),
        }
    }
}

/// A pause is as if the API server refused every write but those of a failover, which each procedure is ready for.
pub fn decide(pass: &Pass) -> Plan {
    let mut plan = plan(pass);
    if pass.is_paused {
        plan.actions.retain(Action::keeps_safe);
        plan.progress = paused();
    }
    plan
}

fn paused() -> Progress {
    Progress::waiting("Paused", format!("the annotation {PAUSED} stops all changes; failover goes on"))
}

fn plan(pass: &Pass) -> Plan {
    let count = if pass.layout.is_cluster() { cluster::count(pass) } else { 1 };
    let mut shards: Vec<_> = (0..count).map(|index| Shard::new(pass, index)).collect();
    let authority = pass.layout.is_cluster().then(|| roster::authority(pass, &shards));
    shards.iter_mut().for_each(|shard| shard.by_cluster = authority.is_some_and(|it| it != Authority::Operator));
    let (first, password) = (&shards[0], secrets::generated(pass));
    let mut actions = Vec::new();
    let obstacle = children::obstacle(pass, &shards, password.is_some()).or_else(|| {
        let template = pass.templates.ok().filter(|_| !pass.is_paused)?.members.first()?;
        shrink::obstacle(&shards, template, &mut actions)
            .or_else(|| databases::obstacle(&shards, template, &mut actions))
    });
    let templates = match (pass.templates, obstacle) {
        _ if pass.is_paused => Err(paused()),
        (Ok(templates), None) => Ok(templates),
        (Ok(_), Some(obstacle)) => Err(obstacle),
        (Err(invalid), _) => Err(Progress::stalled("InvalidSpec", invalid.to_string())),
    };

    // A new instance takes none of its names until it can have them all; one that exists is healed regardless.
    let established = shards.iter().any(|shard| shard.seen.set.ours().is_some() || shard.seen.pods().next().is_some());
    if !established && let Err(progress) = templates {
        preflight::end(pass, &mut actions);
        return Plan {
            records: pass.records.into(),
            cluster: pass.cluster.copied(),
            shard_orders: Vec::new(),
            sentinel_orders: Orders::default(),
            proxy_orders: Orders::default(),
            actions,
            progress,
            service: Err(standing::not_serving()),
            durability: volume::durability(first, 0),
            is_timed: false,
            password,
        };
    }

    let leads: Vec<_> = shards.iter().map(|shard| authority::steer(shard, &mut actions)).collect();
    let access = secrets::keep(first, password.as_ref(), &mut actions);
    children::heal(first, &leads[0], &mut actions);
    let mut runs = advance_in_turn(pass, &shards, leads, &templates, &mut actions);
    let (templates, sentinel) = (templates.clone().ok(), templates.ok().map(|it| &it.sentinel));
    let watch = sentinels::advance(first, &runs[0].lead, &runs[0].course, sentinel, &mut actions);
    let are_settled = runs.iter().take(pass.layout.shards).all(|run| run.course.is_settled());
    let cluster = authority.map(|authority| cluster::advance(pass, &mut runs, authority, are_settled, &mut actions));

    let proxy = templates.filter(|_| runs[0].course.accepted).map(|it| &it.proxy);
    let proxies = proxies::advance(pass, proxy, are_settled, &mut actions);
    let reloading = reload::advance(pass.seen, &runs, templates, proxy, &mut actions);
    actions.extend(pass.seen.groups().flat_map(revision_label::updates));

    let of_cluster = cluster.as_ref().and_then(|it| it.trouble.clone());
    let others = Progress::worst([standing::long_script(pass), of_cluster, proxies, reloading, access.trouble]);
    let progress = progress(pass, &runs, watch.trouble, others);
    let service = standing::service(pass, &runs);
    let durabilities = runs.iter().map(|run| volume::durability(run.shard, run.lead.master.unwrap_or(0)));
    let durability = durabilities.min_by_key(Result::is_ok).unwrap_or_else(|| volume::durability(first, 0));
    runs.iter_mut().for_each(|run| run.lead.resize(run.course.size, watch.count));

    let groups: Vec<_> = runs.iter().map(|run| (&run.shard.names, run.shard.seen)).collect();
    let addresses: Vec<_> = lease::locate(&groups).into_iter().collect();
    let briefing: Vec<_> = addresses.iter().cloned().chain(cluster.iter().flat_map(|it| it.briefing.clone())).collect();
    let orders = |index| match runs.get(index) {
        Some(Run { shard, lead, .. }) => lease::orders(shard, lead, briefing.clone()),
        None => Orders { briefing: briefing.clone(), ..Orders::default() },
    };
    Plan {
        records: runs.iter().filter_map(|run| Some(run.lead.record.as_ref()?.write(&run.shard.names))).collect(),
        cluster: cluster.map(|cluster| cluster.record),
        shard_orders: (0..pass.seen.shards.len()).map(orders).collect(),
        sentinel_orders: watch.orders,
        proxy_orders: Orders { briefing: addresses, ..Orders::default() },
        actions,
        progress,
        service,
        durability,
        is_timed: access.is_timed,
        password,
    }
}

/// A shard restarts its pods once those before it are settled, and never if it is to be removed.
fn advance_in_turn<'a>(
    pass: &Pass,
    shards: &'a [Shard<'a>],
    leads: Vec<Lead>,
    templates: &Result<&Templates, Progress>,
    actions: &mut Vec<Action>,
) -> Vec<Run<'a>> {
    let mut turn = Turn { is_proven: false, may_restart: !rebalance::is_moving(pass) };
    let advance = |(shard, lead): (&'a Shard<'a>, Lead)| {
        turn.may_restart &= shard.index < pass.layout.shards;
        let course = shard.advance(&lead, templates.clone().map(|it| &it.members[shard.index]), turn, actions);
        turn.is_proven |= shard.index == 0 && course.accepted;
        turn.may_restart &= course.is_settled();
        Run { shard, lead, course }
    };
    shards.iter().zip(leads).map(advance).collect()
}

/// The shards that stay speak in their order, so a change is reported where it has got to.
fn progress(pass: &Pass, runs: &[Run], sentinels: Option<Progress>, others: Option<Progress>) -> Progress {
    let staying = || runs.iter().take(pass.layout.shards);
    let shards = staying().map(|run| {
        run.course.rollout.clone().or_else(|| Progress::worst([run.course.trouble.clone(), sentinels.clone()]))
    });
    let (steady, unsettled): (Vec<_>, Vec<_>) = shards.chain([others]).flatten().partition(Progress::is_steady);
    let unsettled = Progress::worst(unsettled.into_iter().map(Some));
    let found = unsettled.or_else(|| Progress::worst(staying().map(|run| volume::growth(run.shard))));
    found.or(steady.into_iter().next()).unwrap_or_else(|| standing::steady(runs[0].shard, &runs[0].lead))
}
