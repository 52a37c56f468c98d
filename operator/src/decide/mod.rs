//! A pure function from the spec and one pass's observations to the next steps, and to how the instance stands.
//!
//! It keeps no state of its own: every step is safe to repeat, and what a step did is read back from the cluster, so
//! the operator may die after any write.

mod children;
mod drift;
mod health;
mod preflight;
mod rollout;
pub mod status;
#[cfg(test)]
mod tests;
mod volume;

use k8s_openapi::api::core::v1::Pod;
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use k8s_openapi::jiff::Timestamp;

pub use health::{containers_ready, is_ready};

use crate::api::Storage;
use crate::build::{Child, Template};
use crate::names::{Identity, Labels};
use crate::observed::Observed;
use crate::password::Password;
use crate::validate::Invalid;

pub struct Pass<'a> {
    pub id: &'a Identity,
    pub template: Result<&'a Template, &'a Invalid>,
    /// The API server has checked it, so it holds even when the rest of the spec is invalid.
    pub storage: Option<&'a Storage>,
    pub cluster_domain: &'a str,
    pub seen: &'a Observed,
    /// Used only if the instance has no password, and nothing runs on an earlier one.
    pub fresh_password: &'a Password,
    pub now: Timestamp,
}

#[derive(Debug)]
pub struct Plan {
    /// In order. The failure of one does not stop the others, except `RestartPod`.
    pub actions: Vec<Action>,
    pub progress: Progress,
    /// Whether a pod answers clients, on this spec or an earlier one.
    pub serving: bool,
    /// Why the data would outlive the pod, or why not.
    pub durability: Result<Cause, Cause>,
    /// To be remembered for the next pass.
    pub password: Option<Password>,
}

#[derive(Debug)]
pub enum Action {
    Create(Child),
    Update {
        child: Child,
        uid: String,
    },
    /// Its refusal holds back nothing, not even `RestartPod`: the spec cannot take the size back.
    GrowClaim {
        uid: String,
        size: Quantity,
    },
    /// Sets labels and annotations on the running pod.
    MarkPod {
        uid: String,
        labels: Labels,
        annotations: Labels,
    },
    /// Creates the first of these pods that the API server admits.
    StartPreflight(Vec<Pod>),
    EndPreflight {
        uid: String,
    },
    /// Deletes the pod, for the StatefulSet to replace.
    RestartPod {
        uid: String,
        keeps_data: bool,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub enum Progress {
    /// The spec is live.
    Steady(Cause),
    /// The spec is on its way, with nobody's help.
    Waiting(Cause),
    /// Something must change first: the spec, or the cluster. The operator keeps looking.
    Stalled(Cause),
}

impl Progress {
    pub fn cause(&self) -> &Cause {
        let (Self::Steady(cause) | Self::Waiting(cause) | Self::Stalled(cause)) = self;
        cause
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Cause {
    pub reason: &'static str,
    pub message: String,
}

impl Cause {
    /// With what status adds, a message still fits the 1,024 bytes of an Event's note.
    const MAX_MESSAGE_BYTES: usize = 900;

    pub fn new(reason: &'static str, message: impl Into<String>) -> Self {
        let mut message = message.into();
        if message.len() > Self::MAX_MESSAGE_BYTES {
            message.truncate(message.floor_char_boundary(Self::MAX_MESSAGE_BYTES));
            message += "...";
        }
        Self { reason, message }
    }
}

pub fn decide(pass: &Pass) -> Plan {
    let mut actions = Vec::new();
    let password = children::password(pass);
    let obstacle = children::obstacle(pass, password.is_some());

    // A new instance takes none of its names until it can have them all; one that exists is healed regardless.
    let established = pass.seen.stateful_set.ours().is_some() || pass.seen.pod.ours().is_some();
    if established || (obstacle.is_none() && pass.template.is_ok()) {
        children::heal(pass, password.as_ref(), &mut actions);
        volume::heal(pass, &mut actions);
    }
    let progress = match (pass.template, obstacle) {
        (Ok(template), None) => match rollout::advance(pass, template, &mut actions) {
            steady @ Progress::Steady(_) => volume::growth(pass).unwrap_or(steady),
            unsettled => unsettled,
        },
        (Ok(_), Some(obstacle)) => rollout::hold(pass, obstacle, &mut actions),
        (Err(invalid), _) => {
            rollout::hold(pass, Progress::Stalled(Cause::new("InvalidSpec", invalid.to_string())), &mut actions)
        }
    };
    let serving = pass.seen.pod.ours().is_some_and(is_ready);
    Plan { actions, progress, serving, durability: volume::durability(pass), password }
}
