//! What clients read to learn about a server: its command table, and the names of the fields in its reports.

use std::collections::BTreeMap;

use redoubt_harness::Client;
use redoubt_resp::Frame;

use super::{fields, servers, text};

/// The commands of Redis 7.2 that this server lacks, by what they are for. A parent stands for its subcommands.
const ABSENT: &[(&str, &str)] = &[("modules", "module|load module|loadex module|unload")];
/// As in Valkey 8, so that a node's place in its cluster can be seen during a long load.
const ANSWERED_WHILE_LOADING: [&str; 4] = ["cluster|info", "cluster|myid", "cluster|myshardid", "cluster|nodes"];

/// Asks each server, ours first, in RESP3.
fn ask<T>(question: impl Fn(&mut Client) -> T) -> [T; 2] {
    servers().map(|server| {
        let mut client = server.client();
        client.run("hello 3");
        question(&mut client)
    })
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

#[test]
fn the_command_table_is_that_of_redis() {
    const PARTS: [&str; 8] = ["arity", "flags", "first key", "last key", "step", "categories", "tips", "key specs"];
    let ([table, expected], mut faults) = (ask(command_table), Vec::new());
    assert!(expected.contains_key("waitaof") && expected.contains_key("xinfo|stream"));
    for (name, theirs) in expected.iter().filter(|(name, _)| !is_absent(name)) {
        let Some(ours) = table.get(name) else {
            faults.push(format!("{name} is missing"));
            continue;
        };
        for (index, part) in PARTS.iter().enumerate().filter(|(index, _)| ours[*index] != theirs[*index]) {
            if !(ANSWERED_WHILE_LOADING.contains(&name.as_str()) && ours[index].to_string() == "~[+loading +stale]") {
                faults.push(format!("{name} has the {part} {}, not {}", ours[index], theirs[index]));
            }
        }
    }
    assert!(faults.is_empty(), "\n{}", faults.join("\n"));
}

/// We must have the names that Redis has, in its order, and no others but `ours_alone`.
#[track_caller]
fn check_names(ours_alone: &[&str], names: impl Fn(&mut Client) -> Vec<String>) {
    let [ours, theirs] = ask(|client| {
        client.run("set key value ex 1000");
        names(client)
    });
    let (shared, added): (Vec<_>, Vec<_>) = ours.into_iter().partition(|name| theirs.contains(name));
    let missing: Vec<_> = theirs.iter().filter(|name| !shared.contains(name)).collect();
    assert!(missing.is_empty() && added == ours_alone, "missing: {missing:?}\nadded: {added:?}");
    assert!(shared.len() > 5);
    assert_eq!(shared, theirs);
}

#[test]
fn info_has_the_fields_of_redis() {
    let owners = ["mem_scripts", "mem_snapshots", "mem_pending_frees", "mem_logs", "mem_slack", "mem_container_limit"];
    check_names(&[&["redoubt_version"][..], &owners].concat(), |client| {
        client
            .text("info")
            .lines()
            .filter_map(|line| line.split(':').next())
            .filter(|name| !name.is_empty())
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
