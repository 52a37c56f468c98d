//! What `decide` returns.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::Pod;
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use kube::ResourceExt;

use crate::access::Generated;
use crate::api::{ClusterStatus, ShardStatus};
use crate::build::{Child, Kind};
use crate::member::{Command, Errand, Orders};
use crate::names::Labels;

#[derive(Debug)]
pub struct Plan {
    /// Written first. Unless that succeeds, nothing else of the plan is carried out.
    pub records: Vec<ShardStatus>,
    pub cluster: Option<ClusterStatus>,
    /// Given next, one for each shard that was observed.
    pub shard_orders: Vec<Orders>,
    pub sentinel_orders: Orders,
    pub proxy_orders: Orders,
    /// In order. The failure of one does not stop the others, except those that are `risky`.
    pub actions: Vec<Action>,
    pub progress: Progress,
    /// Whether clients get all the pods that the spec asks for, on this template or an earlier one.
    pub service: Result<Cause, Cause>,
    /// Why the data would outlive the pods, or why not.
    pub durability: Result<Cause, Cause>,
    /// A change of passwords or of TLS waits for time to pass.
    pub is_timed: bool,
    /// To be remembered for the next pass.
    pub password: Option<Generated>,
}

/// One object as it was observed. A write to it cannot land on a successor of the same name.
#[derive(Clone, Debug)]
pub struct Object {
    pub name: String,
    pub uid: String,
}

impl Object {
    pub fn of(object: &impl ResourceExt) -> Self {
        Self { name: object.name_any(), uid: object.uid().unwrap_or_default() }
    }
}

#[derive(Debug)]
pub enum Action {
    Create(Child),
    Update {
        child: Child,
        uid: String,
    },
    /// Updates the write Service, to lead to another pod. Clients wait for it, so it comes first.
    Route {
        child: Child,
        uid: String,
    },
    Delete(Kind, Object),
    /// Deletes a shard's StatefulSet, whose pods are to outlive it.
    RetireSet(Object),
    /// Its refusal holds back nothing.
    GrowClaim {
        claim: Object,
        size: Quantity,
    },
    MarkClaim {
        claim: Object,
        annotations: Labels,
    },
    /// Makes the resource a second owner of the pod, or ends that.
    OwnPod {
        pod: Object,
        is_owned: bool,
    },
    /// Creates a member's pod in its StatefulSet's stead.
    CreatePod(Box<Pod>),
    /// Sets or removes the role label.
    SetRole {
        pod: Object,
        role: Option<&'static str>,
    },
    /// Sets labels and annotations on a running pod.
    MarkPod {
        pod: Object,
        labels: Labels,
        annotations: Labels,
    },
    /// Sets annotations on a running pod, and removes those that have no value.
    AnnotatePod {
        pod: Object,
        annotations: BTreeMap<&'static str, Option<String>>,
    },
    /// Gives a running pod the labels of `podTemplate`, and takes away those that it had from an earlier one.
    Relabel {
        pod: Object,
        labels: Labels,
        dropped: Vec<String>,
    },
    StartPreflight {
        pod: Box<Pod>,
        fallback: Option<Fallback>,
    },
    EndPreflight(Object),
    /// Deletes the pod, for the StatefulSet to replace.
    RestartPod {
        pod: Object,
        keeps_data: bool,
    },
    /// Deletes a pod that no StatefulSet looks after.
    DeletePod(Object),
    /// Sends a command to a pod, and waits for the answer.
    Tell {
        pod: String,
        command: Command,
    },
    /// Has a pod load the files with these digests, and notes that on it, unless they have yet to arrive.
    Reload {
        pod: Object,
        digests: String,
    },
    /// Starts an errand at a pod. A later pass sees how it went.
    Send {
        pod: String,
        errand: Errand,
    },
}

/// The preflight pod to create in place of one that the API server does not admit.
#[derive(Debug)]
pub enum Fallback {
    IfRefused(Box<Pod>),
    /// A quota is checked last, so the first pod has passed all other admission.
    IfOverQuota(Box<Pod>),
}

impl Action {
    /// Whether it is part of failing over, of replacing a lost pod, or of guarding the last copy, which
    /// go on during a pause.
    pub fn keeps_safe(&self) -> bool {
        match self {
            Self::Create(child) | Self::Update { child, .. } => child.kind == Kind::PodDisruptionBudget,
            Self::CreatePod(_) => true,
            other => matches!(other, Self::Route { .. } | Self::SetRole { .. } | Self::Tell { .. } | Self::Send { .. }),
        }
    }

    /// Whether it ends something, and so waits for a pass in which every earlier write succeeds.
    pub fn risky(&self) -> bool {
        matches!(self, Self::RestartPod { .. } | Self::RetireSet(_) | Self::Delete(Kind::PersistentVolumeClaim, _))
    }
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
    pub fn waiting(reason: &'static str, message: impl Into<String>) -> Self {
        Self::Waiting(Cause::new(reason, message))
    }

    pub fn stalled(reason: &'static str, message: impl Into<String>) -> Self {
        Self::Stalled(Cause::new(reason, message))
    }

    pub fn cause(&self) -> &Cause {
        let (Self::Steady(cause) | Self::Waiting(cause) | Self::Stalled(cause)) = self;
        cause
    }

    pub fn is_stalled(&self) -> bool {
        matches!(self, Self::Stalled(_))
    }

    pub fn is_steady(&self) -> bool {
        matches!(self, Self::Steady(_))
    }

    /// The first that is stalled, or else the first.
    pub fn worst(all: impl IntoIterator<Item = Option<Self>>) -> Option<Self> {
        all.into_iter().flatten().min_by_key(|progress| !progress.is_stalled())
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
