//! Tests against a real Kubernetes, with the operator as its chart installs it. Each has a namespace of its own.

mod clashes;
mod endurance;
mod harness;
mod healing;
mod invalid_specs;
mod standalone;
mod storage;
mod upgrades;
