//! Tells whether a live object already says all that we would write, so that a settled instance causes no writes.
//!
//! What others have added (defaults, labels, injected containers) is not drift. A false alarm costs one apply that
//! changes nothing. A field that we stop setting goes unnoticed, so every such change must also change a field that
//! we do set, as the revision annotation does for a pod template.

use serde_json::Value;

pub fn covers(live: &Value, desired: &Value) -> bool {
    match (live, desired) {
        (Value::Object(live), Value::Object(desired)) => desired.iter().all(|(name, desired)| {
            let live = live.get(name).unwrap_or(&Value::Null);
            match name.as_str() {
                // One more label in a selector selects something else.
                "selector" => live == desired,
                "limits" | "requests" => same_quantities(live, desired),
                _ => covers(live, desired),
            }
        }),
        (Value::Array(live), Value::Array(desired)) if desired.iter().all(Value::is_object) => {
            desired.iter().all(|desired| live.iter().any(|live| covers(live, desired)))
        }
        (Value::Null, desired) => is_zero(desired),
        _ => live == desired,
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
fn same_quantities(live: &Value, desired: &Value) -> bool {
    let same = |live: &Value, desired: &Value| match (amount(live), amount(desired)) {
        (Some(live), Some(desired)) => (live - desired).abs() <= desired.abs() * 1e-12,
        _ => live == desired,
    };
    desired.as_object().into_iter().flatten().all(|(name, desired)| same(&live[name], desired))
}

fn amount(quantity: &Value) -> Option<f64> {
    crate::quantity::amount(quantity.as_str()?)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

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
            assert!(covers(&live, &desired), "{live} {desired}");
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
            assert!(!covers(&live, &desired), "{live} {desired}");
        }
    }
}
