//! Checks that the files made from the API types are current. With `REGENERATE=1` it rewrites them instead.

use std::fmt::Write;
use std::path::Path;
use std::{env, fs};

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
fn the_crd_is_current() {
    let yaml = format!("# {NOTICE}\n{}", serde_saphyr::to_string(&redoubt_operator::api::crd()).unwrap());
    check("crds/redoubts.yaml", &yaml);
    check("charts/redoubt-operator/files/redoubts.yaml", &yaml);
}

#[test]
fn the_reference_is_current() {
    let crd = json!(redoubt_operator::api::crd());
    let schema = &crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
    let mut page = format!("<!-- {NOTICE} -->\n# The Redoubt resource\n\n");
    writeln!(page, "`apiVersion: redoubt.dev/v1alpha1`, `kind: Redoubt`. {}", description(schema)).unwrap();
    page += "[Running on Kubernetes](operator.md) explains how the fields behave.\n\n## metadata\n\n";
    for rule in schema["x-kubernetes-validations"].as_array().unwrap() {
        writeln!(page, "- `{}`: {}.", text(&rule["rule"]), text(&rule["message"])).unwrap();
    }
    for part in ["spec", "status"] {
        let part_schema = &schema["properties"][part];
        writeln!(page, "\n## {part}\n\n{}\n", description(part_schema)).unwrap();
        page += "| field | type | default | meaning |\n|---|---|---|---|\n";
        rows("", part_schema, &mut page);
    }
    page += "\n## What the API server refuses in a spec\n\n";
    let spec = &schema["properties"]["spec"];
    for part in [spec, &spec["properties"]["storage"]] {
        for rule in part["x-kubernetes-validations"].as_array().unwrap() {
            writeln!(page, "- {}.", text(&rule["message"])).unwrap();
        }
    }
    check("docs/reference.md", &page);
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
