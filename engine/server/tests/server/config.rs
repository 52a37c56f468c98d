use std::process::Command;

use crate::{PROGRAM, launch, start};

#[test]
fn flags_override_the_file_and_what_it_includes() {
    let launch = launch()
        .config("maxmemory 1gb\ninclude conf.*\nTIMEOUT 7\nhash-max-ziplist-entries 9")
        .file("conf.a", "hz 20\ntimeout 5");
    launch.args(["--maxmemory", "2k", "--maxclients=99", "--requirepass", "--dashed"]).start().client().check(
        "
        auth --dashed
        config get maxmemory hz timeout maxclients => ['hz' '20' 'maxclients' '99' 'timeout' '7' 'maxmemory' '2000']
        config get hash-max-listpack-entries => ['hash-max-listpack-entries' '9']
    ",
    );
}

#[test]
fn a_file_reads_the_same_however_an_editor_saved_it() {
    let text = "requirepass \"pä ss\"\n\n  # a comment\n\tmaxmemory 5MB  \n";
    let utf16 = |to_bytes: fn(u16) -> [u8; 2]| format!("\u{feff}{text}").encode_utf16().flat_map(to_bytes).collect();
    let bytes = |text: String| text.into_bytes();
    let (marked, dos, mac) = (format!("\u{feff}{text}"), text.replace('\n', "\r\n"), text.replace('\n', "\r"));
    for contents in [bytes(marked), bytes(dos), bytes(mac), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
        launch()
            .config(contents)
            .start()
            .client()
            .check("auth 'pä ss' \n config get maxmemory => ['maxmemory' '5242880']");
    }
}

#[test]
fn a_mistake_is_reported_with_its_line() {
    for (line, message) in [
        ("maxmemroy 1gb", "maxmemroy: unknown setting; did you mean 'maxmemory'?"),
        ("maxmemory lots", "maxmemory: 'lots': argument must be a memory value; write a whole number with k, kb"),
        (
            "maxmemory 1 gb",
            "maxmemory: it takes one value; write a whole number with k, kb, m, mb, g, gb or no unit, and no space",
        ),
        ("port 1 2", "port: it takes one value\n"),
        ("save 300", "save: '300': Invalid save parameters; write pairs of seconds and changes"),
        ("requirepass 1 hush", "requirepass: it takes one value; write quotes around a value that has spaces"),
        ("user app on >hush allkey", "user: rule 3 after the name: Syntax error; did you mean 'allkeys'?"),
        ("port 70000", "port: '70000': argument must be between 0 and 65535 inclusive"),
        ("timeout 5 # seconds", "timeout: a comment needs a line of its own"),
        ("timeout 5 # don't", "unbalanced quotes; if the # starts a comment, that needs a line of its own"),
        ("save 900 1 # rarely", "save: a comment needs a line of its own"),
        ("bind 127.0.0.1 #local", "bind: a comment needs a line of its own"),
        ("user app on >hush # the app", "user: a comment needs a line of its own"),
        (
            "rename-command keys '' #gone",
            "rename-command: it takes a command and its new name; if the # starts a comment",
        ),
        (
            "save “”",
            "save: '\\xe2\\x80\\x9c\\xe2\\x80\\x9d': Invalid save parameters; write pairs of seconds and changes, as in 300 100; it has curly quotes",
        ),
        (
            "requirepass “1 hush”",
            "requirepass: it takes one value; write quotes around a value that has spaces; it has curly quotes",
        ),
        ("activedefrag maybe", "activedefrag: 'maybe': argument must be 'yes' or 'no'"),
        (
            "locale-collate de_DE.UTF-8",
            "locale-collate: 'de_DE.UTF-8': this server does not support sorting by a locale",
        ),
        ("requirepass two words", "requirepass: it takes one value; write quotes around a value that has spaces"),
        ("requirepass \"open", "unbalanced quotes"),
        ("loadmodule json.so", "loadmodule: 'json.so': this server does not support modules"),
        ("tls-protocols TLSv1.1", "tls-protocols: 'TLSv1.1': only TLSv1.2 and TLSv1.3 are supported"),
        ("user-passwords default hush", "user-passwords: The password hash must be exactly 64 characters"),
        ("include absent.conf", "include: cannot read absent.conf: No such file"),
        ("include redis.conf", "include: files include one another over 16 deep"),
        ("rename-command nope x", "rename-command: no such command"),
        ("user app on >hush +nope", "user: '+nope': Unknown command or category name in ACL"),
    ] {
        let launch = launch().config(format!("# first\n\n{line}\n"));
        for output in [launch.refusal(), launch.clone().args(["--check-config"]).refusal()] {
            assert!(
                output.contains(&format!("redis.conf:3: {message}")) && !output.contains("hush"),
                "{line} gave {output}"
            );
        }
    }
    assert!(launch().args(["--nope", "1"]).refusal().contains("command line: nope: unknown setting"));
}

