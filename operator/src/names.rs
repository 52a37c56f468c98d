//! An instance's identity: the names, labels and ownership marks of its objects. These are stored in clusters and
//! used by their owners' scripts, so they never change.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{ObjectMeta, OwnerReference};
use kube::Resource;

use crate::api::{Redoubt, WhenDeleted};
use crate::domain::ClusterDomain;
use crate::layout::{MAX_PODS, MAX_SHARDS};

pub const OPERATOR: &str = "redoubt-operator";
/// Every label and annotation under this prefix is the operator's.
pub const PREFIX: &str = "redoubt.dev/";
pub const APP_NAME: &str = "app.kubernetes.io/name";
pub const APP_INSTANCE: &str = "app.kubernetes.io/instance";
pub const MANAGED_BY: &str = "app.kubernetes.io/managed-by";
pub const INSTANCE: &str = "redoubt.dev/instance";
pub const SHARD: &str = "redoubt.dev/shard";
pub const ROLE: &str = "redoubt.dev/role";

/// On a pod: the text of its redis.conf.
pub const CONFIG: &str = "redoubt.dev/config";
/// On a pod: the digests of the redis.conf and the secret file that its server has loaded, or is to load.
pub const LOADED: &str = "redoubt.dev/loaded";
/// On a pod: a digest of the template that it was made from, without the settings that change live.
pub const REVISION: &str = "redoubt.dev/revision";
/// On a pod: the names of the labels that it has from `podTemplate`. Labels are no part of the revision.
pub const OWN_LABELS: &str = "redoubt.dev/labels";
/// On a pod: a digest of the user's share in that template, which an upgrade of the operator leaves alone.
pub const SPEC_DIGEST: &str = "redoubt.dev/spec-digest";
/// On a pod: a digest of the parts of the spec that decide where it fits.
pub const PLACEMENT_DIGEST: &str = "redoubt.dev/placement-digest";
/// On a pod: the memory limit in bytes that its `maxmemory` follows. It is no part of the revision.
pub const MEMORY_LIMIT: &str = "redoubt.dev/memory-limit";
/// On a pod: `yes` if its server starts as a member that an authority fails over. It is no part of the revision.
pub const MANAGED: &str = "redoubt.dev/managed";
/// On a pod: `true` if `podTemplate` has replaced the readiness probe, which then says nothing about a load. The pod's
/// own probe cannot tell, because a service mesh rewrites it.
pub const CUSTOM_READINESS: &str = "redoubt.dev/custom-readiness";
/// On a pod: the operator has told node autoscalers to leave it alone, and will take that back.
pub const SPARED: &str = "redoubt.dev/spared";
/// On a pod: the bytes of its volume that a syncing replica may take. It is no part of the revision.
pub const SPILL_LIMIT: &str = "redoubt.dev/spill-limit";
/// On a cluster's pod: `downAfter` in milliseconds. It is no part of the revision.
pub const NODE_TIMEOUT: &str = "redoubt.dev/node-timeout";
/// On a sentinel's pod: the part of sentinel.conf that lists members and sentinels. It is no part of the revision.
pub const ROSTER: &str = "redoubt.dev/roster";
/// On a Redoubt, from its user: the epoch whose missing copies an election may leave behind.
pub const FORCE_ELECTION: &str = "redoubt.dev/force-election";
/// On a Redoubt, from its user: `true` stops all changes but those of a failover.
pub const PAUSED: &str = "redoubt.dev/paused";
/// On a Redoubt, from its user, and then on its pods: each new value rolls them.
pub const RESTART: &str = "redoubt.dev/restart";
/// On a Redoubt, from its user: each new value moves every master to a replica.
pub const SWITCHOVER: &str = "redoubt.dev/switchover";
/// On a child other than a Secret: a digest of what the operator last applied.
pub const APPLIED_DIGEST: &str = "redoubt.dev/applied-digest";
/// On a Redoubt, from its user: each new value replaces every password that the operator has generated.
pub const ROTATE_PASSWORDS: &str = "redoubt.dev/rotate-passwords";
/// On a Secret: its keys. On a Service: the user's annotations. One that has to go is not noticed as drift; this is.
pub const KEYS: &str = "redoubt.dev/keys";
/// On a Secret: a digest of the password that the operator put in it.
pub const PASSWORD_DIGEST: &str = "redoubt.dev/password-digest";
/// On a claim: the name of the instance that may use it.
pub const VOLUME_OF: &str = "redoubt.dev/volume-of";
/// On a claim: `true` if it holds the keys of a Cluster's slots, and `false` if those of another mode.
pub const SHARDED: &str = "redoubt.dev/sharded";
/// On a claim: the UID of the resource that made it or took it over.
pub const INSTANCE_UID: &str = "redoubt.dev/instance-uid";
/// On a claim: the bytes that `storage.size` last asked of it, or `any`.
pub const ASKED_SIZE: &str = "redoubt.dev/asked-size";
/// On a claim: the `storageClassName` that it was made with, unless it got the default.
pub const ASKED_CLASS: &str = "redoubt.dev/asked-class";
/// On a claim: `true` while it is empty, and waits for a pod without a volume to be replaced.
pub const NEVER_MOUNTED: &str = "redoubt.dev/never-mounted";
/// On a replica's claim: `true` until its pod has had a master to copy.
pub const NEVER_FILLED: &str = "redoubt.dev/never-filled";

