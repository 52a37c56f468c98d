//! Turns `spec.config` into redis.conf text in which each value stays within its own directive.

use std::collections::BTreeMap;

use serde_json::Value;

use super::Invalid;
use crate::quantity;

/// The text travels in a pod annotation, and all of a pod's annotations share 256 KiB.
pub const MAX_BYTES: usize = 64 * 1024;
const MAX_NAME_BYTES: usize = 64;

/// Settings that a user may not give, and why. A `*` stands for anything.
const OWNED: &[(&[&str], &str)] = &[
    (
        &["bind*", "port", "http-port", "unixsocket*", "socket-mark-id"],
        "the Services and probes depend on how the server listens",
    ),
    (
        &["requirepass", "user", "user-passwords", "aclfile", "protected-mode", "superusers"],
        "it follows from spec.auth",
    ),
    (
        &[
            "tls-port",
            "tls-*-file",
            "tls-*-pass",
            "tls-ca-cert-dir",
            "tls-auth-clients*",
            "tls-replication",
            "tls-cluster",
        ],
        "it follows from spec.tls",
    ),
    (
        &["include", "loadmodule", "dir", "dbfilename", "appenddirname", "appendfilename", "pidfile", "logfile"],
        "the operator lays out the container's files",
    ),
    (&["daemonize", "supervised"], "the kubelet supervises the server"),
    (
        &[
            "replicaof",
            "slaveof",
            "masterauth",
            "masteruser",
            "primaryauth",
            "primaryuser",
            "replica-announce*",
            "slave-announce*",
        ],
        "replication follows from spec.mode",
    ),
    (&["failover-managed", "internal-users", "sentinel"], "failover follows from spec.mode"),
    (&["cluster-enabled", "cluster-config-file", "cluster-port", "cluster-announce*"], "it follows from spec.mode"),
    (&["proxy"], "it follows from spec.proxy"),
    (&["awaiting-data"], "it follows from spec.bootstrap"),
    (&["cluster-node-timeout"], "it follows from spec.failover.downAfter"),
];

/// The lines that only a restart can change. The engine's manual has the same list, which a test checks.
const AT_START: &str = "aclfile appenddirname appendfilename cluster-config-file cluster-enabled daemonize databases \
    dbfilename dir disable-thp enable-debug-command enable-protected-configs http-port internal-users logfile pidfile \
    rdbchecksum replicaof socket-mark-id supervised tcp-backlog unixsocket unixsocketgroup unixsocketperm";
/// And those that are no setting, or that a flag of the pod gives unless `config` does.
const ALSO_AT_START: &str = "include rename-command repl-spill-limit";

/// `text` is redis.conf as the operator writes it.
pub fn lines_for_a_start(text: &str) -> String {
    let names = || AT_START.split_whitespace().chain(ALSO_AT_START.split(' '));
    text.split_inclusive('\n').filter(|line| names().any(|name| line.split(' ').next() == Some(name))).collect()
}

pub fn render(config: &BTreeMap<String, Value>) -> Result<String, Invalid> {
    let mut text = String::new();
    let mut seen = BTreeMap::new();
    for (written, value) in config {
        let name = checked_name(written)?;
        let invalid = |problem: &str| Invalid::new(format!("spec.config.{written}"), problem);
        if let Some(other) = seen.insert(name.clone(), written) {
            return Err(invalid(&format!("names the same setting as {other}; keep one of them")));
        }
        let values = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
        if values.is_empty() {
            return Err(invalid("an empty list sets nothing; remove it, or give \"\" for an empty value"));
        }
        for value in values {
            let argument = match value {
                Value::String(text) if name == "rename-command" => two_arguments(text).ok_or(
                    "give a command, one space and its new name without quotes, or the command alone to remove it",
                ),
                _ => argument(value).ok_or("must be a string, a number, a boolean or a list of those"),
            };
            let argument = argument.map_err(invalid)?;
            text += &format!("{name} {argument}\n");
            if text.len() > MAX_BYTES {
                return Err(Invalid::new("spec.config", format!("takes more than {MAX_BYTES} bytes as redis.conf")));
            }
        }
    }
    Ok(text)
}

