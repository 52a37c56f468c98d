//! An instance's identity: the names, labels and ownership marks of its objects. These are stored in clusters and
//! used by their owners' scripts, so they never change.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{ObjectMeta, OwnerReference};
use kube::Resource;

use crate::api::{Redoubt, WhenDeleted};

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
/// On a pod: a digest of the template that it was made from.
pub const REVISION: &str = "redoubt.dev/revision";
/// On a pod: a digest of the user's share in that template, which an upgrade of the operator leaves alone.
pub const SPEC_DIGEST: &str = "redoubt.dev/spec-digest";
/// On a pod: a digest of the parts of the spec that decide where it fits.
pub const PLACEMENT_DIGEST: &str = "redoubt.dev/placement-digest";
/// On a Secret: a digest of the password that the operator put in it.
pub const PASSWORD_DIGEST: &str = "redoubt.dev/password-digest";
/// On a claim: the name of the instance that may use it.
pub const VOLUME_OF: &str = "redoubt.dev/volume-of";

pub const CONTAINER: &str = "redoubt";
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
}

impl Identity {
    /// `None` for a resource that did not come from an API server.
    pub fn of(redoubt: &Redoubt) -> Option<Self> {
        let meta = &redoubt.metadata;
        Some(Self { namespace: meta.namespace.clone()?, name: meta.name.clone()?, uid: meta.uid.clone()? })
    }

    pub fn service(&self) -> String {
        self.name.clone()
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

    pub fn stateful_set(&self) -> String {
        format!("{}-shard-0", self.name)
    }

    pub fn pod(&self) -> String {
        format!("{}-0", self.stateful_set())
    }

    /// As the StatefulSet would name it.
    pub fn claim(&self) -> String {
        format!("{DATA_VOLUME}-{}", self.pod())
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

    pub fn shard_selector(&self) -> Labels {
        labels([(INSTANCE, &self.name), (SHARD, "0")])
    }

    pub fn master_selector(&self) -> Labels {
        labels([(INSTANCE, &self.name), (ROLE, "master")])
    }

    /// The labels of the pod that serves. A lone pod is born a master, and so serves with the operator down.
    pub fn pod_labels(&self) -> Labels {
        self.labels().into_iter().chain(self.shard_selector()).chain(self.master_selector()).collect()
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

    /// The metadata of a child that may outlive the instance. It does so by having no owner.
    pub fn keepsake(&self, name: String, fate: WhenDeleted) -> ObjectMeta {
        let child = self.child(name);
        ObjectMeta { owner_references: child.owner_references.filter(|_| fate == WhenDeleted::Delete), ..child }
    }
}