#[test]
fn a_comment_or_curly_quotes_are_named_in_an_acl_file_and_a_sentinels_file() {
    const COMMENT: &str = "needs a line of its own";
    const CURLY: &str = "it has curly quotes";
    for (line, cause) in [
        ("user app on >hush +get # the app", COMMENT),
        ("user app on >hush +get #app", COMMENT),
        ("user app on >hush “+get”", CURLY),
        ("user app on >“1 hush” +get", CURLY),
    ] {
        let output = launch().args(["--aclfile", "users.acl"]).file("users.acl", line).refusal();
        assert!(
            output.contains("users.acl:1: user: ") && output.contains(cause) && !output.contains("hush"),
            "{output}"
        );
    }
    for (lines, cause) in [
        ("sentinel monitor main 127.0.0.1 1 2 # the main one", COMMENT),
        ("sentinel resolve-hostnames yes #names\nsentinel monitor main localhost 1 2", COMMENT),
        ("sentinel auth-pass main hush #secret\nsentinel monitor main 127.0.0.1 1 2", COMMENT),
        ("sentinel auth-pass “main” hush\nsentinel monitor main 127.0.0.1 1 2", CURLY),
    ] {
        let output = launch().config(lines).args(["--sentinel", "--check-config"]).refusal();
        assert!(
            output.contains("redis.conf:1: sentinel: ") && output.contains(cause) && !output.contains("hush"),
            "{output}"
        );
    }
    // Redis starts on these, with the quotes in the password.
    let server =
        launch().config("requirepass “hush”\naclfile users.acl").file("users.acl", "user app on >‘hush’").start();
    for place in ["redis.conf:1: requirepass", "users.acl:1: user"] {
        assert!(server.log().contains(&format!("{place}: {CURLY}")), "{}", server.log());
    }
    server.client().check("auth “hush” => +OK");
}

#[test]
fn a_flag_and_its_values_may_be_one_argument() {
    let flags = [
        "--rename-command FLUSHALL \"\"",
        "--requirepass \"a b\"",
        "--masterauth ",
        "--masteruser=\"as is\"",
        "--save 60 1",
        "--user app on >pw +ping",
    ];
    launch().args(flags).start().client().check(
        r#"
        auth "a b" => +OK
        flushall => -ERR unknown command...
        config get masterauth => ['masterauth' '']
        config get masteruser => ['masteruser' '...as is...']
        config get save => ['save' '60 1']
        auth app pw => +OK
    "#,
    );
}

#[test]
fn a_mistake_on_the_command_line_is_named() {
    for (args, message) in [
        ("-p 7000", "'-p' is not a --setting"),
        ("--hz 20 redis.conf", "; a config file goes first, with no flag"),
        ("--config redis.conf", "; a config file goes first, with no flag"),
        ("--save 60", "save: '60': Invalid save parameters; write pairs of seconds and changes"),
        ("--logfile /nowhere/log", "cannot open the log file /nowhere/log: No such file"),
    ] {
        let output = Command::new(PROGRAM).arg("--check-config").args(args.split(' ')).output().unwrap();
        let text = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && text.contains(message), "{args} gave {text}");
    }
}

#[test]
fn a_dir_that_cannot_be_written_draws_a_warning_if_data_would_go_there() {
    // Not even root may write there.
    let check =
        |save| Command::new(PROGRAM).args(["--check-config", "--dir", "/proc/sys", "--save", save]).output().unwrap();
    assert!(String::from_utf8_lossy(&check("60 1").stderr).contains("Nothing can be saved in the dir /proc/sys"));
    assert!(check("").stderr.is_empty());
}

#[test]
fn checking_a_good_config_starts_nothing() {
    let output = Command::new(PROGRAM).args(["--check-config", "--maxmemory", "1gb"]).output().unwrap();
    assert_eq!((output.status.code(), output.stdout.len(), output.stderr.len()), (Some(0), 0, 0));
}

#[test]
fn settings_without_effect_are_named_in_a_warning() {
    let server = launch().config("activerehashing yes\nignore-warnings A B\nio-threads 4").start();
    assert!(server.log().contains("no effect in Redoubt: activerehashing, ignore-warnings, io-threads"));
}