/// `text` is what `render` made.
pub fn check_keeps_aof(text: &str) -> Result<(), Invalid> {
    let mut values = text.lines().filter_map(|line| line.strip_prefix("appendonly "));
    match values.all(|value| value.eq_ignore_ascii_case("\"yes\"")) {
        true => Ok(()),
        false => Err(Invalid::new(
            "spec.config.appendonly",
            "a volume keeps the data in the AOF; remove this, or set storage: {enabled: false}",
        )),
    }
}

fn checked_name(written: &str) -> Result<String, Invalid> {
    let name = written.to_ascii_lowercase();
    let plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    if !plain || name.len() > MAX_NAME_BYTES || !name.starts_with(|c: char| c.is_ascii_alphabetic()) {
        let shown: String = written.chars().take(MAX_NAME_BYTES).collect();
        return Err(Invalid::new("spec.config", format!("{shown:?} is not the name of a setting")));
    }
    let matches = |owned: &&str| {
        owned.split_once('*').map_or(name == *owned, |(start, end)| name.starts_with(start) && name.ends_with(end))
    };
    match OWNED.iter().find(|(names, _)| names.iter().any(matches)) {
        Some((_, why)) => {
            Err(Invalid::new(format!("spec.config.{written}"), format!("the operator owns this setting ({why})")))
        }
        None => Ok(name),
    }
}

fn argument(value: &Value) -> Option<String> {
    match value {
        // YAML reads a bare `yes` or `no` as a boolean.
        Value::Bool(on) => Some(quote(if *on { "yes" } else { "no" })),
        // `f64` prints 1e9 as 1000000000, which an integer setting accepts.
        Value::Number(number) if number.is_f64() => Some(quote(&number.as_f64()?.to_string())),
        Value::Number(number) => Some(quote(&number.to_string())),
        Value::String(text) => Some(quote(&text.split(' ').map(in_bytes).collect::<Vec<_>>().join(" "))),
        Value::Null | Value::Array(_) | Value::Object(_) => None,
    }
}

/// Kubernetes' binary units, which redis.conf lacks. Its decimal ones mean the same in both.
fn in_bytes(word: &str) -> String {
    let is_size = word.ends_with('i') && word.starts_with(|first: char| first.is_ascii_digit());
    quantity::amount(word).filter(|_| is_size).map_or_else(|| word.into(), |bytes| (bytes.round() as i64).to_string())
}

/// `OLD NEW`. With no new name, or `""`, the command is taken away. Other quotes and spaces are refused: as part of
/// the new name, they would leave the command within reach under a name that nobody meant.
fn two_arguments(text: &str) -> Option<String> {
    let (old, new) = text.split_once(' ').unwrap_or((text, ""));
    let new = if new == "\"\"" { "" } else { new };
    let is_plain = new == new.trim() && !new.contains(' ') && !new.starts_with(['"', '\'']);
    is_plain.then(|| format!("{} {}", quote(old), quote(new)))
}

