//! The commands and ACL categories that Redis 8.8 or Valkey 9.1 has, and this server lacks.
//!
//! An ACL rule or `rename-command` may name one, so that a file written for those servers starts this one.

use redoubt_commands::args::Arg;

const COMMANDS: &str = "
    arcount ardel ardelrange arget argetrange argrep arinfo arinsert arlastitems arlen armget armset arnext arop arring
    arscan arseek arset

    vadd vcard vdim vemb vgetattr vinfo vismember vlinks vrandmember vrange vrem vsetattr vsim

    hexpire hexpireat hexpiretime hgetdel hgetex hpersist hpexpire hpexpireat hpexpiretime hpttl hsetex httl

    delex delifeq digest increx msetex xackdel xcfgset xdelex xidmprecord xnack

    client|capa client|import-source script|show module|load module|loadex module|unload
    commandlog commandlog|get commandlog|help commandlog|len commandlog|reset
    hotkeys hotkeys|get hotkeys|help hotkeys|reset hotkeys|start hotkeys|stop

    clusterscan trimslots cluster|cancelslotmigrations cluster|flushslot cluster|getslotmigrations cluster|migrateslots
    cluster|migration cluster|slot-stats cluster|syncslots

    sentinel|get-primary-addr-by-name sentinel|is-primary-down-by-addr sentinel|primaries sentinel|primary
";

/// What comes before the dot in the commands of the modules that Redis 8 and Valkey are shipped with.
const MODULE_PREFIXES: &str = "_ft bf cf cms ft json search tdigest timeseries topk ts";

/// All but the first are those modules'.
const CATEGORIES: &str = "array bloom cms cuckoo json search tdigest timeseries topk";

fn lists(list: &str, name: &[u8]) -> bool {
    list.split_whitespace().any(|listed| name.is(listed))
}

/// `name` is a command, or `parent|child`.
pub fn is_command(name: &[u8]) -> bool {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"._-|".contains(byte);
    match name.iter().position(|byte| *byte == b'.') {
        Some(dot) => lists(MODULE_PREFIXES, &name[..dot]) && dot + 1 < name.len() && name.iter().all(is_plain),
        None => lists(COMMANDS, name),
    }
}

pub fn is_category(name: &[u8]) -> bool {
    lists(CATEGORIES, name)
}
