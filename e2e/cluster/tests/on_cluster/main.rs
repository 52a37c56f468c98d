//! Tests against a real Kubernetes, with the operator as its chart installs it. Each has a namespace of its own.

mod backups;
mod clashes;
mod endurance;
mod failover;
mod harness;
mod healing;
mod imports;
mod invalid_specs;
mod modes;
mod outages;
mod restores;
mod safety;
mod sharding;
mod sharding_outages;
mod standalone;
mod storage;
mod upgrades;
