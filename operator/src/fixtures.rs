//! The instance that unit tests talk about.

use serde_json::{Value, json};

use crate::bounds::Bounds;
use crate::layout::Layout;
use crate::names::Identity;
use crate::validate::{ValidSpec, validate};

pub fn identity() -> Identity {
    Identity {
        namespace: "shop".into(),
        name: "cache".into(),
        uid: "uid-of-cache".into(),
        cluster_domain: "cluster.local".into(),
        assigned_group: None,
    }
}

pub fn layout(spec: Value) -> Layout {
    Layout::of(&serde_json::from_value(spec).unwrap())
}

pub fn valid(spec: Value) -> ValidSpec {
    validate(&serde_json::from_value(spec).unwrap()).unwrap()
}

/// A namespace with one LimitRange for containers, and one quota of which nothing is used.
pub fn bounds(mut range: Value, hard: Value) -> Bounds {
    range["type"] = json!("Container");
    Bounds {
        ranges: serde_json::from_value(json!([{"spec": {"limits": [range]}}])).unwrap(),
        quotas: serde_json::from_value(json!([{"spec": {"hard": hard}}])).unwrap(),
    }
}
