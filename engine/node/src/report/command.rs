//! COMMAND, and the HELP of every command with subcommands: the command table, as clients see it.

use redoubt_base::glob;
use redoubt_commands::table::{Begin, Find};

use super::syntax;
use crate::{prelude::*, table};

pub fn rows() -> Vec<Row> {
    const UNORDERED: &str = "nondeterministic_output_order";
    let row = |name, arity, handler| Row::new(name, arity, handler).flags(LOADING | STALE).acl(Categories::CONNECTION);
    vec![
        row("command", -1, info).tips(UNORDERED).doc("2.8.13", "", "Describes every command."),
        row("command|info", -2, info).tips(UNORDERED).doc(
            "2.8.13",
            "[command-name [command-name ...]]",
            "Gives commands' arity, flags and keys.",
        ),
        row("command|docs", -2, docs).tips(UNORDERED).doc(
            "7.0.0",
            "[command-name [command-name ...]]",
            "Gives commands' summaries and arguments.",
        ),
        row("command|count", 2, count).doc("2.8.13", "", "Counts the commands."),
        row("command|list", -2, list).tips(UNORDERED).doc(
            "7.0.0",
            "[FILTERBY <MODULE module-name | ACLCAT category | PATTERN pattern>]",
            "Lists the commands' names.",
        ),
        row("command|getkeys", -3, |node, call| keys(node, call, false)).doc(
            "2.8.13",
            "command [arg [arg ...]]",
            "Picks out the keys of a request.",
        ),
        row("command|getkeysandflags", -3, |node, call| keys(node, call, true)).doc(
            "7.0.0",
            "command [arg [arg ...]]",
            "Picks out the keys of a request, with what it does to each.",
        ),
    ]
}

pub fn help(_: &mut Node, call: &mut Call) -> Result {
    let parent = call.command.parent_name().and_then(|name| table::by_name(name.as_bytes())).unwrap_or(call.command);
    let heading =
        format!("{} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:", parent.spec.name.to_uppercase());
    call.reply.array(1 + 2 * parent.subcommands().len());
    call.reply.simple(heading);
    for child in parent.subcommands() {
        call.reply.simple(format!("{} {}", child.short_name().to_uppercase(), child.spec.syntax).trim_end());
        call.reply.simple(format!("    {}", child.spec.summary));
    }
    Ok(())
}

/// The commands that the arguments name, or all if there are none.
fn named(node: &Node, call: &Call) -> Vec<Option<&'static Command>> {
    match call.args.get(2..).unwrap_or_default() {
        [] => node.names.reachable().into_iter().map(Some).collect(),
        names => names.iter().map(|name| node.names.by_full_name(name)).collect(),
    }
}

fn write_words(reply: &mut Reply, words: impl Iterator<Item = String>) {
    let words: Vec<_> = words.collect();
    reply.set(words.len());
    words.into_iter().for_each(|word| reply.simple(word));
}

fn write_key_flags(reply: &mut Reply, flags: KeyFlags) {
    write_words(
        reply,
        flags.iter_names().map(|(name, _)| if name.len() == 2 { name.into() } else { name.to_lowercase() }),
    );
}

fn info(node: &mut Node, call: &mut Call) -> Result {
    let commands = named(node, call);
    call.reply.array(commands.len());
    for command in commands {
        match command {
            Some(command) => write_info(call.reply, command),
            None => call.reply.null(),
        }
    }
    Ok(())
}

fn write_info(reply: &mut Reply, command: &Command) {
    let spec = &command.spec;
    reply.array(10);
    reply.bulk(spec.name);
    reply.int(spec.arity.into());
    write_words(reply, spec.flags.difference(MAY_REPLICATE).iter_names().map(|(name, _)| name.to_lowercase()));
    spec.legacy_range().0.into_iter().for_each(|number| reply.int(number as i64));
    write_words(reply, spec.categories.iter_names().map(|(name, _)| format!("@{}", name.to_lowercase())));
    reply.set(spec.tips.split_whitespace().count());
    spec.tips.split_whitespace().for_each(|tip| reply.bulk(tip));
    reply.set(spec.keys.len());
    spec.keys.iter().for_each(|keys| write_key_spec(reply, keys));
    match command.subcommands() {
        [] => reply.set(0),
        children => reply.array(children.len()),
    }
    command.subcommands().iter().for_each(|child| write_info(reply, child));
}