#[test]
fn config_set_changes_all_or_nothing() {
    start("").client().check("
        config set timeout 9 maxmemory x => -ERR CONFIG SET failed (possibly related to argument 'maxmemory') - argument must be a memory value
        config set timeout 9 databases 2 => -ERR ... - can't set immutable config
        config set timeout 9 dir / => -ERR ... - can't set protected config
        config get timeout => ['timeout' '0']
        config set zset-max-ziplist-entries 1
        zadd z 1 a 2 b
        object encoding z => 'skiplist'
    ");
}

#[test]
fn a_rewritten_file_keeps_its_comments_and_any_text_stays_text() {
    let launch = launch().config("# mine\ntimeout 1\ntimeout 2\nrename-command keys ''\n");
    launch.start().client().check(
        r#"
        config set timeout 30 requirepass "a\nport 1 \"'"
        acl setuser app on >pw "~it's:*" +get (~other +set)
        config rewrite
        config rewrite
    "#,
    );
    let file = std::fs::read_to_string(launch.path("redis.conf")).unwrap();
    assert!(
        file.starts_with("# mine\ntimeout 30\nrename-command keys ''\n") && file.matches("user app").count() == 1,
        "{file}"
    );
    launch.start().client().check(
        r#"
        auth "a\nport 1 \"'" => +OK
        keys * => -ERR unknown command...
        auth app pw
        get "it's:1" => nil
        set other 1 => +OK
    "#,
    );
}

#[test]
fn a_reload_applies_what_changed_in_the_files_or_nothing() {
    // The SHA-256 of `old`.
    let old = "cba06b5736faf67e54b07b561eae94395e774c517a7d910a54369e1263ccfbd4";
    let launch = launch().config("timeout 5\nhz 20\nuser gone on >pw +ping\ninclude more.conf").file("more.conf", "");
    let server = launch.clone().args(["--maxclients", "99"]).start();
    let (mut client, mut gone) = (server.client(), server.client());
    gone.run("auth gone pw");
    client.check("config set slowlog-max-len 7 \n acl setuser by-hand");

    let launch = launch.file("redis.conf", "timeout 6\nmaxclients 5\nuser app on +ping\ninclude more.conf");
    client.check("member reload 0000000000000000 => -STALE... \n config get timeout => ['timeout' '5']");
    // That is the digest of an empty file.
    client.check(
        "
        member reload e3b0c44298fc1c14 => +OK
        config get timeout hz maxclients slowlog-max-len => ['hz' '10' 'maxclients' '99' 'timeout' '6' 'slowlog-max-len' '7']
        acl users => ['app' 'by-hand' 'default']
    ",
    );
    assert!(gone.is_closed());

    for (more, message) in [
        ("hz 30\ndatabases 2", "-ERR databases changes only at a start"),
        ("hz 30\nrename-command keys ''", "-ERR rename-command changes only at a start"),
        ("hz 30\nmaxmemory lots", "-ERR ...more.conf:2: maxmemory: 'lots'..."),
    ] {
        launch.clone().file("more.conf", more);
        client.check(&format!("member reload => {message} \n config get hz => ['hz' '10']"));
    }
    launch
        .clone()
        .file("more.conf", format!("requirepass new\nuser-passwords default {old}\nuser-passwords nobody {old}"));
    client.run("member reload");
    server.client().check("ping => -NOAUTH... \n auth old => +OK \n auth new => +OK");
    launch.file("more.conf", "requirepass new");
    client.run("member reload");
    server.client().check("auth old => -WRONGPASS... \n auth new => +OK");
    client.check("acl setuser default -keys \n member reload \n keys * => -NOPERM...");
}

#[test]
fn a_reload_reads_all_that_the_start_did_from_where_it_did() {
    let launch = launch().config("include more.conf\ndir data").file("more.conf", "maxmemory 1gb");
    std::fs::create_dir(launch.path("data")).unwrap();
    let launch = launch.under(&["sh", "-c", r#"exec "$0" "$@" - <input.conf"#]).file("input.conf", "timeout 7");
    let server = launch.start();
    let reloaded = "member reload => +OK \n config get maxmemory timeout => ['timeout' '7' 'maxmemory' '1073741824']";
    server.client().check(&format!("{reloaded} \n config rewrite \n {reloaded}"));
    launch.file("redis.conf", "include more.conf\ndir elsewhere");
    server.client().check("member reload => -ERR dir changes only at a start");
}

#[test]
fn a_rewritten_file_starts_though_its_users_came_from_elsewhere() {
    let launch = launch().config("include users.conf").file("users.conf", "user app on >old +ping");
    let launch = launch.args(["--user", "flagged", "on", "nopass"]);
    launch.start().client().check("acl setuser app resetpass >new \n config rewrite");
    launch
        .start()
        .client()
        .check("acl users => ['app' 'default' 'flagged'] \n auth app old => -WRONGPASS... \n auth app new => +OK");
    let refusal = launch.file("users.conf", "user app on\nuser app off").refusal();
    assert!(refusal.contains("users.conf:2: user: Duplicate user 'app'"), "{refusal}");
}
