//! One INFO for a whole cluster: amounts are added up, and the rest is the first master's.

use redoubt_base::number::format_memory;

const SUMMED_SECTIONS: [&str; 7] = ["Clients", "Memory", "Stats", "CPU", "Commandstats", "Errorstats", "Keyspace"];
/// Parts of the names of fields that make no sense as sums.
const NOT_AMOUNTS: [&str; 8] = ["ratio", "perc", "per_call", "avg_", "_max_", "maxclients", "latest_", "system_memory"];

type Section<'a> = (&'a str, Vec<(&'a str, String)>);

pub fn merge(texts: &[impl AsRef<str>]) -> String {
    let mut sections: Vec<Section> = Vec::new();
    for (server, text) in texts.iter().enumerate() {
        for (title, body) in text.as_ref().split("\r\n\r\n").filter_map(|it| it.strip_prefix("# ")).map(first_line) {
            let at = sections.iter().position(|(known, _)| *known == title).unwrap_or(sections.len());
            sections.resize(sections.len().max(at + 1), (title, Vec::new()));
            let fields = &mut sections[at].1;
            if server > 0 && !SUMMED_SECTIONS.contains(&title) {
                continue;
            }
            for (name, value) in body.lines().filter_map(|line| line.split_once(':')) {
                match fields.iter_mut().find(|(known, _)| *known == name) {
                    Some((_, total)) => *total = add(name, total, value),
                    None => fields.push((name, value.into())),
                }
            }
        }
    }
    sections.iter().map(write).collect::<Vec<_>>().join("\r\n")
}

fn first_line(text: &str) -> (&str, &str) {
    text.split_once("\r\n").unwrap_or((text, ""))
}

fn add(name: &str, total: &str, value: &str) -> String {
    if total.contains('=') {
        let parts = total.split(',').zip(value.split(',')).filter_map(|(total, value)| {
            let ((name, total), (_, value)) = total.split_once('=').zip(value.split_once('='))?;
            Some(format!("{name}={}", add(name, total, value)))
        });
        return parts.collect::<Vec<_>>().join(",");
    }
    let decimals = total.split_once('.').map_or(0, |(_, decimals)| decimals.len());
    match (total.parse::<f64>(), value.parse::<f64>()) {
        (Ok(total), Ok(value)) if !NOT_AMOUNTS.iter().any(|part| name.contains(part)) => {
            format!("{:.decimals$}", total + value)
        }
        _ => total.into(),
    }
}

fn write((title, fields): &Section) -> String {
    let bytes =
        |name: &str| fields.iter().find(|(known, _)| Some(*known) == name.strip_suffix("_human"))?.1.parse().ok();
    let line = |(name, value): &(&str, String)| match *name {
        "redis_mode" => "redis_mode:standalone\r\n".into(),
        "cluster_enabled" => "cluster_enabled:0\r\n".into(),
        _ => format!("{name}:{}\r\n", bytes(name).map_or_else(|| value.clone(), format_memory)),
    };
    format!("# {title}\r\n{}", fields.iter().map(line).collect::<String>())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn amounts_are_added_and_the_cluster_is_hidden() {
        let info = |id, bytes, keys| {
            format!(
                "# Server|redis_mode:cluster|process_id:{id}||# Memory|used_memory:{bytes}|used_memory_human:1B|\
                 mem_fragmentation_ratio:1.50||# Modules||# CPU|used_cpu_sys:0.250||# Keyspace|{keys}"
            )
            .replace('|', "\r\n")
        };
        let texts = [info(1, 1024, ""), info(2, 1024, "db0:keys=2,avg_ttl=9|"), info(3, 512, "db0:keys=3,avg_ttl=1|")];
        assert_eq!(
            merge(&texts).replace("\r\n", "|"),
            "# Server|redis_mode:standalone|process_id:1||# Memory|used_memory:2560|used_memory_human:2.50K|\
             mem_fragmentation_ratio:1.50||# Modules||# CPU|used_cpu_sys:0.750||# Keyspace|db0:keys=5,avg_ttl=9|"
        );
    }
}