/// Argo CD may take an object that has `APP_INSTANCE` and no owner for part of the Application of that name. With these
/// annotations it neither prunes the object, nor deletes it with the Application, nor counts it as out of sync.
pub const NEVER_PRUNED: [(&str, &str); 2] = [
    ("argocd.argoproj.io/sync-options", "Prune=false,Delete=false"),
    ("argocd.argoproj.io/compare-options", "IgnoreExtraneous"),
];

pub const PORT: u16 = 6379;
pub const SENTINEL_PORT: u16 = 26379;

pub const CONTAINER: &str = "redoubt";
/// Every environment variable of that container under this prefix is the operator's.
pub const ENV_PREFIX: &str = "REDOUBT_";
pub const CONFIG_VOLUME: &str = "redoubt-config";
pub const DATA_VOLUME: &str = "data";
pub const DATA_FOLDER: &str = "/data";

pub type Labels = BTreeMap<String, String>;

pub fn labels<const N: usize>(pairs: [(&str, &str); N]) -> Labels {
    pairs.into_iter().map(|(name, value)| (name.into(), value.into())).collect()
}

pub fn annotation<'a>(meta: &'a ObjectMeta, name: &str) -> Option<&'a str> {
    meta.annotations.as_ref()?.get(name).map(String::as_str)
}

pub fn controller_of(meta: &ObjectMeta) -> Option<&OwnerReference> {
    meta.owner_references.iter().flatten().find(|owner| owner.controller == Some(true))
}

#[derive(Clone, Debug)]
pub struct Identity {
    pub namespace: String,
    pub name: String,
    pub uid: String,
    pub cluster_domain: String,
    /// The only `fsGroup` that the namespace admits, if its platform assigns one.
    pub assigned_group: Option<i64>,
}

impl Identity {
    /// `None` for a resource that did not come from an API server.
    pub fn of(redoubt: &Redoubt, cluster_domain: &ClusterDomain) -> Option<Self> {
        let meta = &redoubt.metadata;
        Some(Self {
            namespace: meta.namespace.clone()?,
            name: meta.name.clone()?,
            uid: meta.uid.clone()?,
            cluster_domain: cluster_domain.of(redoubt).into(),
            assigned_group: None,
        })
    }

    pub fn service(&self) -> String {
        self.name.clone()
    }

    pub fn read_service(&self) -> String {
        format!("{}-ro", self.name)
    }

    pub fn sentinel_service(&self) -> String {
        format!("{}-sentinel", self.name)
    }

    pub fn proxy_service(&self) -> String {
        format!("{}-proxy", self.name)
    }

    /// A Service's fully qualified name.
    pub fn host(&self, service: &str) -> String {
        format!("{service}.{}.svc.{}", self.namespace, self.cluster_domain)
    }

    pub fn headless_service(&self) -> String {
        format!("{}-pods", self.name)
    }

    pub fn app_secret(&self) -> String {
        format!("{}-app", self.name)
    }

    pub fn auth_secret(&self) -> String {
        format!("{}-auth", self.name)
    }

    pub fn superuser_secret(&self) -> String {
        format!("{}-superuser", self.name)
    }

    pub fn ca_secret(&self) -> String {
        format!("{}-ca", self.name)
    }

    pub fn shard(&self, index: usize) -> Set {
        let selector = labels([(INSTANCE, &self.name), (SHARD, &index.to_string())]);
        let domain = self.host(&self.headless_service());
        Set { name: format!("{}-shard-{index}", self.name), selector, domain, port: PORT }
    }