/// The result is printable ASCII on one line, whatever `text` holds.
pub fn quote(text: &str) -> String {
    let mut quoted = String::from('"');
    for byte in text.bytes() {
        match byte {
            b'"' => quoted += "\\\"",
            b'\\' => quoted += "\\\\",
            b'\n' => quoted += "\\n",
            b'\r' => quoted += "\\r",
            b'\t' => quoted += "\\t",
            b' '..=b'~' => quoted.push(char::from(byte)),
            _ => quoted += &format!("\\x{byte:02x}"),
        }
    }
    quoted + "\""
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn rendered(config: Value) -> Result<String, String> {
        render(&serde_json::from_value(config).unwrap()).map_err(|invalid| invalid.to_string())
    }

    #[track_caller]
    fn check(config: Value, text: &str) {
        assert_eq!(rendered(config).unwrap(), text);
    }

    #[track_caller]
    fn check_refused(config: Value, part: &str) {
        let error = rendered(config).unwrap_err();
        assert!(error.contains(part), "{error}");
    }

    #[test]
    fn yaml_scalars_mean_what_they_say() {
        check(json!({"a": true, "b": false}), "a \"yes\"\nb \"no\"\n");
        check(json!({"a": -1, "b": 1e9, "c": 0.5}), "a \"-1\"\nb \"1000000000\"\nc \"0.5\"\n");
        check(json!({"a": 9007199254740993_i64}), "a \"9007199254740993\"\n");
        check(json!({"Save": ""}), "save \"\"\n");
    }

    #[test]
    fn sizes_may_have_the_units_of_either_world() {
        check(
            json!({"a": "1Gi", "b": "1gb", "c": "pubsub 1.5Ki 1G 60"}),
            "a \"1073741824\"\nb \"1gb\"\nc \"pubsub 1536 1G 60\"\n",
        );
    }

    #[test]
    fn the_settings_that_need_a_restart_are_those_of_the_engine() {
        let rows = include_str!("../../../docs/configuration.md").lines().map(|row| row.split('|').collect::<Vec<_>>());
        let fixed = rows.filter(|cells| cells.len() > 4 && [" no ", " protected "].contains(&cells[3]));
        let mut names: Vec<_> = fixed.filter_map(|cells| cells[1].split('`').nth(1)).collect();
        names.sort_unstable();
        assert_eq!(names, AT_START.split_whitespace().collect::<Vec<_>>());
    }

    #[test]
    fn a_list_repeats_the_directive() {
        check(json!({"save": ["900 1", "60 100"]}), "save \"900 1\"\nsave \"60 100\"\n");
    }

    #[test]
    fn a_rename_has_two_arguments() {
        let renames = json!({"rename-command": ["KEYS a\nb", "DEBUG \"\"", "SYNC"]});
        check(
            renames,
            "rename-command \"KEYS\" \"a\\nb\"\nrename-command \"DEBUG\" \"\"\nrename-command \"SYNC\" \"\"\n",
        );
    }

    #[test]
    fn quotes_and_spaces_never_become_part_of_a_new_name() {
        for rename in
            ["KEYS ''", "KEYS  \"\"", "KEYS \"\" ", "KEYS \"\"\n", "KEYS \"a\"", "KEYS  a", "KEYS a\n", "KEYS a b"]
        {
            check_refused(json!({"rename-command": rename}), "spec.config.rename-command: give a command, one space");
        }
    }

    #[test]
    fn no_value_leaves_its_quotes() {
        check(json!({"a": "1\"\r\nport 1\t\\"}), "a \"1\\\"\\r\\nport 1\\t\\\\\"\n");
        check(json!({"a": "\0\u{7f}é"}), "a \"\\x00\\x7f\\xc3\\xa9\"\n");
    }

    #[test]
    fn no_name_carries_a_directive() {
        for name in ["", "hz 1\nport", "port ", "\"port\"", "#hz", "-hz", "pört", &"a".repeat(65)] {
            check_refused(json!({name: 1}), "is not the name of a setting");
        }
    }

    #[test]
    fn owned_settings_are_refused_by_name_in_any_case() {
        for name in [
            "port",
            "RequirePass",
            "include",
            "tls-port",
            "unixsocketperm",
            "replicaof",
            "primaryauth",
            "bind-source-addr",
        ] {
            check_refused(json!({name: 1}), &format!("spec.config.{name}: the operator owns"));
        }
    }

    #[test]
    fn values_of_other_shapes_are_refused() {
        for value in [json!(null), json!({"a": 1}), json!([[1]])] {
            check_refused(json!({"hz": value}), "spec.config.hz: must be a string");
        }
        check_refused(json!({"save": []}), "an empty list");
        check_refused(json!({"hz": 1, "HZ": 2}), "the same setting as HZ");
        check_refused(json!({"a": "x".repeat(MAX_BYTES)}), "more than 65536 bytes");
    }
}
