//! The settings that clients have changed with CONFIG SET, and MEMBER REVERT, which puts them back.

use std::collections::BTreeMap;

use super::{Startup, commands::change, known::Known};
use crate::{acl::Acl, prelude::*};

/// The operator changes these on a running server, so an earlier value may be out of date.
const NEVER_REVERTED: [&str; 2] = ["awaiting-data", "failover-managed"];
const TEST_DELAYS: [&str; 2] = ["key-load-delay", "rdb-key-save-delay"];

/// By the setting's name, the value that it had before a client first changed it.
#[derive(Default)]
pub struct Overrides(BTreeMap<&'static str, Vec<u8>>);

impl Overrides {
    pub(super) fn note(&mut self, setting: Known, earlier_value: Vec<u8>) {
        self.0.entry(setting.name()).or_insert(earlier_value);
    }

    /// For a setting that the config file or an internal user has given a new value.
    pub(super) fn forget(&mut self, setting: Known) {
        self.0.remove(setting.name());
    }
}

/// A client's choice of a setting for applications or for tests stands, unless the config file has its own.
fn stays(setting: Known, startup: &Startup) -> bool {
    let is_clients_choice = setting.is_for_applications() || TEST_DELAYS.contains(&setting.name());
    NEVER_REVERTED.contains(&setting.name()) || (is_clients_choice && !startup.given.contains(setting.name()))
}

/// Replies with the names of the settings that it has changed.
pub fn revert(node: &mut Node, call: &mut Call) -> Result {
    let overridden = node.overrides.0.iter().filter_map(|(name, value)| Some((Known::find(name.as_bytes())?, value)));
    let drifted: Vec<(Known, Vec<u8>)> = overridden
        .filter(|(setting, value)| !stays(*setting, &node.startup) && setting.get(&node.config) != **value)
        .map(|(setting, value)| (setting, value.clone()))
        .collect();
    let names: Vec<_> = drifted.iter().map(|(setting, _)| setting.name()).collect();
    if !drifted.is_empty() {
        let changes: Vec<_> =
            drifted.iter().map(|(setting, value)| (*setting, setting.name().as_bytes(), &value[..])).collect();
        change(node, call, &changes, names.iter().any(|name| name.starts_with("tls-")))?;
        drifted.iter().for_each(|(setting, _)| node.overrides.forget(*setting));
        tracing::warn!("Put back settings that a client had changed: {}", names.join(", "));
    }
    if names.contains(&"requirepass") {
        // The config file may give the default user more passwords than that one.
        let users = Acl::at_startup(&node.startup, call.host).map_err(|cause| Error::new(format!("ERR {cause}")))?;
        crate::acl::follow_file(node, &users, &users, true);
    }
    call.reply.bulks(names);
    Ok(())
}