    /// The shard that a StatefulSet, a budget, a pod or a claim is named for.
    pub fn shard_named_in(&self, name: &str) -> Option<usize> {
        let prefixes = [format!("{}-shard-", self.name), format!("{DATA_VOLUME}-{}-shard-", self.name)];
        let rest = prefixes.iter().find_map(|prefix| name.strip_prefix(prefix))?;
        rest.split('-').next()?.parse().ok().filter(|index| *index < MAX_SHARDS)
    }

    pub fn sentinels(&self) -> Set {
        let domain = self.host(&self.headless_service());
        Set { name: self.sentinel_service(), selector: self.role_selector("sentinel"), domain, port: SENTINEL_PORT }
    }

    pub fn proxies(&self) -> Set {
        let domain = self.host(&self.headless_service());
        Set { name: self.proxy_service(), selector: self.role_selector("proxy"), domain, port: PORT }
    }

    pub fn preflight_pod(&self) -> String {
        format!("{}-preflight", self.name)
    }

    /// Each instance writes under its own name, so that the API server refuses the second of two that race to
    /// create the same object.
    pub fn field_manager(&self) -> String {
        format!("{OPERATOR}/{}", self.name)
    }

    /// The labels of every object of this instance.
    pub fn labels(&self) -> Labels {
        labels([(INSTANCE, &self.name), (MANAGED_BY, OPERATOR), (APP_NAME, "redoubt"), (APP_INSTANCE, &self.name)])
    }

    pub fn role_selector(&self, role: &str) -> Labels {
        labels([(INSTANCE, &self.name), (ROLE, role)])
    }

    /// The metadata of a child named `name`, which Kubernetes deletes together with the instance.
    pub fn child(&self, name: String) -> ObjectMeta {
        ObjectMeta {
            name: Some(name),
            namespace: Some(self.namespace.clone()),
            labels: Some(self.labels()),
            owner_references: Some(vec![OwnerReference {
                api_version: Redoubt::api_version(&()).into(),
                kind: Redoubt::kind(&()).into(),
                name: self.name.clone(),
                uid: self.uid.clone(),
                controller: Some(true),
                block_owner_deletion: Some(true),
            }]),
            ..ObjectMeta::default()
        }
    }

    /// Whether the resource owns a pod beside its StatefulSet, as it does while that is being replaced.
    pub fn is_second_owner_of(&self, pod: &ObjectMeta) -> bool {
        pod.owner_references.iter().flatten().any(|owner| owner.uid == self.uid && owner.controller != Some(true))
    }

    /// The metadata of a child that may outlive the instance. It does so by having no owner.
    pub fn keepsake(&self, name: String, fate: WhenDeleted) -> ObjectMeta {
        let child = self.child(name);
        let owner_references = child.owner_references.filter(|_| fate == WhenDeleted::Delete);
        ObjectMeta { owner_references, annotations: Some(labels(NEVER_PRUNED)), ..child }
    }
}

/// The names of one StatefulSet, a shard's, the sentinels' or the proxies', and of what its pods have.
#[derive(Clone, Debug)]
pub struct Set {
    /// Its disruption budget has the same name.
    pub name: String,
    pub selector: Labels,
    pub domain: String,
    pub port: u16,
}

impl Set {
    pub fn pod(&self, ordinal: usize) -> String {
        format!("{}-{ordinal}", self.name)
    }

    /// As the StatefulSet would name it.
    pub fn claim(&self, ordinal: usize) -> String {
        format!("{DATA_VOLUME}-{}", self.pod(ordinal))
    }

    pub fn host(&self, ordinal: usize) -> String {
        format!("{}.{}", self.pod(ordinal), self.domain)
    }

    /// The name by which members and sentinels know the pod.
    pub fn address(&self, ordinal: usize) -> String {
        format!("{}:{}", self.host(ordinal), self.port)
    }

    pub fn addresses(&self, ordinals: impl IntoIterator<Item = usize>) -> Vec<String> {
        ordinals.into_iter().map(|ordinal| self.address(ordinal)).collect()
    }

    pub fn ordinal_of_pod(&self, pod: &str) -> Option<usize> {
        (0..MAX_PODS).find(|&ordinal| self.pod(ordinal) == pod)
    }

    pub fn ordinal_of_address(&self, address: &str) -> Option<usize> {
        (0..MAX_PODS).find(|&ordinal| self.address(ordinal) == address)
    }
}
