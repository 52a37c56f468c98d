use crate::{launch, start};

#[test]
fn nothing_runs_before_the_password_is_given() {
    let server = start("--requirepass secret");
    server.client().check(
        "
        set k v => -NOAUTH Authentication required.
        hello 3 => -NOAUTH HELLO must be called...
        auth wrong => -WRONGPASS invalid username-password pair or user is disabled.
        hello 3 auth default secret => {...}
        set k v => +OK
        reset
        get k => -NOAUTH Authentication required.
    ",
    );
    let mut eager = server.client();
    eager.send_raw(format!("AUTH secret\r\n*2\r\n$3\r\nGET\r\n$20000\r\n{:020000}\r\n", 0));
    eager.check("=> +OK \n => nil");
}

#[test]
fn a_user_is_held_to_its_commands_keys_and_channels_wherever_they_are_called() {
    let server = start("");
    server.client().check("acl setuser app on >pw ~app:* %R~shared:* &news.* +@all -@dangerous");
    server.client().check(
        r#"
        auth app pw
        set app:1 v => +OK
        get shared:1 => nil
        set shared:1 v => -NOPERM No permissions to access a key
        mget app:1 other => -NOPERM No permissions to access a key
        flushall => -NOPERM User app has no permissions to run the 'flushall' command
        publish news.today x => 0
        psubscribe * => -NOPERM No permissions to access a channel
        eval "return redis.call('get', 'other')" 0 => -ERR ACL failure in script: No permissions to access a key...
        multi
        del other => -NOPERM...
        exec => -EXECABORT...
    "#,
    );
    server
        .client()
        .check("acl log 1 => [['count' 1 'reason' 'key' 'context' 'multi' 'object' 'other' 'username' 'app' ...]]");
}

#[test]
fn taking_rights_away_reaches_clients_that_are_connected() {
    let server = start("");
    let [mut admin, mut listener, mut writer] = [(); 3].map(|()| server.client());
    admin.run("acl setuser app on nopass ~* &* +@all");
    listener.check("auth app x \n subscribe c");
    writer.check("auth app x \n multi \n set k v");
    admin.run("acl setuser app resetchannels -set");
    assert!(listener.is_closed());
    writer.check("exec => [-NOPERM ACLs rules changed...]");
    admin.run("acl deluser app");
    assert!(writer.is_closed());
}

#[test]
fn an_acl_file_loads_whole_or_not_at_all() {
    let launch =
        launch().file("users.acl", "\u{feff}# ours\r\nuser app on >it's ~* +get\r\n").args(["--aclfile", "users.acl"]);
    launch
        .start()
        .client()
        .check("acl setuser more on \n acl save \n acl setuser '' on \n acl save => -ERR ...whose name is empty...");
    let server = launch.start();
    std::fs::write(launch.path("users.acl"), "user new on\nuser bad +nope\n").unwrap();
    server.client().check(
        r#"
        acl load => -ERR users.acl:2: user: '+nope': Unknown command...
        acl users => ['app' 'default' 'more']
        auth app "it's" => +OK
    "#,
    );
}

#[test]
fn secrets_stay_out_of_the_slow_log_and_monitors() {
    let server = start("--slowlog-log-slower-than 0");
    let [mut monitor, mut client] = [(); 2].map(|()| server.client());
    monitor.run("monitor");
    client.check(
        "acl setuser app on >hush +@all \n config set requirepass hush \n auth app hush \n hello 2 auth app hush",
    );
    monitor.check(r#"=> +..."auth" "(redacted)" "(redacted)""#);
    assert!(!client.run("slowlog get").to_string().contains("hush"));
}

#[test]
fn debug_is_off_by_default() {
    start("").client().check("debug sleep 0 => -ERR DEBUG command not allowed...");
}

#[test]
fn a_password_in_a_legacy_code_page_is_warned_of() {
    let server = launch().config(b"requirepass caf\xe9\nuser ann on >caf\xe9\nuser bob on >caf\xc3\xa9").start();
    let warnings: Vec<_> = server.log().lines().filter(|line| line.contains("not UTF-8")).map(String::from).collect();
    assert!(matches!(&warnings[..], [first, second] if first.contains("requirepass") && second.contains("conf:2")));
}

#[test]
fn a_bad_rule_that_may_be_a_password_is_given_by_its_place() {
    let refusal = launch().config("user ann on hunter2").refusal();
    assert!(refusal.contains("rule 2 after the name: Syntax error") && !refusal.contains("hunter2"), "{refusal}");
}
