//! `check-rdb` and `check-aof`, ours and Valkey's.

use std::{
    fs,
    path::Path,
    process::{Command, Stdio},
};

use redoubt_harness::{Launch, peer};

use super::{MANIFEST, filled, ours, rewrite_aof, saved};
use crate::PROGRAM;

#[track_caller]
pub fn check(program: impl AsRef<Path>, launch: &Launch, args: &str, is_sound: bool, expected: &str) {
    let mut command = Command::new(program.as_ref());
    let output = command.args(args.split(' ')).current_dir(launch.path("")).stdin(Stdio::null()).output().unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.code() == Some((!is_sound).into()) && text.contains(expected), "{args}: {text}");
}

#[test]
fn both_checkers_accept_our_files() {
    for preamble in ["yes", "no"] {
        let server = filled(ours().args(["--aof-use-rdb-preamble", preamble, "--appendfsync", "always"]));
        saved(&server);
        rewrite_aof(&server);
        server.client().check("multi \n set a 1 \n incr a \n exec");
        let launch = &server.launch;
        check(peer("valkey-check-rdb"), launch, "dump.rdb", true, "RDB looks OK");
        check(peer("valkey-check-aof"), launch, MANIFEST, true, "All AOF files and manifest are valid");
        check(PROGRAM, launch, "check-rdb dump.rdb", true, "keys 29, expiring 2, highest database 9, libraries 1");
        check(PROGRAM, launch, &format!("check-aof {MANIFEST}"), true, "The AOF is sound");
    }
}

#[test]
fn a_damaged_rdb_is_named_with_the_place_and_the_cause() {
    let server = ours().start();
    server.client().run("set key value");
    let mut file = saved(&server);
    let at = file.len() - 10;
    file[at] ^= 1;
    let launch = ours().file("flipped", &file).file("short", &file[..at]).file("text", "some other file");
    check(PROGRAM, &launch, "check-rdb flipped", false, "the checksum is wrong");
    check(PROGRAM, &launch, "check-rdb short", false, &format!("{at}, in the key \"key\": the data ends too soon"));
    check(PROGRAM, &launch, "check-rdb text", false, "text: at offset 9: it does not start as an RDB file does");
    check(PROGRAM, &launch, "check-rdb none", false, "none: No such file");
    check(PROGRAM, &launch, "check-rdb", false, "check-rdb FILE");
    check(PROGRAM, &launch, "check-aof --fix short", false, "the data ends too soon");
    assert_eq!(fs::read(launch.path("short")).unwrap(), file[..at]);
}

#[test]
fn fix_cuts_only_the_last_file_and_keeps_what_it_cuts() {
    const SET: &str = "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$1\r\nv\r\n";
    let manifest = "file a seq 1 type b\nfile b seq 1 type i\nfile c seq 2 type i\n";
    let mut launch = ours().file("list", manifest).file("a", SET).file("c", "");
    for (kept, tail) in [("b.cut-1", format!("*1\r\n$5\r\nMULTI\r\n{SET}")), ("b.cut-2", format!("junk{SET}"))] {
        launch = launch.file("b", [SET, &tail].concat());
        check(PROGRAM, &launch, "check-aof list", false, "--fix would cut it at offset 27");
        check(PROGRAM, &launch, "check-aof --fix list", true, &format!("cut {} bytes at offset 27", tail.len()));
        assert_eq!(["b", kept].map(|name| fs::read_to_string(launch.path(name)).unwrap()), [SET, &tail]);
        check(PROGRAM, &launch, "check-aof b", true, "b: bytes 27, commands 1");
    }
    launch = launch.file("a", &SET[..20]);
    check(PROGRAM, &launch, "check-aof --fix list", false, "It is not the last file");
    assert_eq!(fs::read(launch.path("a")).unwrap().len(), 20);
}
