//! The settings that shape the log, the sockets and the process.

use std::{
    fs,
    os::unix::{fs::MetadataExt, net::UnixDatagram},
    process::Command,
};

use redoubt_base::glob;
use redoubt_harness::{Launch, PATIENCE, Server, wait_until};

use crate::{launch, start};

/// `pattern` has `*` and `?` for wildcards.
#[track_caller]
fn check_last_line(server: &Server, pattern: &str) {
    let log = server.log();
    let line = log.lines().rfind(|line| line.contains("DEBUG LOG")).unwrap();
    let pattern = pattern.replace("PID", &server.pid().to_string()).replace('\\', r"\\");
    assert!(glob::matches(pattern.as_bytes(), line.as_bytes()), "{line}");
}

#[test]
fn the_log_has_the_format_and_the_role_in_force() {
    let master = start("");
    let server = start("--enable-debug-command yes --log-format json --log-timestamp-format iso8601");
    let mut client = server.client();
    client.run("debug log '\"'");
    check_last_line(
        &server,
        r#"{"pid":PID,"role":"primary","timestamp":"20??-??-??T??:??:??.???+00:00","level":"warning","message":"DEBUG LOG: \\\""}"#,
    );
    client.run(&format!("replicaof {} {}", master.launch.address.ip(), master.launch.address.port()));
    wait_until("it has synced", || client.info("master_link_status") == "up");
    client.check("config set log-format logfmt log-timestamp-format milliseconds \n debug log hello");
    check_last_line(
        &server,
        r#"pid=PID role=replica timestamp="?????????????" level=warning message="DEBUG LOG: hello""#,
    );
    client.check("config set log-format legacy log-timestamp-format legacy \n debug log hello");
    check_last_line(&server, "PID:S ?? ??? 20?? ??:??:??.??? # DEBUG LOG: hello");
}

