//! Tells whether a live object already says all that we would write, so that a settled instance causes no writes.
//!
//! What others have added (defaults, labels, injected containers) is not drift. A false alarm costs one apply that
//! changes nothing. A field that we stop setting goes unnoticed, so every such change must also change a field that
//! we do set, as the revision annotation does for a pod template.
//!
//! Nor is it drift what admission made of our last write, since it would do the same to the next. The API server's
//! record of field ownership tells that from an edit: an edit takes a field from us, and a mutating webhook does not.

use serde_json::{Value, json};

use crate::build::{Child, Kind};
use crate::digest;
use crate::names::{APPLIED_DIGEST, OPERATOR};

/// Notes on an object what we asked for. A Secret's digest would help to guess its passwords.
pub fn marked(mut child: Child) -> Child {
    if child.kind != Kind::Secret {
        child.object["metadata"]["annotations"][APPLIED_DIGEST] = json!(digest_of(&child.object));
    }
    child
}

fn digest_of(object: &Value) -> String {
    digest(object.to_string().as_bytes())
}

pub fn differs(live: &Value, desired: &Value) -> bool {
    let was_applied = live["metadata"]["annotations"][APPLIED_DIGEST] == digest_of(desired);
    let is_ours = |entry: &&Value| {
        entry["operation"] == "Apply" && entry["manager"].as_str().is_some_and(|name| name.starts_with(OPERATOR))
    };
    let mut entries = live["metadata"]["managedFields"].as_array().into_iter().flatten();
    let owned = entries.find(is_ours).filter(|_| was_applied).map_or(&Value::Null, |entry| &entry["fieldsV1"]);
    !covers(live, desired, owned)
}

/// `owned` has the fields that are still as our write of `desired` left them, in the form of `managedFields`.
fn covers(live: &Value, desired: &Value, owned: &Value) -> bool {
    match (live, desired) {
        (Value::Object(_) | Value::Null, Value::Object(desired)) => desired.iter().all(|(name, desired)| {
            let (live, owned) = (&live[name], &owned[format!("f:{name}")]);
            match name.as_str() {
                // One more label in a selector selects something else.
                "selector" => live == desired,
                // It is owned whole.
                _ if owned.as_object().is_some_and(|fields| fields.is_empty()) => true,
                "limits" | "requests" => same_quantities(live, desired, owned),
                _ => covers(live, desired, owned),
            }
        }),
        (Value::Array(live), Value::Array(desired)) if desired.iter().all(Value::is_object) => {
            desired.iter().all(|desired| covers_item(live, desired, owned))
        }
        (Value::Null, desired) => is_zero(desired),
        _ => live == desired,
    }
}

/// `managedFields` names a list's item by its key, as JSON.
fn covers_item(live: &[Value], desired: &Value, owned: &Value) -> bool {
    let items = owned.as_object().into_iter().flatten();
    let mut items = items.filter_map(|(name, fields)| Some((name.strip_prefix("k:")?.parse::<Value>().ok()?, fields)));
    match items.find(|(key, _)| covers(desired, key, &Value::Null)) {
        Some((key, fields)) => {
            let live = live.iter().find(|live| covers(live, &key, &Value::Null));
            live.is_none_or(|live| covers(live, desired, fields))
        }
        None => live.iter().any(|live| covers(live, desired, &Value::Null)),
    }
}

/// The API server leaves out most fields that hold their type's zero.
fn is_zero(value: &Value) -> bool {
    match value {
        Value::Null => true,
        Value::Bool(on) => !on,
        Value::Number(number) => number.as_i64() == Some(0),
        Value::String(text) => text.is_empty(),
        Value::Array(items) => items.is_empty(),
        Value::Object(fields) => fields.values().all(is_zero),
    }
}

/// The API server rewrites `0.5` as `500m`, and `1024Mi` as `1Gi`.
fn same_quantities(live: &Value, desired: &Value, owned: &Value) -> bool {
    let same = |live: &Value, desired: &Value| match (amount(live), amount(desired)) {
        (Some(live), Some(desired)) => (live - desired).abs() <= desired.abs() * 1e-12,
        _ => live == desired,
    };
    let is_owned = |name: &str| !owned[format!("f:{name}")].is_null();
    desired.as_object().into_iter().flatten().all(|(name, desired)| same(&live[name], desired) || is_owned(name))
}

fn amount(quantity: &Value) -> Option<f64> {
    crate::quantity::amount(quantity.as_str()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn additions_and_rewordings_are_not_drift() {
        for (live, desired) in [
            (json!({"a": 1, "b": 2}), json!({"a": 1})),
            (json!({"list": [{"name": "x"}, {"name": "y", "z": 1}]}), json!({"list": [{"name": "y"}]})),
            (json!({}), json!({"a": false, "b": "", "c": [], "d": {"e": 0}})),
            (json!({"limits": {"a": "500m", "b": "1Gi"}}), json!({"limits": {"a": "0.5", "b": "1024Mi"}})),
            (json!({"requests": {"a": "1k"}}), json!({"requests": {"a": "1e3"}})),
        ] {
            assert!(!differs(&live, &desired), "{live} {desired}");
        }
    }

    #[test]
    fn changes_and_removals_are() {
        for (live, desired) in [
            (json!({"a": 2}), json!({"a": 1})),
            (json!({}), json!({"a": {"b": 1}})),
            (json!({"a": true}), json!({"a": false})),
            (json!({"list": [{"name": "x"}]}), json!({"list": [{"name": "y"}]})),
            (json!({"args": ["a", "b"]}), json!({"args": ["a"]})),
            (json!({"selector": {"a": "1", "b": "2"}}), json!({"selector": {"a": "1"}})),
            (json!({"limits": {"a": "1G"}}), json!({"limits": {"a": "1Gi"}})),
            (json!({}), json!({"limits": {"a": "1"}})),
        ] {
            assert!(differs(&live, &desired), "{live} {desired}");
        }
    }

    #[test]
    fn what_admission_made_of_our_write_is_not_drift_and_an_edit_is() {
        let asked = |image| {
            let container = json!({"name": "a", "image": image, "resources": {"limits": {"cpu": "1"}}});
            json!({"metadata": {}, "spec": {"containers": [container], "group": 7}})
        };
        let desired = asked("ours");
        let mut live = marked(Child { kind: Kind::StatefulSet, name: String::new(), object: desired.clone() }).object;
        live["spec"] = json!({"containers": [{"name": "a", "image": "mirror", "resources": {"limits": {"cpu": "2"}}}]});
        let container = json!({".": {}, "f:name": {}, "f:image": {}, "f:resources": {"f:limits": {"f:cpu": {}}}});
        let fields = json!({"f:spec": {"f:containers": {r#"k:{"name":"a"}"#: container}, "f:group": {}}});
        live["metadata"]["managedFields"] =
            json!([{"manager": "redoubt-operator/cache", "operation": "Apply", "fieldsV1": fields}]);
        assert!(!differs(&live, &desired));
        assert!(differs(&live, &asked("another")));

        let container = r#"/f:containers/k:{"name":"a"}"#;
        for (parent, field) in [("", "f:group"), (container, "f:image"), (container, "f:resources")] {
            let mut edited = live.clone();
            let owned = edited.pointer_mut(&format!("/metadata/managedFields/0/fieldsV1/f:spec{parent}")).unwrap();
            owned.as_object_mut().unwrap().remove(field);
            assert!(differs(&edited, &desired), "{field}");
        }
    }
}
