//! The instance that unit tests talk about.

use serde_json::Value;

use crate::layout::Layout;
use crate::names::Identity;
use crate::validate::{ValidSpec, validate};

pub fn identity() -> Identity {
    Identity {
        namespace: "shop".into(),
        name: "cache".into(),
        uid: "uid-of-cache".into(),
        cluster_domain: "cluster.local".into(),
    }
}

pub fn layout(spec: Value) -> Layout {
    Layout::of(&serde_json::from_value(spec).unwrap())
}

pub fn valid(spec: Value) -> ValidSpec {
    validate(&serde_json::from_value(spec).unwrap()).unwrap()
}
