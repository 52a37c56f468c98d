//! The Kubernetes operator for Redoubt. It is a client of the engine, and shares only its rules for certificates.
//!
//! A pass over one instance is observe, [`validate`], [`build`], [`decide`], apply, write status. The three in the
//! middle are pure functions; all I/O is in [`controller`]. [`backup`] decides about backups and restores, which
//! [`transfer`] carries out in Jobs.

pub mod access;
pub mod api;
pub mod backup;
pub mod bounds;
pub mod build;
pub mod controller;
pub mod decide;
pub mod domain;
#[cfg(test)]
mod fixtures;
pub mod layout;
pub mod member;
pub mod names;
pub mod observed;
pub mod password;
mod quantity;
pub mod record;
pub mod slots;
pub mod transfer;
pub mod validate;
pub mod volumes;

/// What the operator was started with, the same for every instance.
#[derive(Clone, Debug, clap::Args)]
pub struct Settings {
    /// The image for instances that set no spec.image
    #[arg(long, value_name = "IMAGE")]
    pub default_image: String,
    /// The cluster's DNS domain, for the names of Services and pods [default: found out]
    #[arg(long, value_name = "DOMAIN", default_value = "", hide_default_value = true)]
    pub cluster_domain: domain::ClusterDomain,
    /// A namespace to serve; repeat it for more [default: all]
    #[arg(long = "namespace", value_name = "NAME")]
    pub namespaces: Vec<String>,
    /// Act only while holding the Lease redoubt-operator under this name, which no other running operator may have
    #[arg(long, value_name = "NAME", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    pub leader_elect: Option<String>,
}

/// The first 64 bits of SHA-256, in hex. It is stored in the cluster, so it must never change between releases.
fn digest(bytes: &[u8]) -> String {
    hex(&ring::digest::digest(&ring::digest::SHA256, bytes).as_ref()[..8])
}

/// A value of a Secret, without the line end and the byte-order mark that `echo` and editors add.
fn bare(text: &str) -> &str {
    text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n'])
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