#[test]
fn a_script_cannot_break_out_of_a_log_line() {
    for (format, ending) in [("json", r#""message":"a\" b\u0001\\"}"#), ("logfmt", "message=\"a' b\u{1}\\\\\"")] {
        let server = start(&format!("--log-format {format}"));
        server.client().call(&["EVAL", "redis.log(redis.LOG_WARNING, ARGV[1])", "0", "a\"\nb\u{1}\\"]);
        assert!(server.log().trim_end().ends_with(ending), "{}", server.log());
    }
}

#[test]
fn the_log_goes_to_syslog_too() {
    // The server sees a /dev of its own, where the log's socket is ours.
    let script = r#"mount -t tmpfs none /dev && ln -s "$PWD/syslog" /dev/log && exec "$0" "$@""#;
    let launch = launch().under(&["unshare", "--map-root-user", "--mount", "sh", "-c", script]);
    let daemon = UnixDatagram::bind(launch.path("syslog")).unwrap();
    daemon.set_read_timeout(Some(PATIENCE)).unwrap();
    let server = launch.args("--syslog-enabled yes --syslog-ident cache --syslog-facility local3".split(' ')).start();
    let mut line = [0; 1024];
    let length = daemon.recv(&mut line).unwrap();
    let line = String::from_utf8_lossy(&line[..length]);
    assert!(line.starts_with(&format!("<157>cache[{}]: Redoubt", server.pid())), "{line}");
    assert!(server.log().contains("is starting"));
}

#[test]
fn keys_can_be_kept_out_of_the_log() {
    let launch = launch().args(["--logfile", "log", "--rdbcompression", "no"]);
    launch.start().client().check("set private-key 0123456789abcdefghij0123456789 \n save");
    let whole = fs::read(launch.path("dump.rdb")).unwrap();
    let launch = launch.file("dump.rdb", &whole[..whole.len() - 20]);
    for (is_hidden, shown) in [("yes", "in the key *redacted*"), ("no", "in the key \"private-key\"")] {
        let output = launch.clone().args(["--hide-user-data-from-log", is_hidden]).refusal();
        let all = output + &fs::read_to_string(launch.path("log")).unwrap();
        assert!(all.contains(shown) && all.contains("private-key") == (is_hidden == "no"), "{all}");
    }
}

#[test]
fn the_arguments_of_a_failed_command_can_be_kept_out_of_the_log() {
    const FAILING: &str = "*4\r\n$6\r\nexpire\r\n$1\r\nk\r\n$1\r\n9\r\n$7\r\nprivate\r\n";
    for is_hidden in ["yes", "no"] {
        let launch = launch().args(["--appendonly", "yes", "--hide-user-data-from-log", is_hidden]);
        let server = launch.file("appendonly.aof", FAILING).spawn();
        wait_until("the command is reported", || server.log().contains("expire"));
        let shown = if is_hidden == "yes" { "*redacted*" } else { "private" };
        wait_until("its error is reported", || server.log().contains(shown));
        assert_eq!(server.log().contains("private"), is_hidden == "no");
    }
}

#[test]
fn passwords_in_flags_are_hidden_from_the_list_of_processes() {
    let flags = ["--requirepass", "hush", "--masterauth=hush", "--user app on >hush", "--timeout", "77"];
    let server = launch().args(flags).start();
    let command_line = fs::read_to_string(format!("/proc/{}/cmdline", server.pid())).unwrap().replace('\0', " ");
    assert!(!command_line.contains("hush") && command_line.contains("--requirepass **** "), "{command_line}");
    assert!(command_line.contains("--timeout 77"), "{command_line}");
    server.client().check("auth hush => +OK \n auth app hush => +OK");
}

#[test]
fn links_come_from_the_source_address() {
    let master = start("");
    let address = master.launch.address;
    let replica = start(&format!("--bind-source-addr 127.3.2.1 --replicaof {} {}", address.ip(), address.port()));
    let comes_from = |ip: &str| master.client().text("client list type replica").contains(&format!(" addr={ip}:"));
    wait_until("the link is up", || replica.client().info("master_link_status") == "up");
    assert!(comes_from("127.3.2.1"));
    replica.client().check("config set bind-source-addr ::1 \n client kill type master");
    wait_until("the link fails", || replica.log().contains("bind-source-addr cannot reach"));
    replica.client().run("config set bind-source-addr 127.3.2.2");
    wait_until("the link is up again", || comes_from("127.3.2.2"));
}

#[test]
fn listening_sockets_get_their_mark() {
    // A network of its own gives the server the right to mark sockets. Without that right it must not start.
    let script = r#"ip link set lo up; "$0" "$@" & until ss -Hlte | grep -q .; do sleep 0.02; done; ss -Hlte; kill $!"#;
    let launch = launch().args(["--socket-mark-id", "77", "--save", ""]);
    let mut inside = launch.clone().under(&["unshare", "--map-root-user", "--net", "sh", "-c", script]).spawn();
    inside.wait();
    assert!(inside.log().contains("fwmark:0x4d"), "{}", inside.log());
    assert!(launch.under(&["unshare", "--map-root-user"]).refusal().contains("socket-mark-id: cannot mark a socket"));
}

#[test]
fn the_unix_socket_gets_its_group() {
    let id = |flag| String::from_utf8(Command::new("id").arg(flag).output().unwrap().stdout).unwrap();
    // Root may give it any group, and others only one of their own.
    let group =
        if id("-u").trim() == "0" { "4321".into() } else { id("-G").split_whitespace().last().unwrap().to_owned() };
    let server = start(&format!("--unixsocket socket --unixsocketgroup {group}"));
    assert_eq!(fs::metadata(server.launch.path("socket")).unwrap().gid().to_string(), group);
    start(&format!("--unixsocket socket --unixsocketgroup {}", id("-gn")));
    let refusal = launch().args(["--unixsocket", "socket", "--unixsocketgroup", "no-such-group"]).refusal();
    assert!(refusal.contains("unixsocketgroup: there is no group no-such-group"), "{refusal}");
}

#[test]
fn the_oom_score_follows_the_settings_and_the_role() {
    let score_of = |pid: &str| fs::read_to_string(format!("/proc/{pid}/oom_score_adj")).unwrap().trim().parse::<i64>();
    let original = score_of("self").unwrap();
    let server = launch().config("oom-score-adj yes\noom-score-adj-values 1 3 800").start();
    let nowhere = Launch::unused_address();
    for (command, expected) in [
        ("ping", original + 1),
        (&format!("replicaof {} {}", nowhere.ip(), nowhere.port()), original + 3),
        ("config set oom-score-adj absolute oom-score-adj-values '2000 2000 0'", 1000),
        ("config set oom-score-adj no", original),
    ] {
        server.client().run(command);
        assert_eq!(score_of(&server.pid().to_string()), Ok(expected.min(1000)), "{command}");
    }
}

#[test]
fn the_zone_is_reported_and_slow_commands_are_cut_as_set() {
    let server = start("--availability-zone eu-1a --slowlog-entry-max-argc 3 --slowlog-entry-max-string-len 4");
    assert_eq!(server.client().info("availability_zone"), "eu-1a");
    server.client().check(
        "
        hello => [...'availability_zone' 'eu-1a']
        config set commandlog-execution-slower-than 0
        mset abcdef 1 b 2
        slowlog get 1 => ...['mset' 'abcd... (2 more bytes)' '... (3 more arguments)']...
    ",
    );
}

#[test]
fn a_low_limit_on_open_files_leaves_most_of_them_to_clients() {
    let limited = |files: usize| launch().under(&["sh", "-c", &format!(r#"ulimit -n {files}; exec "$0" "$@""#)]);
    let server = limited(128).args(["--appendonly", "yes"]).start();
    let mut first = server.client();
    first.check("config get maxclients => ['maxclients' '96'] \n config set maxclients 97 => -ERR ...try with 96");
    wait_until("only this client is left", || first.info_number("connected_clients") == 1);
    let mut others: Vec<_> = (1..96).map(|_| server.client()).collect();
    others.iter_mut().for_each(|client| client.check("incr n"));
    server.client().check("=> -ERR max number of clients reached");
    first.check("save => +OK \n bgrewriteaof");
    wait_until("the rewrite ends", || first.info_number("aof_rewrite_in_progress") == 0);
    assert_eq!(first.info("aof_last_bgrewrite_status"), "ok");
    limited(1024).start().client().check("config get maxclients => ['maxclients' '992']");
}

#[test]
fn a_fatal_error_has_the_format_of_the_log() {
    for (format, start) in [("json", r#"{"pid":"#), ("logfmt", "pid=")] {
        for (flags, cause) in [
            ("--loglevel notice", "cannot load the data"),
            ("--loglevel nothing", "cannot load the data"),
            ("--logfile log", "cannot load the data"),
            ("--logfile log --aclfile missing", "cannot read the ACL file"),
            ("--dir missing", "cannot change to"),
        ] {
            let launch = launch().args(["--log-format", format]).args(flags.split(' ')).file("dump.rdb", "junk");
            let mut outputs = vec![launch.refusal()];
            outputs.extend(flags.contains("logfile").then(|| fs::read_to_string(launch.path("log")).unwrap()));
            for output in outputs {
                assert!(output.lines().all(|line| line.starts_with(start)), "{output}");
                assert_eq!(output.matches(cause).count(), 1, "{output}");
            }
        }
    }
}

#[test]
fn an_upstart_job_stops_itself_when_it_is_ready() {
    let server = launch().under(&["env", "UPSTART_JOB=redis"]).args(["--supervised", "upstart"]).spawn();
    let status = format!("/proc/{}/status", server.pid());
    wait_until("it stops itself", || fs::read_to_string(&status).unwrap().contains("T (stopped)"));
    server.signal(nix::sys::signal::Signal::SIGCONT);
    server.client().check("ping => +PONG");
}

#[test]
fn with_no_name_for_the_rdb_nothing_is_loaded_or_saved() {
    let server = launch().config("dbfilename ''\nsave 900 1").file("dump.rdb", "junk").start();
    assert!(server.log().contains("dbfilename is empty, so the saves"), "{}", server.log());
    server.client().check(
        "
        set k v => +OK
        save => -ERR...dbfilename is empty...
        set k v => -MISCONF...
        config set save ''
        set k v => +OK
    ",
    );
}
