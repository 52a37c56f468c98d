//! What clients read to learn about a server: its command table, and the names of the fields in its reports.

use std::collections::{BTreeMap, BTreeSet};

use redoubt_harness::{Client, Server};
use redoubt_resp::Frame;

use super::{field, fields, servers, text};

/// The commands of Redis 7.2 that this server lacks, by what they are for. A parent stands for its subcommands.
const ABSENT: &[(&str, &str)] = &[("modules", "module|load module|loadex module|unload")];

/// Asks each server, ours first, in RESP3.
fn ask<T>(servers: &[Server], question: impl Fn(&mut Client) -> T) -> Vec<T> {
    let answer = |server: &Server| {
        let mut client = server.client();
        client.run("hello 3");
        question(&mut client)
    };
    servers.iter().map(answer).collect()
}

fn is_absent(name: &str) -> bool {
    ABSENT
        .iter()
        .flat_map(|(_, names)| names.split(' '))
        .any(|absent| name == absent || name.starts_with(&format!("{absent}|")))
}

/// The entries of COMMAND by name, without their subcommands or the prose in their key specifications.
fn command_table(client: &mut Client) -> BTreeMap<String, Vec<Frame>> {
    let all = client.run("command");
    let without_notes = |spec: &Frame| {
        let pairs = spec.items().chunks(2).filter(|pair| text(&pair[0]) != "notes");
        Frame::Map(pairs.flatten().cloned().collect())
    };
    let entry = |command: &Frame| {
        let specs = Frame::Set(command.items()[8].items().iter().map(without_notes).collect());
        (text(&command.items()[0]), [&command.items()[1..8], &[specs]].concat())
    };
    all.items().iter().flat_map(|parent| parent.items()[9].items().iter().chain([parent])).map(entry).collect()
}

/// The commands that a server says Redis had by 7.2.
fn commands_of_7_2(client: &mut Client) -> Vec<String> {
    let docs = client.run("command docs");
    let all = fields(&docs).flat_map(|(name, doc)| fields(field(doc, "subcommands")).chain([(name, doc)]));
    all.filter(|(_, doc)| text(field(doc, "since")).as_str() <= "7.2.0").map(|(name, _)| name).collect()
}

#[test]
fn the_command_table_is_that_of_redis() {
    const PARTS: [&str; 8] = ["arity", "flags", "first key", "last key", "step", "categories", "tips", "key specs"];
    let servers = servers();
    let (tables, mut faults) = (ask(&servers, command_table), Vec::new());
    let expected: BTreeSet<_> = ask(&servers[1..], commands_of_7_2).into_iter().flatten().collect();
    assert!(expected.contains("waitaof") && expected.contains("xinfo|stream"));
    for name in expected.iter().filter(|name| !is_absent(name)) {
        let Some(ours) = tables[0].get(name) else {
            faults.push(format!("{name} is missing"));
            continue;
        };
        for (index, part) in PARTS.iter().enumerate() {
            let theirs: Vec<_> = tables[1..].iter().filter_map(|table| Some(&table.get(name)?[index])).collect();
            // In 7.2 alone, neither is marked as blocking, and only WAITAOF is barred from scripts.
            let is_right = match (name.as_str(), *part) {
                ("wait", "flags") => ours[index].items().is_empty(),
                ("waitaof", "flags") => ours[index].to_string() == "~[+noscript]",
                ("waitaof", "categories") => ours[index].to_string() == "~[+@slow +@connection]",
                _ => theirs.contains(&&ours[index]),
            };
            if !is_right {
                faults.push(format!("{name} has the {part} {}, not {}", ours[index], theirs[0]));
            }
        }
    }
    assert!(faults.is_empty(), "\n{}", faults.join("\n"));
}

/// We must have the names that all witnesses have, in their order, and no name that none has but for `ours_alone`.
#[track_caller]
fn check_names(ours_alone: &[&str], names: impl Fn(&mut Client) -> Vec<String>) {
    let all = ask(&servers(), |client| {
        client.run("set key value ex 1000");
        names(client)
    });
    let (ours, witnesses) = (&all[0], &all[1..]);
    let is_common = |name: &&String| witnesses.iter().all(|witness| witness.contains(name));
    let missing: Vec<_> = witnesses[0].iter().filter(is_common).filter(|name| !ours.contains(name)).collect();
    let added: Vec<_> = ours.iter().filter(|name| witnesses.iter().all(|witness| !witness.contains(name))).collect();
    assert!(missing.is_empty() && added == ours_alone, "missing: {missing:?}\nadded: {added:?}");
    let order = |names: &[String]| names.iter().filter(is_common).cloned().collect::<Vec<_>>();
    assert!(order(ours).len() > 5);
    assert!(witnesses.iter().any(|witness| order(witness) == order(ours)), "{ours:?}\n{:?}", witnesses[0]);
}

#[test]
fn info_has_the_fields_of_redis() {
    check_names(&["redoubt_version"], |client| {
        // A build of Valkey 7.2 can stand in for Redis but for these.
        let is_shared = |name: &&str| !["", "server_name", "valkey_version"].contains(name);
        client
            .text("info")
            .lines()
            .filter_map(|line| line.split(':').next())
            .filter(is_shared)
            .map(String::from)
            .collect()
    });
}

#[test]
fn client_list_has_the_fields_of_redis() {
    check_names(&[], |client| {
        client.text("client info").split(' ').filter_map(|pair| Some(pair.split_once('=')?.0.into())).collect()
    });
}

#[test]
fn hello_and_memory_stats_have_the_fields_and_types_of_redis() {
    for command in ["hello", "memory stats"] {
        check_names(&[], |client| {
            let typed = |(name, value)| format!("{name} {:?}", std::mem::discriminant::<Frame>(value));
            fields(&client.run(command)).map(typed).collect()
        });
    }
}
