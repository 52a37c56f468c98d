//! Files from servers that had modules loaded, and from later releases.

use redoubt_harness::{peer, wait_until};

use super::{checkers::check, ours};
use crate::{
    PROGRAM,
    bootstrap::{awaiting, send},
    replication::stops::replica_fed_with,
};

/// The id of a module type with the name `ft_index0`, as a length of 64 bits.
const MODULE_ID: &[u8] = b"\x81\x7e\xdf\xe2\x9d\xd7\xb1\xd0\x02";
/// A signed and an unsigned integer, a float, a double, a string, an integer as a string, and the end.
const FIELDS: &[u8] =
    b"\x01\x05\x02\x41\x00\x03\xff\xff\xff\xff\x04\xff\xff\xff\xff\xff\xff\xff\xff\x05\x02ab\x05\xc0\x07\x00";
const KEY: &[u8] = b"\xfe\x00\x00\x01k\x01v";

/// It has no checksum.
fn rdb(version: &str, records: &[&[u8]]) -> Vec<u8> {
    [version.as_bytes(), &records.concat(), b"\xff\0\0\0\0\0\0\0\0"].concat()
}

fn with_module_records() -> Vec<u8> {
    rdb("REDIS0011", &[b"\xf7", MODULE_ID, b"\x02\x01", FIELDS, KEY, b"\xf7", MODULE_ID, b"\x02\x02\x00"])
}

#[test]
fn a_modules_own_records_are_skipped_by_name_wherever_an_rdb_is_read() {
    const WARNING: &str = "Skipped the record of the module ft_index0";
    let file = with_module_records();
    let launch = ours().file("dump.rdb", &file);
    check(peer("valkey-check-rdb"), &launch, "dump.rdb", true, "MODULE AUX for: ft_index0");
    check(PROGRAM, &launch, "check-rdb dump.rdb", true, "skips the record of the module ft_index0");
    check(PROGRAM, &launch, "check-aof dump.rdb", true, "The AOF is sound");

    let from_dump = launch.start();
    let from_aof = ours().args(["--appendonly", "yes"]).file("appendonly.aof", &file).start();
    let (replica, _link) = replica_fed_with(&file, "ping", "");
    wait_until("it has synced", || replica.client().info("master_link_status") == "up");
    let (imported, mut sender) = awaiting("");
    send(&mut sender, &file);
    sender.check("bootstrap load \n bootstrap commit \n bootstrap reads yes");
    for server in [from_dump, from_aof, replica, imported] {
        server.client().check("get k => 'v'");
        assert!(server.log().contains(WARNING), "{}", server.log());
    }
}

#[test]
fn a_modules_key_and_a_damaged_record_are_refused() {
    for (records, cause) in [
        (&[b"\x07\x01k", MODULE_ID, FIELDS], "key \"k\": Redoubt cannot load a value of the module type ft_index0"),
        (&[b"\xf7", MODULE_ID, b"\x02\x01\x09"], "a module's record is damaged"),
        (&[b"\xf7", MODULE_ID, b"\x05\x01\x00"], "a module's record is damaged"),
        (&[b"\xf7", MODULE_ID, b"\x02\x01\x05\x3f"], "the data ends too soon"),
    ] {
        let launch = ours().file("dump.rdb", rdb("REDIS0011", records));
        assert!(launch.refusal().contains(cause), "{cause}");
        check(PROGRAM, &launch, "check-rdb dump.rdb", false, cause);
    }
}

#[test]
fn a_relaxed_version_check_loads_a_later_file_if_it_holds_nothing_new() {
    let relaxed = || ours().args(["--rdb-version-check", "relaxed"]);
    for version in ["REDIS0015", "VALKEY081"] {
        let file = rdb(version, &[KEY]);
        assert!(ours().file("dump.rdb", &file).refusal().contains("cannot load RDB version"));
        relaxed().file("dump.rdb", &file).start().client().check("get k => 'v'");
        assert!(relaxed().file("dump.rdb", rdb(version, &[b"\x63\x01k"])).refusal().contains("unknown type 99"));
    }
    let restore = r#"restore k 0 "\x00\x01v\x0f\x00\x8a\x8c\xab\xbe\xb7\x94\x77\x36""#;
    ours().start().client().check(&format!(
        "{restore} => -ERR DUMP payload version or checksum are wrong
         config set rdb-version-check relaxed
         {restore}
         get k => 'v'"
    ));
}
