//! The special modes of the real `redis-cli`.

use std::{fs::File, process::Command};

use redoubt_harness::Server;

use crate::{launch, start};

/// Its standard input is the file `input` of the server's folder.
#[track_caller]
fn cli(server: &Server, args: &str) -> String {
    let (launch, mut command) = (&server.launch, Command::new("redis-cli"));
    command.args(format!("-h {} -p {} {args}", launch.address.ip(), launch.address.port()).split(' '));
    let output =
        command.current_dir(launch.path("")).stdin(File::open(launch.path("input")).unwrap()).output().unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{text}");
    text
}

#[test]
fn redis_cli_loads_surveys_and_scripts_a_server_directly_and_through_a_proxy() {
    let server = start("--maxmemory-policy allkeys-lfu --lfu-log-factor 0");
    let proxy = start(&format!("--proxy {}", server.launch.address));
    let sets: String = (0..5000).map(|number| format!("set key:{number} {number}\r\n")).collect();
    let input = format!("flushall\r\n{sets}rpush long a b c\r\nhset wide f v\r\n{}", "get key:77\r\n".repeat(100));
    for door in [&proxy, &server] {
        door.launch.clone().file("input", &input).file("add.lua", "return redis.call('incrby', KEYS[1], ARGV[1])");
        assert!(cli(door, "--pipe").contains("errors: 0, replies: 5103"));
        let (big, hot) = (cli(door, "--bigkeys"), cli(door, "--hotkeys"));
        assert!(big.contains("Sampled 5002 keys") && big.contains(r#"found '"long"' has 3 items"#), "{big}");
        assert!(hot.lines().find(|line| line.starts_with("hot key found")).unwrap().contains("key:77"), "{hot}");
        assert_eq!(cli(door, "--eval add.lua key:5 , 2"), "7\n");
    }

    assert!(cli(&server, "--rdb copy.rdb").contains("Transfer finished with success"));
    let copy = launch().file("dump.rdb", std::fs::read(server.launch.path("copy.rdb")).unwrap()).start();
    copy.client().check("dbsize => 5002 \n get key:5 => '7'");
}

#[test]
fn the_debugger_of_redis_cli_changes_no_data() {
    let server = start("");
    let proxy = start(&format!("--proxy {}", server.launch.address));
    server.client().check("set precious data \n acl setuser app on >secret ~* +@all -script");
    for door in [&server, &proxy] {
        door.launch
            .clone()
            .file("input", "step\ndel precious\ndel precious\nrestart\ndel precious\ncontinue\n")
            .file("del.lua", "redis.call('del', KEYS[1])");
        for mode in ["--ldb", "--ldb-sync-mode", "--user app --pass secret --ldb"] {
            let shown = cli(door, &format!("{mode} --eval del.lua precious"));
            assert!(shown.contains("This server has no Lua debugger"), "{mode}: {shown}");
            server.client().check("get precious => 'data'");
        }
    }
}
