//! Reads `spec.podTemplate`, which the CRD leaves unchecked, and keeps it off the parts that the operator relies on.

use std::path::Path;

use k8s_openapi::api::core::v1::{PodSpec, PodTemplateSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use serde_json::Value;

use super::Invalid;
use crate::names::{CONFIG_VOLUME, CONTAINER, DATA_FOLDER, DATA_VOLUME, ENV_PREFIX, MANAGED_BY, PREFIX};

const PATH: &str = "spec.podTemplate";
const MAX_BYTES: usize = 64 * 1024;

pub fn parse(written: &Value) -> Result<PodTemplateSpec, Invalid> {
    if written.to_string().len() > MAX_BYTES {
        return Err(Invalid::new(PATH, format!("takes more than {MAX_BYTES} bytes as JSON")));
    }
    let template: PodTemplateSpec = serde_path_to_error::deserialize(written)
        .map_err(|error| Invalid::new(format!("{PATH}.{}", error.path()), error.inner().to_string()))?;
    if let Some(path) = first_dropped(written, &serde_json::json!(template)) {
        return Err(Invalid::new(format!("{PATH}{path}"), "a pod has no such field"));
    }
    template.metadata.as_ref().map(check_metadata).transpose()?;
    template.spec.as_ref().map(check_spec).transpose()?;
    Ok(template)
}

/// The path of a field that parsing skipped, as it does a misspelt one.
fn first_dropped(written: &Value, parsed: &Value) -> Option<String> {
    match written {
        Value::Object(fields) => fields.iter().filter(|(_, value)| !value.is_null()).find_map(|(name, value)| {
            let rest = parsed.get(name).map_or(Some(String::new()), |parsed| first_dropped(value, parsed))?;
            Some(format!(".{name}{rest}"))
        }),
        Value::Array(items) => items
            .iter()
            .enumerate()
            .find_map(|(index, item)| Some(format!("[{index}]{}", first_dropped(item, &parsed[index])?))),
        _ => None,
    }
}

fn check_metadata(meta: &ObjectMeta) -> Result<(), Invalid> {
    if (ObjectMeta { labels: None, annotations: None, ..meta.clone() }) != ObjectMeta::default() {
        return Err(Invalid::new(format!("{PATH}.metadata"), "may hold only labels and annotations"));
    }
    for (field, entries) in [("labels", &meta.labels), ("annotations", &meta.annotations)] {
        let mut names = entries.iter().flatten().map(|(name, _)| name);
        if let Some(name) = names.find(|name| name.starts_with(PREFIX) || *name == MANAGED_BY) {
            return Err(Invalid::new(format!("{PATH}.metadata.{field}"), format!("the operator owns {name}")));
        }
    }
    Ok(())
}

fn check_spec(spec: &PodSpec) -> Result<(), Invalid> {
    let refuse = |field: &str, problem: &str| Err(Invalid::new(format!("{PATH}.spec.{field}"), problem));
    if let Some(volume) = spec.volumes.iter().flatten().find(|it| [CONFIG_VOLUME, DATA_VOLUME].contains(&&*it.name)) {
        return refuse("volumes", &format!("the operator owns {}; choose another name", volume.name));
    }
    for (field, set) in [("hostname", spec.hostname.is_some()), ("subdomain", spec.subdomain.is_some())] {
        if set {
            return refuse(field, "the StatefulSet names its pods");
        }
    }
    for (index, container) in spec.containers.iter().enumerate() {
        let field = |name: &str| format!("containers[{index}].{name}");
        if container.name.is_empty() {
            return refuse(&field("name"), &format!("is required; the engine's container is named {CONTAINER}"));
        }
        let mut mounts = container.volume_mounts.iter().flatten();
        let hides_data = mounts.any(|mount| Path::new("/").join(&mount.mount_path).starts_with(DATA_FOLDER));
        let takes_variable = container.env.iter().flatten().any(|variable| variable.name.starts_with(ENV_PREFIX));
        let owned = [
            ("env", takes_variable, "the operator owns the variables that start with REDOUBT_"),
            ("volumeMounts", hides_data, "the operator mounts the data folder; use spec.storage"),
            ("image", container.image.is_some(), "use spec.image"),
            ("resources", container.resources.is_some(), "use spec.resources"),
            ("command", container.command.is_some(), "the operator starts the server; put settings in spec.config"),
            ("args", container.args.is_some(), "put settings in spec.config"),
        ];
        if let Some((name, _, instead)) = owned.iter().find(|(_, set, _)| *set && container.name == CONTAINER) {
            return refuse(&field(name), instead);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[track_caller]
    fn check_refused(template: Value, start: &str) {
        let error = parse(&template).unwrap_err().to_string();
        assert!(error.starts_with(&format!("{PATH}{start}")), "{error}");
    }

    #[test]
    fn a_misspelt_field_is_named() {
        check_refused(json!({"nodeSelector": {}}), ".nodeSelector: a pod has no such field");
        check_refused(json!({"spec": {"tolerations": [{}, {"kye": "a"}]}}), ".spec.tolerations[1].kye: a pod has no");
    }

    #[test]
    fn a_wrong_type_is_named() {
        check_refused(json!({"spec": {"tolerations": "all"}}), ".spec.tolerations: invalid type");
        check_refused(json!({"metadata": {"labels": {"a": 1}}}), ".metadata.labels.a: invalid type");
    }

    #[test]
    fn the_operators_parts_are_refused() {
        check_refused(json!({"metadata": {"labels": {"redoubt.dev/role": "x"}}}), ".metadata.labels: the operator");
        check_refused(json!({"metadata": {"annotations": {"redoubt.dev/config": ""}}}), ".metadata.annotations: ");
        check_refused(json!({"metadata": {"finalizers": ["a/b"]}}), ".metadata: may hold only");
        check_refused(json!({"spec": {"volumes": [{"name": "redoubt-config"}]}}), ".spec.volumes: the operator");
        check_refused(json!({"spec": {"volumes": [{"name": "data"}]}}), ".spec.volumes: the operator owns data");
        let engine = json!({"name": "redoubt", "volumeMounts": [{"name": "x", "mountPath": "/data/appendonlydir"}]});
        check_refused(json!({"spec": {"containers": [engine]}}), ".spec.containers[0].volumeMounts: the operator");
        let engine = json!({"name": "redoubt", "env": [{"name": "REDOUBT_MANAGED", "value": "no"}]});
        check_refused(json!({"spec": {"containers": [engine]}}), ".spec.containers[0].env: the operator");
        check_refused(json!({"spec": {"hostname": "a"}}), ".spec.hostname: ");
        check_refused(json!({"spec": {"containers": [{"env": []}]}}), ".spec.containers[0].name: is required");
        check_refused(
            json!({"spec": {"containers": [{"name": "redoubt", "image": "x"}]}}),
            ".spec.containers[0].image: use spec.image",
        );
    }

    #[test]
    fn size_is_limited() {
        check_refused(json!({"metadata": {"annotations": {"a": "x".repeat(MAX_BYTES)}}}), ": takes more than");
    }

    #[test]
    fn another_container_may_set_anything() {
        let sidecar = json!({"name": "other", "image": "x", "args": [], "resources": {"limits": {"cpu": 0.5}}});
        let template = parse(&json!({"metadata": null, "spec": {"containers": [sidecar]}})).unwrap();
        assert_eq!(json!(template)["spec"]["containers"][0]["resources"]["limits"]["cpu"], "0.5");
    }
}
