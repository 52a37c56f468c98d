//! The command line, which is redis-server's.

use std::{
    ffi::OsString,
    fmt::Display,
    io::Read,
    os::unix::ffi::OsStringExt,
    path::{Path, PathBuf},
};

use redoubt_base::{REDIS_VERSION, REDOUBT_VERSION, words};
use redoubt_node::config::{Directive, Startup};

use crate::files;

const USAGE: &str = "\
Usage: redoubt-server [FILE] [--SETTING VALUE...]... [-]
       redoubt-server [FILE] --sentinel [--SETTING VALUE...]... [--sentinel DIRECTIVE VALUE...]...
       redoubt-server [FILE] --proxy HOST:PORT... [--SETTING VALUE...]...
       redoubt-server --check-config [FILE] [--SETTING VALUE...]... [-]
       redoubt-server check-rdb FILE
       redoubt-server check-aof [--fix] FILE-OR-MANIFEST
       redoubt-server cli [--help | OPTION...] [COMMAND [ARGUMENT...]]
       redoubt-server --version | --help

FILE is a redis.conf, and - reads one from standard input. Each --SETTING acts as a further line of it.
--check-config reports the first mistake, and starts nothing.
check-rdb and check-aof report the first damage in saved data. --fix cuts an AOF's last file just before it, and keeps
what it cuts in a new file. Stop the server first.

Examples:
  redoubt-server --port 7777
  redoubt-server --port 7778 --proxy 127.0.0.1:7777
  redoubt-server /etc/redis.conf --maxmemory 1gb --maxmemory-policy allkeys-lru";

pub enum Request {
    Print(String),
    Check(Startup),
    Serve(Startup),
    CheckRdb(PathBuf),
    CheckAof { path: PathBuf, fix: bool },
}

pub fn parse(args: impl Iterator<Item = OsString>) -> Result<Request, String> {
    let mut args: Vec<Vec<u8>> = args.map(OsString::into_vec).collect();
    match args.first().map(Vec::as_slice) {
        Some(b"-h" | b"--help") => return Ok(Request::Print(USAGE.into())),
        Some(b"-v" | b"--version") => {
            return Ok(Request::Print(format!("Redoubt server v={REDOUBT_VERSION} redis={REDIS_VERSION}")));
        }
        Some(b"check-rdb") => return sole_path(args, "check-rdb FILE").map(Request::CheckRdb),
        Some(b"check-aof") => {
            let fix = args.extract_if(.., |arg| arg == b"--fix").count() > 0;
            return sole_path(args, "check-aof [--fix] FILE-OR-MANIFEST").map(|path| Request::CheckAof { path, fix });
        }
        _ => {}
    }
    let only_check = args.extract_if(.., |arg| arg == b"--check-config").count() > 0;
    let reads_input = args.pop_if(|last| last == b"-").is_some()
        || args.extract_if(..args.len().min(1), |first| first == b"-").count() > 0;

    // With a value after it the flag is a directive too, and without one it has nothing more to say.
    let mut startup =
        if args.iter().any(|arg| arg == b"--sentinel") { Startup::for_sentinel() } else { Startup::default() };
    startup.started_in = std::env::current_dir().unwrap_or_default();
    let mut args = args.into_iter().peekable();
    if let Some(path) = args.next_if(|arg| !is_flag(arg)).map(OsString::from_vec) {
        let (path, name) = (Path::new(&path), path.display().to_string());
        let contents = files::read_settings(path).map_err(|error| match name.starts_with('-') {
            true => not_a_setting(&name),
            false => format!("cannot read the config file {name}: {error}"),
        })?;
        startup.read(&name, &contents, &mut files::read_matching)?;
        startup.config.file = std::path::absolute(path).ok();
    }
    if reads_input {
        let mut contents = Vec::new();
        std::io::stdin()
            .take(files::MAX_SETTINGS_BYTES)
            .read_to_end(&mut contents)
            .map_err(|error| format!("standard input: {error}"))?;
        startup.read_input(contents, &mut files::read_matching)?;
    }
    while let Some(arg) = args.next() {
        let flag = arg.strip_prefix(b"--").ok_or_else(|| not_a_setting(arg.escape_ascii()))?;
        let mut words = split_flag(flag)?;
        let given_with_name = words.len();
        let is_bare = args.peek().is_none_or(|next| is_flag(next));
        if words == [b"sentinel"] && is_bare {
            continue;
        } else if words == [b"save"] && is_bare {
            words.push(Vec::new());
        }
        // The first value may look like a flag, as a password can.
        words.extend(args.next_if(|_| words.len() == 1));
        words.extend(std::iter::from_fn(|| args.next_if(|arg| !is_flag(arg))));
        let advice = match words.last().is_some_and(|word| word.ends_with(b".conf")) && words[0] != b"include" {
            true => "; a config file goes first, with no flag",
            false => "",
        };
        let directive = Directive::new("command line".into(), words);
        if directive.may_hold_password() {
            startup.secret_arguments.extend((given_with_name > 1).then(|| arg.clone()));
            startup.secret_arguments.extend(directive.args.iter().skip(given_with_name - 1).cloned());
        }
        startup.apply_flag(directive, &mut files::read_matching).map_err(|cause| cause + advice)?;
    }
    Ok(if only_check { Request::Check(startup) } else { Request::Serve(startup) })
}

/// A flag may have its values in the same argument: after a space as in a line of the file, or one after an equals sign.
fn split_flag(flag: &[u8]) -> Result<Vec<Vec<u8>>, String> {
    match flag.iter().position(|byte| *byte == b'=' || byte.is_ascii_whitespace()) {
        None => Ok(vec![flag.to_vec()]),
        Some(end) if flag[end] == b'=' => Ok(vec![flag[..end].to_vec(), flag[end + 1..].to_vec()]),
        Some(end) => {
            let name = flag[..end].escape_ascii();
            let mut words = words::split(flag).ok_or_else(|| format!("command line: {name}: unbalanced quotes"))?;
            // A name and a space give an empty value, and do not take the next argument as theirs.
            words.resize(words.len().max(2), Vec::new());
            Ok(words)
        }
    }
}

/// The argument after a subcommand.
fn sole_path(args: Vec<Vec<u8>>, usage: &str) -> Result<PathBuf, String> {
    match <[_; 2]>::try_from(args) {
        Ok([_, path]) if !is_flag(&path) => Ok(OsString::from_vec(path).into()),
        _ => Err(format!("usage: redoubt-server {usage}")),
    }
}

fn not_a_setting(arg: impl Display) -> String {
    format!("'{arg}' is not a --setting; see --help")
}

fn is_flag(arg: &[u8]) -> bool {
    arg.starts_with(b"--")
}
