//! `spec.storage`, with the rules that keep a change to it from costing data.

use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use kube::KubeSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::schema;

const SAME_CLASS: &str = "has(self.storageClassName) == has(oldSelf.storageClassName) && \
                          (!has(self.storageClassName) || self.storageClassName == oldSelf.storageClassName)";

#[derive(KubeSchema, Serialize, Deserialize, Clone, Debug)]
#[x_kube(
    validation = Rule::new("!isQuantity(self.size) || !quantity(self.size).isLessThan(quantity('1Mi'))")
        .message("size is less than 1Mi: give it with its unit, such as 5Gi"),
    validation = Rule::new("!quantity(self.size).isLessThan(quantity(oldSelf.size))")
        .message("a volume cannot shrink: keep the size, or copy the data to a new instance with a smaller one"),
    validation = Rule::new(SAME_CLASS)
        .message("a volume cannot change its class: keep it, or copy the data to a new instance of the other class")
)]
#[serde(rename_all = "camelCase")]
pub struct Storage {
    /// The size of each volume, such as `5Gi`. It can grow, if the storage class allows that, and cannot shrink.
    #[schemars(schema_with = "schema::size")]
    pub size: Quantity,

    /// Omitted: the cluster's default class. It cannot change.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), regex(pattern = r"^([a-z0-9]([-.a-z0-9]*[a-z0-9])?)?$"))]
    pub storage_class_name: Option<String>,

    /// What becomes of the volumes and the generated Secrets when the resource is deleted. After `Retain`, an instance
    /// of the same name has the same data and password.
    #[serde(default)]
    pub when_deleted: WhenDeleted,
}

#[derive(JsonSchema, Serialize, Deserialize, Clone, Copy, Debug, Default, PartialEq)]
pub enum WhenDeleted {
    #[default]
    Retain,
    Delete,
}
