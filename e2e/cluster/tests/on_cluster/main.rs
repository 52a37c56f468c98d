//! Tests against a real Kubernetes, with the operator as its chart installs it. Each has a namespace of its own.

mod clashes;
mod endurance;
mod failover;
mod harness;
mod healing;
mod invalid_specs;
mod modes;
mod outages;
mod safety;
mod sharding;
mod sharding_outages;
mod standalone;
mod storage;
mod upgrades;
