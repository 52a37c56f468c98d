//! Tests against a real Kubernetes, with the operator as its chart installs it. Each has a namespace of its own.

mod access;
mod backups;
mod clashes;
mod clients;
mod endurance;
mod failover;
mod footprint;
mod harness;
mod healing;
mod imports;
mod invalid_specs;
mod live_changes;
mod modes;
mod monitoring;
mod operators;
mod outages;
mod proxies;
mod restores;
mod safety;
mod sharding;
mod sharding_outages;
mod soak;
mod standalone;
mod storage;
mod tls;
mod upgrades;
