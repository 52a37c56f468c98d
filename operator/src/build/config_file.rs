//! The pod's redis.conf: the operator's defaults, the user's settings, and what the operator owns.

use super::{AUTH_FILE, CONFIG_FOLDER, HTTP_PORT};
use crate::names::{DATA_FOLDER, PORT};
use crate::validate::ValidSpec;
use crate::validate::memory::maxmemory;

/// The engine's default, which a small limit does not lower.
const MIN_BACKLOG_BYTES: i64 = 1 << 20;
/// Applications may not run SHUTDOWN, so nothing else would end a script that has written and never returns.
const SCRIPT_ABORT_MILLIS: u32 = 60_000;

/// The operator's own lines come last, where they win.
pub fn config_file(spec: &ValidSpec) -> String {
    let defaults = [
        ("maxmemory", spec.memory_bound().map(|limit| maxmemory(limit).to_string())),
        ("repl-backlog-size", spec.memory_bound().map(|limit| MIN_BACKLOG_BYTES.max(limit / 32).to_string())),
        // Beside an AOF, an RDB costs a slow save at every stop and a second copy. On an emptyDir it goes with the pod.
        ("save", Some("\"\"".into())),
        ("appendonly", spec.has_storage.then(|| "yes".into())),
        // The loss of one shard should not stop the others.
        ("cluster-require-full-coverage", spec.is_cluster.then(|| "no".into())),
        // A certificate has names, and no pod's address.
        ("cluster-preferred-endpoint-type", (spec.is_cluster && spec.has_tls).then(|| "hostname".into())),
    ];
    let defaults = defaults.into_iter().filter(|(name, _)| !spec.sets(name));
    let defaults: String = defaults.filter_map(|(name, value)| Some(format!("{name} {}\n", value?))).collect();
    let owned = format!("dir {DATA_FOLDER}\nport {PORT}\nhttp-port {HTTP_PORT}\ninclude {CONFIG_FOLDER}/{AUTH_FILE}\n");
    let cluster = if spec.is_cluster { "cluster-enabled yes\n" } else { "" };
    // An earlier engine lacks the setting. A line of `config` comes later, and wins.
    let script_bound = format!("#if-known script-abort-after {SCRIPT_ABORT_MILLIS}\n");
    format!("{defaults}{script_bound}{}{cluster}{owned}", spec.config)
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::fixtures::valid;

    #[track_caller]
    fn check(spec: Value, name: &str, expected: &[&str]) {
        let file = config_file(&valid(spec));
        let values: Vec<_> = file.lines().filter_map(|line| line.strip_prefix(name)?.strip_prefix(' ')).collect();
        assert_eq!(values, expected);
    }

    #[test]
    fn maxmemory_follows_the_limit() {
        for (limit, expected) in [
            ("1Gi", &["805306368"][..]),
            ("1G", &["750000000"]),
            ("256Mi", &["201326592"]),
            ("128Mi", &["83886080"]),
            ("40Mi", &["16777216"]),
            ("9e99", &["6917529027641081853"]),
            ("0", &[]),
        ] {
            check(json!({"resources": {"limits": {"memory": limit}}}), "maxmemory", expected);
        }
        check(json!({"resources": {"requests": {"memory": "1Gi"}}}), "maxmemory", &[]);
    }

    #[test]
    fn so_does_the_backlog() {
        for (limit, expected) in [("1Gi", "33554432"), ("24Mi", "1048576")] {
            check(json!({"resources": {"limits": {"memory": limit}}}), "repl-backlog-size", &[expected]);
        }
    }

    #[test]
    fn config_replaces_a_default_and_only_its_own() {
        let spec = |config| json!({"resources": {"limits": {"memory": "1Gi"}}, "config": config});
        check(spec(json!({"MaxMemory": 0})), "maxmemory", &["\"0\""]);
        check(spec(json!({"maxmemory-policy": "allkeys-lru"})), "maxmemory", &["805306368"]);
        check(spec(json!({"save": "60 1"})), "save", &["\"60 1\""]);
        check(spec(json!({})), "save", &["\"\""]);
    }

    #[test]
    fn storage_turns_the_aof_on() {
        check(json!({}), "appendonly", &[]);
        check(json!({"storage": {"size": "1Gi"}}), "appendonly", &["yes"]);
    }
}
