//! Checks that the files made from the API types are current. With `REGENERATE=1` it rewrites them instead.

use std::fmt::Write;
use std::path::Path;
use std::{env, fs};

use redoubt_operator::api::crds;
use serde_json::{Value, json};

const NOTICE: &str = "Generated from operator/src/api by `make generate`. Do not edit.";

#[track_caller]
fn check(path: &str, expected: &str) {
    let file = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path);
    if env::var_os("REGENERATE").is_some() {
        fs::write(&file, expected).unwrap();
    }
    assert!(fs::read_to_string(file).unwrap() == expected, "{path} is stale; run `make generate`");
}

#[test]
fn the_crds_are_current() {
    for crd in crds() {
        let yaml = format!("# {NOTICE}\n{}", serde_saphyr::to_string(&crd).unwrap());
        check(&format!("crds/{}.yaml", crd.spec.names.plural), &yaml);
        check(&format!("charts/redoubt-operator/files/{}.yaml", crd.spec.names.plural), &yaml);
    }
}

#[test]
fn the_reference_is_current() {
    let mut page = format!("<!-- {NOTICE} -->\n# The resources\n\nBoth have `apiVersion: redoubt.dev/v1alpha1`. ");
    page += "[Running on Kubernetes](operator.md) and [Backups](backups.md) explain how the fields behave.\n";
    for crd in crds().map(|crd| json!(crd)) {
        let schema = &crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
        writeln!(page, "\n## {}\n\n{}", text(&crd["spec"]["names"]["kind"]), description(schema)).unwrap();
        for part in ["spec", "status"] {
            let part_schema = &schema["properties"][part];
            writeln!(page, "\n### {part}\n\n{}\n", description(part_schema)).unwrap();
            page += "| field | type | default | meaning |\n|---|---|---|---|\n";
            rows("", part_schema, &mut page);
        }
        page += "\n### What the API server refuses\n\n";
        refusals("", schema, &mut page);
    }
    check("docs/reference.md", &page);
}

fn refusals(path: &str, schema: &Value, page: &mut String) {
    for rule in schema["x-kubernetes-validations"].as_array().into_iter().flatten() {
        writeln!(page, "- `{}`: {}.", path.strip_prefix('.').unwrap_or("metadata"), text(&rule["message"])).unwrap();
    }
    for (name, field) in schema["properties"].as_object().into_iter().flatten().filter(|(name, _)| *name != "status") {
        refusals(&format!("{path}.{name}"), field, page);
    }
}

fn rows(prefix: &str, schema: &Value, page: &mut String) {
    for (name, field) in schema["properties"].as_object().into_iter().flatten() {
        let default = field.get("default").map(|value| format!("`{value}`")).unwrap_or_default();
        let meaning = description(field);
        assert!(!meaning.is_empty(), "{prefix}{name} has no description");
        writeln!(page, "| `{prefix}{name}` | {} | {default} | {meaning} |", type_of(field)).unwrap();
        rows(&format!("{prefix}{name}."), field, page);
        rows(&format!("{prefix}{name}[]."), &field["items"], page);
    }
}

fn type_of(field: &Value) -> String {
    if let Some(choices) = field["enum"].as_array() {
        return choices.iter().map(|choice| format!("`{}`", text(choice))).collect::<Vec<_>>().join(", ");
    }
    match text(&field["type"]) {
        "array" => "list".into(),
        "object" if field.get("additionalProperties").is_some() => "map".into(),
        other => other.into(),
    }
}

fn description(schema: &Value) -> String {
    text(&schema["description"]).replace('\n', " ")
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}