fn write_key_spec(reply: &mut Reply, keys: &KeySpec) {
    let step = |reply: &mut Reply, name, kind, keyword: Option<&str>, numbers: &[(&str, isize)]| {
        reply.field(name).map(2);
        reply.field("type").bulk(kind);
        reply.field("spec").map(numbers.len() + usize::from(keyword.is_some()));
        keyword.into_iter().for_each(|keyword| reply.field("keyword").bulk(keyword.to_uppercase()));
        numbers.iter().for_each(|(name, number)| reply.field(name).int(*number as i64));
    };
    reply.map(3);
    write_key_flags(reply.field("flags"), keys.flags);
    match keys.begin {
        Begin::Index(index) => step(reply, "begin_search", "index", None, &[("index", index as isize)]),
        Begin::Keyword(word, from) => step(reply, "begin_search", "keyword", Some(word), &[("startfrom", from)]),
        Begin::Unknown => step(reply, "begin_search", "unknown", None, &[]),
    }
    match keys.find {
        Find::Range { last, step: key_step, limit } => {
            step(
                reply,
                "find_keys",
                "range",
                None,
                &[("lastkey", last), ("keystep", key_step as isize), ("limit", limit as isize)],
            );
        }
        Find::Counted => step(reply, "find_keys", "keynum", None, &[("keynumidx", 0), ("firstkey", 1), ("keystep", 1)]),
        Find::Unknown => step(reply, "find_keys", "unknown", None, &[]),
    }
}

fn docs(node: &mut Node, call: &mut Call) -> Result {
    write_docs(call.reply, &named(node, call).into_iter().flatten().collect::<Vec<_>>());
    Ok(())
}

fn write_docs(reply: &mut Reply, commands: &[&Command]) {
    reply.map(commands.len());
    for command in commands {
        let (spec, children) = (&command.spec, command.subcommands());
        let arguments = syntax::parse(spec.syntax);
        let optional_fields = 3 * usize::from(spec.deprecated.is_some())
            + usize::from(!arguments.is_empty())
            + usize::from(!children.is_empty());
        reply.field(spec.name).map(3 + optional_fields);
        reply.field("summary").bulk(spec.summary);
        reply.field("since").bulk(spec.since);
        reply.field("group").bulk(spec.group.name());
        if let Some((since, instead)) = spec.deprecated {
            write_words(reply.field("doc_flags"), ["deprecated".into()].into_iter());
            reply.field("deprecated_since").bulk(since);
            reply.field("replaced_by").bulk(instead);
        }
        if !arguments.is_empty() {
            reply.field("arguments").array(arguments.len());
            arguments.iter().for_each(|argument| argument.write(reply));
        }
        if !children.is_empty() {
            write_docs(reply.field("subcommands"), &children.iter().collect::<Vec<_>>());
        }
    }
}

fn count(node: &mut Node, call: &mut Call) -> Result {
    call.reply.count(node.names.reachable().len());
    Ok(())
}

fn list(node: &mut Node, call: &mut Call) -> Result {
    let mut commands: Vec<_> = node
        .names
        .reachable()
        .into_iter()
        .flat_map(|parent| [parent].into_iter().chain(parent.subcommands()))
        .collect();
    match call.args[2..] {
        [] => {}
        [by, filter, value] if by.is("filterby") => match filter.keyword().as_bytes() {
            b"module" => commands.clear(),
            b"aclcat" => {
                commands.retain(|command| command.spec.categories.iter_names().any(|(name, _)| value.is(name)))
            }
            b"pattern" => commands.retain(|command| glob::matches_ignoring_case(value, command.spec.name.as_bytes())),
            _ => return Err(Error::SYNTAX),
        },
        _ => return Err(Error::SYNTAX),
    }
    call.reply.bulks(commands.iter().map(|command| command.spec.name));
    Ok(())
}

fn keys(node: &mut Node, call: &mut Call, with_flags: bool) -> Result {
    let args = &call.args[2..];
    let command = node.names.of_request(args).ok_or(Error::fixed("ERR Invalid command specified"))?;
    if !command.spec.has_keys() {
        return Err(Error::fixed("ERR The command has no key arguments"));
    }
    if !command.spec.accepts(args.len()) {
        return Err(Error::fixed("ERR Invalid number of arguments specified for command"));
    }
    let keys = command.spec.declared_keys(args);
    if keys.is_empty() && !command.has(NO_MANDATORY_KEYS) {
        return Err(Error::fixed("ERR Invalid arguments specified for command"));
    }
    call.reply.array(keys.len());
    for (at, flags) in keys {
        if with_flags {
            call.reply.array(2);
        }
        call.reply.bulk(args[at]);
        if with_flags {
            write_key_flags(call.reply, flags);
        }
    }
    Ok(())
}
