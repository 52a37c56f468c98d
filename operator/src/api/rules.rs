//! What keeps a spec from meaning the opposite of what it says: `enabled: false`, and rules for the API server.
//!
//! Each rule spares a stored resource that breaks it already, so that it can still be updated.

use kube::core::Rule;
use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer};
use serde_json::Value;

/// Reads a block with `enabled: false` as an absent one, so that no other code has to look at that field.
pub fn unless_disabled<'de, D: Deserializer<'de>, T: DeserializeOwned>(input: D) -> Result<Option<T>, D::Error> {
    let block = Option::<Value>::deserialize(input)?.filter(|block| block["enabled"] != false);
    block.map(serde_json::from_value).transpose().map_err(D::Error::custom)
}

/// A server-side apply that takes away a block's last field leaves a null, and not an empty block. So the API server
/// stores this default, and one more in each such block for when `enabled` is the field that goes.
pub fn enabled() -> Option<bool> {
    Some(true)
}

/// Refuses a spec for which `is_wrong` holds, unless `was_there` holds for the stored one. In both, `$` is the spec.
fn refuse_new(is_wrong: &str, was_there: &str, message: &str) -> Rule {
    let (now, before) = (is_wrong.replace('$', "self"), was_there.replace('$', "oldSelf.value()"));
    Rule::new(format!("!({now}) || (oldSelf.hasValue() && {before})")).message(message).optional_old_self(true)
}

// A field that was there before is spared in any mode, so that a change of mode is an edit of one line.

pub fn replicas_need_a_mode() -> Rule {
    refuse_new(
        "$.mode == 'Standalone' && has($.replicasPerMaster) && $.replicasPerMaster > 0",
        "has($.replicasPerMaster) && $.replicasPerMaster > 0",
        "mode Standalone, the default, has no replicas: set mode to Replication, or remove replicasPerMaster",
    )
}

pub fn failover_needs_a_mode() -> Rule {
    refuse_new(
        "$.mode == 'Standalone' && has($.failover)",
        "has($.failover)",
        "mode Standalone, the default, never fails over: set mode to Replication, or remove failover",
    )
}

pub fn sentinels_need_their_mode() -> Rule {
    const ASKS: &str = "has($.sentinel) && (!has($.sentinel.enabled) || $.sentinel.enabled)";
    refuse_new(
        &format!("$.mode != 'Sentinel' && {ASKS}"),
        ASKS,
        "only mode Sentinel has sentinels: set mode to Sentinel, or remove sentinel",
    )
}

pub fn sentinel_mode_needs_sentinels() -> Rule {
    Rule::new("self.mode != 'Sentinel' || !has(self.sentinel) || !has(self.sentinel.enabled) || self.sentinel.enabled")
        .message("mode Sentinel always has sentinels: set mode to Replication, or remove sentinel.enabled")
}

pub fn service_needs_a_password() -> Rule {
    needs_a_password("service", "has($.service)")
}

pub fn proxy_service_needs_a_password() -> Rule {
    needs_a_password(
        "proxy.service",
        "has($.proxy) && (!has($.proxy.enabled) || $.proxy.enabled) && has($.proxy.service)",
    )
}

/// `path` leads to an `Exposure`, and `exists` says whether there is one.
fn needs_a_password(path: &str, exists: &str) -> Rule {
    let is_open = format!(
        "has($.auth) && has($.auth.enabled) && !$.auth.enabled && {exists} && $.{path}.type != 'ClusterIP' && \
         !(has($.{path}.allowAnonymous) && $.{path}.allowAnonymous)"
    );
    let message = format!(
        "with auth.enabled false, anyone who reaches this {path} from outside the cluster has all the data: remove \
         auth.enabled, use type ClusterIP, or set {path}.allowAnonymous to true"
    );
    refuse_new(&is_open, &format!("{is_open} && $.{path}.type == self.{path}.type"), &message)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use crate::fixtures::valid;

    #[test]
    fn a_block_is_on_unless_it_says_otherwise() {
        for (block, is_on) in [(json!({}), true), (json!({"enabled": true}), true), (json!({"enabled": false}), false)]
        {
            let spec = valid(json!({"tls": block, "proxy": block}));
            assert_eq!((spec.has_tls, spec.layout.proxies > 0), (is_on, is_on), "{block}");
        }
    }
}
