//! Finds a block with nothing after it, such as `tls:`. Some mean "on" by that, and templates mean "off".
//!
//! A creation or a server-side apply stores it as null. `kubectl apply` drops it, and keeps it only in an annotation.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use serde_json::Value;

use super::Invalid;
use crate::names::annotation;

const LAST_APPLIED: &str = "kubectl.kubernetes.io/last-applied-configuration";

/// The blocks that do something only if they are there.
pub struct Blanks {
    names: Vec<&'static str>,
}

impl Blanks {
    /// `spec` is as the API server has it.
    pub fn of(meta: &ObjectMeta, spec: &Value) -> Self {
        let applied: Value =
            annotation(meta, LAST_APPLIED).and_then(|it| serde_json::from_str(it).ok()).unwrap_or_default();
        let is_blank = |name: &&str| spec.get(name).or(applied["spec"].get(name)).is_some_and(Value::is_null);
        let has_sentinels = spec["mode"] == "Sentinel";
        let names = ["tls", "proxy", "backup", "bootstrap"].into_iter().chain((!has_sentinels).then_some("sentinel"));
        Self { names: names.filter(is_blank).collect() }
    }

    pub fn has_tls(&self) -> bool {
        self.names.contains(&"tls")
    }

    /// A running instance ignores `bootstrap`, and keeps a `sentinel` from an earlier mode.
    pub fn check(&self, is_new: bool) -> Result<(), Invalid> {
        let remedy = |name| match name {
            "tls" | "proxy" => Some("write {enabled: true} or {enabled: false}"),
            "backup" => Some("give it a destination, or remove the line"),
            "bootstrap" => is_new.then_some("give it a backup or an import, or remove the line"),
            _ => is_new.then_some("set mode to Sentinel, or remove the line"),
        };
        match self.names.iter().find_map(|name| Some((name, remedy(name)?))) {
            Some((name, remedy)) => {
                Err(Invalid::new(format!("spec.{name}"), format!("has nothing after it; {remedy}")))
            }
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::names::labels;

    fn refused(stored: Value, applied: Value, is_new: bool) -> Option<String> {
        let annotations = Some(labels([(LAST_APPLIED, &json!({"spec": applied}).to_string())]));
        let blanks = Blanks::of(&ObjectMeta { annotations, ..ObjectMeta::default() }, &stored);
        blanks.check(is_new).err().map(|invalid| invalid.path)
    }

    #[test]
    fn a_blank_block_is_found_however_it_was_applied() {
        for name in ["tls", "proxy", "backup", "bootstrap", "sentinel"] {
            let path = Some(format!("spec.{name}"));
            assert_eq!(refused(json!({name: null}), json!({}), true), path);
            assert_eq!(refused(json!({}), json!({name: null}), true), path);
            assert_eq!(refused(json!({name: {"enabled": false}}), json!({name: null}), true), None);
        }
    }

    #[test]
    fn one_that_means_the_same_as_an_empty_block_is_fine() {
        let harmless = json!({"mode": "Sentinel", "sentinel": null, "auth": null, "resources": null, "service": null});
        assert_eq!(refused(harmless, json!("not an object"), true), None);
        assert_eq!(refused(json!({"bootstrap": null, "sentinel": null}), json!({}), false), None);
    }
}
