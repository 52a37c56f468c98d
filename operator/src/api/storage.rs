//! `spec.storage`. `volumes` fills in what it leaves out.

use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize};

use super::schema;

#[derive(JsonSchema, Serialize, Deserialize, Clone, Debug)]
#[serde(rename_all = "camelCase")]
pub struct Storage {
    /// With `false` there are no volumes, and the data goes with the last pod.
    #[serde(default = "enabled")]
    pub enabled: bool,

    /// The size of each volume, such as `5Gi`. Omitted: four times the memory limit in whole GiB, or 8Gi without a
    /// limit. A larger size grows the volumes, and a smaller one moves the data to new ones.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "schema::size")]
    pub size: Option<Quantity>,

    /// Another class moves the data to new volumes. Omitted: new volumes get the cluster's default class, and those
    /// that exist stay.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), regex(pattern = r"^([a-z0-9]([-.a-z0-9]*[a-z0-9])?)?$"))]
    pub storage_class_name: Option<String>,

    /// What becomes of the volumes and the generated Secrets when the resource is deleted. After `Retain`, an instance
    /// of the same name has the same data and password.
    #[serde(default)]
    pub when_deleted: WhenDeleted,
}

fn enabled() -> bool {
    true
}

impl Default for Storage {
    fn default() -> Self {
        Self { enabled: enabled(), size: None, storage_class_name: None, when_deleted: WhenDeleted::default() }
    }
}

impl Storage {
    /// `storage:` with nothing after it is stored as null, and asks for volumes as `storage: {}` does.
    pub(super) fn even_if_null<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Self>, D::Error> {
        Ok(Some(Option::deserialize(deserializer)?.unwrap_or_default()))
    }
}

#[derive(JsonSchema, Serialize, Deserialize, Clone, Copy, Debug, Default, PartialEq)]
pub enum WhenDeleted {
    #[default]
    Retain,
    Delete,
}
