//! The manual's lists of commands and settings, made from the tables that the server runs on.

use std::fmt::Write;

use super::metrics;
use crate::{
    config::{
        Access, SETTINGS,
        others::{REFUSED, Values, WITHOUT_EFFECT},
    },
    table,
};

fn cell(text: &str) -> String {
    text.trim().replace('|', "\\|")
}

/// A Markdown table of commands for each group.
pub fn commands() -> String {
    let mut commands: Vec<_> = table::all().iter().filter(|command| command.short_name() != "help").collect();
    commands.retain(|command| command.children.is_empty() || command.spec.accepts(1));
    commands.sort_by_key(|command| command.spec.group);
    let mut text = String::new();
    for group in commands.chunk_by(|left, right| left.spec.group == right.spec.group) {
        let _ = writeln!(text, "\n### {}\n\n| Command | What it does |\n|---|---|", group[0].spec.group.name());
        for spec in group.iter().map(|command| &command.spec) {
            let usage = cell(&format!("{} {}", spec.name.replace('|', " ").to_uppercase(), spec.syntax));
            let note =
                spec.deprecated.map(|(_, instead)| format!(" Deprecated in favour of {instead}.")).unwrap_or_default();
            let _ = writeln!(text, "| `{usage}` | {}{note} |", cell(spec.summary));
        }
    }
    text
}

/// A Markdown table of the settings, and lists of those that do nothing.
pub fn settings() -> String {
    let mut text = String::from("\n| Setting | Default | CONFIG SET | Meaning |\n|---|---|---|---|\n");
    for setting in SETTINGS.iter() {
        let live = match setting.access {
            Access::Live | Access::Secret => "yes",
            Access::Protected => "protected",
            Access::AtStart => "no",
        };
        let default = if setting.default.is_empty() { "\"\"" } else { setting.default };
        let alias = setting.alias.map(|alias| format!(" Also `{alias}`.")).unwrap_or_default();
        let _ = writeln!(text, "| `{}` | `{default}` | {live} | {}{alias} |", setting.name, cell(setting.doc));
    }
    text += "\n### Refused\n\nA value that would promise what the server cannot do stops it from starting.\n\n";
    text += "| Setting | Accepted values | Others would need |\n|---|---|---|\n";
    for other in REFUSED {
        if let Values::Only { allowed, feature } = other.values {
            let allowed = allowed.iter().map(|value| if value.is_empty() { "\"\"" } else { value });
            let _ = writeln!(text, "| `{}` | {} | {feature} |", other.name, code_list(allowed));
        }
    }
    text += "\n### Without effect\n\nThese are checked, accepted with a warning in the log, and given back by CONFIG GET.\n\n";
    text += "| Settings | Why they are harmless |\n|---|---|\n";
    for group in WITHOUT_EFFECT {
        let _ = writeln!(text, "| {} | {} |", code_list(group.settings.iter().map(|other| other.name)), group.reason);
    }
    text
}

fn code_list<'a>(words: impl Iterator<Item = &'a str>) -> String {
    words.map(|word| format!("`{word}`")).collect::<Vec<_>>().join(", ")
}

/// A Markdown table of the metrics that are fields of INFO.
pub fn metrics() -> String {
    let mut text = String::from("\n| Metric | Type | Field |\n|---|---|---|\n");
    for (kind, list) in [("counter", metrics::COUNTERS), ("gauge", metrics::GAUGES)] {
        for (field, name) in metrics::pairs(list) {
            let _ = writeln!(text, "| `redis_{name}` | {kind} | `{field}` |");
        }
    }
    text
}
