//! The instance that unit tests talk about.

use serde_json::Value;

use crate::names::Identity;
use crate::validate::{ValidSpec, validate};

pub fn identity() -> Identity {
    Identity { namespace: "shop".into(), name: "cache".into(), uid: "uid-of-cache".into() }
}

pub fn valid(spec: Value) -> ValidSpec {
    validate(&serde_json::from_value(spec).unwrap()).unwrap()
}
