//! One shard as a pass sees it, and the order in which a change reaches it: prove the template, grow, restart the
//! pods, shrink. So there are as many copies as possible while pods restart.

use k8s_openapi::api::core::v1::PodTemplateSpec;

use super::authority::Lead;
use super::{
    Action, Pass, Progress, budget, claim_template, reload, replacement, restart, rollout, scale, stand_in, standing,
    switchover, volume,
};
use crate::build::{self, AUTH_FILE, Template};
use crate::member::{Contact, MemberStatus};
use crate::names::{MANAGED, NODE_TIMEOUT, Set};
use crate::observed::{Group, Slot};
use crate::record::Record;

pub struct Shard<'a> {
    pub pass: &'a Pass<'a>,
    pub index: usize,
    pub names: Set,
    pub seen: &'a Group,
    pub recorded: Option<Record>,
    /// How many members it has now. They have the ordinals below this.
    pub size: usize,
    /// Whether its pods should be members that an authority fails over.
    pub managed: bool,
    /// Whether the StatefulSet makes them so.
    pub makes_members: bool,
    /// Whether the cluster's nodes are its authority, or may still be.
    pub by_cluster: bool,
}

/// A shard, who leads it, and what the pass has made of it.
pub struct Run<'a> {
    pub shard: &'a Shard<'a>,
    pub lead: Lead,
    pub course: Course,
}

/// What the other shards leave one free to do.
#[derive(Clone, Copy)]
pub struct Turn {
    /// The first shard has the template, which proves it for the rest.
    pub is_proven: bool,
    /// A pod that runs may be restarted.
    pub may_restart: bool,
}

/// What one pass makes of a shard.
pub struct Course {
    /// How many members it has after this pass.
    pub size: usize,
    /// The StatefulSet has the spec's template.
    pub accepted: bool,
    /// Why not all of its pods have.
    pub rollout: Option<Progress>,
    /// What else keeps it from being steady.
    pub trouble: Option<Progress>,
}

impl Course {
    pub fn is_settled(&self) -> bool {
        self.rollout.as_ref().is_none_or(Progress::is_steady) && self.trouble.is_none()
    }
}

impl<'a> Shard<'a> {
    pub fn new(pass: &'a Pass<'a>, index: usize) -> Self {
        let (names, seen) = (pass.id.shard(index), &pass.seen.shards[index]);
        let recorded = pass.records.get(index).map(|status| Record::read(&names, status));
        let makes_members = seen.set.ours().is_some_and(|set| rollout::template_has(set, MANAGED, "yes"));
        // While the operator replaces the StatefulSet, a claim beyond the record is a former member's.
        let is_replacing_set = seen.pods().any(|(_, pod)| pass.id.is_second_owner_of(&pod.metadata));
        let counts_claims = pass.storage.is_some() && !is_replacing_set;
        let has_claim = |ordinal: usize| counts_claims && seen.seats[ordinal].claim.ours().is_some();
        let taken = |ordinal: &usize| seen.seats[*ordinal].pod.ours().is_some() || has_claim(*ordinal);
        let occupied = (0..seen.seats.len()).rfind(taken).map_or(0, |last| last + 1);

        // A new shard starts with one member, so that its first election waits for no other. Whatever an earlier one
        // left may hold the newest data, and takes part.
        let remembered = recorded.as_ref().map_or(0, |record| record.members);
        let size = match seen.set.ours() {
            Some(_) if makes_members => seen.replicas().max(remembered),
            Some(_) => 1,
            None => occupied.max(remembered),
        };
        let others_remain = occupied > 1
            || seen.seats[1..].iter().any(|seat| seat.pod == Slot::Leaving)
            || pass.seen.sentinels.set.ours().is_some()
            || recorded.as_ref().is_some_and(|record| record.sentinels > 0);
        let managed = pass.layout.is_replicated() || size > 1 || (makes_members && others_remain);
        let mut shard =
            Self { pass, index, names, seen, recorded, size: size.max(1), managed, makes_members, by_cluster: false };
        shard.managed = managed || shard.awaits_spare();
        shard
    }

    /// A Standalone becomes a member before it gets a spare, once its new template is proven.
    fn awaits_spare(&self) -> bool {
        let template = self.pass.templates.ok().filter(|_| !self.pass.is_paused).map(|it| &it.members[self.index]);
        template
            .is_some_and(|template| rollout::is_recorded(self, template) && replacement::needs_spare(self, template))
    }

    /// Adds to a template what may change without a restart.
    pub fn with_live_settings(&self, template: &PodTemplateSpec) -> PodTemplateSpec {
        let (pod, layout) =
            (build::as_member(&build::withheld(template, false), self.managed, self.pass.storage), self.pass.layout);
        let pod = build::loading(&pod, reload::auth_file(self.pass.seen, AUTH_FILE));
        let timeout = layout.down_after.as_millis().to_string();
        if layout.is_cluster() { build::annotated(&pod, [(NODE_TIMEOUT, &timeout)]) } else { pod }
    }

    pub fn contact(&self, ordinal: usize) -> &'a Contact {
        &self.seen.seats[ordinal].contact
    }

    /// What the pod last said, if it is a managed member.
    pub fn member(&self, ordinal: usize) -> Option<&'a MemberStatus> {
        self.contact(ordinal).member().filter(|status| status.managed)
    }

    /// Every managed member that has been heard, even one that is on its way out.
    pub fn heard(&self) -> impl Iterator<Item = (usize, &'a MemberStatus)> {
        (0..self.seen.seats.len()).filter_map(|ordinal| Some((ordinal, self.member(ordinal)?)))
    }

    /// `template` is an error while something holds the shard as it is. It is healed and failed over regardless.
    pub fn advance(
        &self,
        lead: &Lead,
        template: Result<&Template, Progress>,
        turn: Turn,
        actions: &mut Vec<Action>,
    ) -> Course {
        let wanted = template.as_ref().ok().copied();
        let goal = wanted.map_or(self.size, |template| scale::goal(self, lead, template, turn));
        let (size, scaling) = match wanted {
            Some(template) => scale::resize(self, lead, template, goal, actions),
            None => (self.size, None),
        };
        volume::heal(self, lead, size, wanted.is_some_and(|template| rollout::is_recorded(self, template)), actions);
        budget::keep(self, lead, size, actions);
        rollout::mark(self, lead, wanted, actions);
        super::autoscalers::spare(self.seen, self.pass.awaits_data, actions);

        let acceptance = match template {
            Ok(template) => rollout::accept(self, lead, template, size, turn, actions),
            Err(progress) => Err(rollout::hold(self, progress, actions)),
        };
        let accepted = acceptance.is_ok();
        wanted.inspect(|template| rollout::relabel(self.seen, template, actions));
        let rollout = match wanted {
            Some(template) if self.size == 1 && goal == 1 => restart::lone(self, template, acceptance, turn, actions),
            Some(template) if accepted && size == self.size => restart::next(self, lead, template, goal, turn, actions),
            _ => acceptance.err(),
        };
        let rollout =
            rollout.or_else(|| (goal == self.size).then(|| switchover::advance(self, lead, turn, actions))?);
        claim_template::follow_up(self, actions);
        stand_in::advance(self, size, actions);
        let members = (0..size).map(|ordinal| standing::member(self, lead, ordinal));
        let trouble = Progress::worst([lead.trouble.clone()].into_iter().chain(members).chain([scaling]));
        Course { size, accepted, rollout, trouble }
    }
}
