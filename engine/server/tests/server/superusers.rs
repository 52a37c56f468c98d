//! What `superusers` keeps from applications, and putting back the settings that clients have changed.

use std::collections::BTreeSet;

use redoubt_harness::{Client, Server, wait_until};
use redoubt_resp::Frame;

use crate::{launch, start};

const USERS: &str = "#if-known superusers root
    user root on >root-hush ~* &* +@all
    user inner on >inner-hush ~* &* +@all
    internal-users inner
    user app on >app-hush ~* &* +@all (~* &* +@all)
";
const CONFIG: &str = "requirepass default-hush\nmasteruser inner\nmasterauth inner-hush\nenable-debug-command yes\n";

fn guarded(more: &str) -> Server {
    launch().config(format!("{USERS}{CONFIG}{more}")).start()
}

fn logged_in(server: &Server, user: &str) -> Client {
    let mut client = server.client();
    client.run(&format!("auth {user} {user}-hush"));
    client
}

fn words(reply: &Frame) -> BTreeSet<String> {
    reply.items().iter().map(|item| String::from_utf8_lossy(item.text().unwrap()).into_owned()).collect()
}

#[test]
fn no_rule_lets_an_application_administer_and_each_refusal_says_what_to_do() {
    let server = guarded("");
    server.client().check("shutdown => -NOAUTH... \n config get masterauth => -NOAUTH...");
    for user in ["default", "app"] {
        logged_in(&server, user).check(
            "shutdown nosave => -NOPERM the 'shutdown' command is reserved for superusers: log in as root, or on Kubernetes annotate the Redoubt with redoubt.dev/restart
             replicaof no one => -NOPERM...spec.mode...
             slaveof no one => -NOPERM...
             failover => -NOPERM...redoubt.dev/switchover
             psync ? -1 => -NOPERM the 'psync' command is reserved for superusers: log in as root
             sync => -NOPERM...
             replconf ip-address other => -NOPERM...
             save => -NOPERM...RedoubtBackup
             bgsave => -NOPERM...
             bgrewriteaof => -NOPERM...
             debug sleep 0 => -NOPERM...
             client pause 1 => -NOPERM...
             acl setuser default nopass => -NOPERM...spec.auth
             acl getuser inner => -NOPERM...
             acl list => -NOPERM...
             cluster reset => -NOPERM...spec.shards...
             member hold 1 => -NOPERM...
             member reload => -NOPERM...
             member serve root 0 2 '' => -NOPERM...
             bootstrap begin => -NOPERM...
             config rewrite => -NOPERM...
             config set appendonly yes => -NOPERM changing 'appendonly' is reserved...spec.storage
             config set requirepass other => -NOPERM...spec.auth
             config set superusers app => -NOPERM...
             publish __redoubt__:member news => -NOPERM publishing...
             config set slowlog-max-len 1000000000 => -NOPERM...
             config set latency-monitor-threshold 7 MaxMemory 1 => -NOPERM changing 'maxmemory'...spec.config
             config get latency-monitor-threshold => ['latency-monitor-threshold' '0']
             config get PrimaryAuth => -NOPERM reading 'masterauth'...
             config get requirepass => -NOPERM...
             eval \"return redis.call('cluster', 'forget', 'other')\" 0 => -NOPERM the 'cluster|forget' command...
             multi
             shutdown => -...
             exec => -EXECABORT...
             multi
             acl setuser app off => -NOPERM...
             exec => -EXECABORT...
             multi
             config set appendonly yes => +QUEUED
             exec => [-NOPERM...",
        );
    }
    logged_in(&server, "root").check(
        "acl log 1 => ...'acl|setuser'...
         config get masterauth => ['masterauth' 'inner-hush']
         config set maxmemory 1gb => +OK
         save => +OK
         reset
         auth app app-hush
         save => -NOPERM...",
    );
}

#[test]
fn a_server_with_no_password_is_guarded_too() {
    let server = launch().config(USERS).start();
    server.client().check("set a 1 => +OK \n shutdown => -NOPERM... \n config set requirepass mine => -NOPERM...");
}

#[test]
fn what_frameworks_and_exporters_send_works_and_shows_no_secret() {
    let server = guarded("");
    let mut app = logged_in(&server, "default");
    let mut monitor = logged_in(&server, "app");
    monitor.run("monitor");
    app.check(
        "config set notify-keyspace-events Egx => +OK
         config set slowlog-log-slower-than 0 latency-monitor-threshold 100 => +OK
         config get maxmemory-policy => ['maxmemory-policy' 'noeviction']
         config get *pass* *auth => []
         client no-evict on => +OK
         acl whoami => 'default'
         config resetstat => +OK",
    );
    let mut inner = server.client();
    inner.check("member login inner inner-hush \n member vouch app app-hush \n config set masterauth next-hush");
    logged_in(&server, "root").check("acl setuser other >other-hush \n hello 3 auth root root-hush");

    let reads =
        ["config get *", "info everything", "client list", "slowlog get -1", "latency latest", "role", "lastsave"];
    let mut shown: String = reads.map(|command| app.run(command).to_string()).concat();
    app.run("echo last");
    while !shown.contains("\"last\"") {
        shown += &monitor.read().to_string();
    }
    assert!(shown.contains("maxmemory-policy") && shown.contains("(redacted)") && !shown.contains("hush"), "{shown}");
}

#[test]
fn an_application_closes_only_applications_connections() {
    let server = guarded("");
    let address = server.launch.address;
    let replica =
        start(&format!("--replicaof {} {} --masteruser inner --masterauth inner-hush", address.ip(), address.port()));
    let [mut app, mut other, mut root, mut inner] =
        ["app", "default", "root", "inner"].map(|it| logged_in(&server, it));
    wait_until("the replica's link", || replica.client().info("master_link_status") == "up");
    let id = inner.run("client id");
    let own_line = inner.text("client info");
    let inner_address = own_line.split(' ').find_map(|field| field.strip_prefix("addr=")).unwrap();
    app.check(&format!(
        "client kill type replica => -NOPERM closing...
         client kill user root => -NOPERM...
         client kill id {id} => -NOPERM...
         client kill {inner_address} => -NOPERM...
         client tracking on redirect {id} => -NOPERM...
         client kill user default => 1
         client kill type normal => 0"
    ));
    assert!(other.is_closed());
    inner.check("ping => +PONG");
    assert_eq!(root.info("sync_full"), "1");
    root.check("client kill type replica => 1");
}

#[test]
fn a_sentinel_answers_clients_and_takes_no_orders_from_them() {
    let config = format!(
        "{USERS}sentinel monitor m 127.0.0.1 1 2\nsentinel auth-pass m m-hush\nsentinel sentinel-pass s-hush\n"
    );
    let sentinel = launch().config(config).args(["--sentinel"]).start();
    let mut app = sentinel.client();
    app.check(
        "sentinel get-master-addr-by-name m => ['127.0.0.1' '1']
         sentinel set m quorum 1 => -NOPERM...spec.sentinel...
         sentinel remove m => -NOPERM...
         sentinel reset * => -NOPERM...
         sentinel monitor other 127.0.0.1 2 1 => -NOPERM...
         sentinel failover m => -NOPERM...redoubt.dev/switchover
         sentinel config set sentinel-pass mine => -NOPERM...
         sentinel is-master-down-by-addr 127.0.0.1 1 9 me => -NOPERM...
         shutdown => -NOPERM...",
    );
    let reads = ["config get *", "masters", "master m", "replicas m", "sentinels m", "info-cache m", "myid"];
    let shown = reads.map(|command| app.run(&format!("sentinel {command}")).to_string()).concat();
    assert!(shown.contains("resolve-hostnames") && !shown.contains("hush"), "{shown}");
    logged_in(&sentinel, "root").check("sentinel config get sentinel-pass => ['sentinel-pass' 's-hush']");
}

#[test]
fn a_revert_puts_back_what_clients_changed_but_for_the_applications_own_choices() {
    let digest = "a".repeat(64);
    let server = guarded(&format!("appendonly yes\nlatency-monitor-threshold 0\nuser-passwords default {digest}\n"));
    let [mut app, mut root, mut inner] = ["app", "root", "inner"].map(|user| logged_in(&server, user));
    let default_user = root.run("acl getuser default");
    app.run("config set notify-keyspace-events Ex latency-monitor-threshold 5");
    root.check(
        "config set appendonly no requirepass other hz 20 timeout 9 \n config set hz 30 timeout 0 maxclients 50",
    );
    inner.run("config set maxclients 60");

    let reverted = words(&inner.run("member revert"));
    assert_eq!(Vec::from_iter(reverted), ["appendonly", "hz", "latency-monitor-threshold", "requirepass"]);
    assert_eq!(root.run("acl getuser default"), default_user);
    assert_eq!(root.info("aof_enabled"), "1");
    inner.check(
        "config get hz => ['hz' '10']
         config get maxclients => ['maxclients' '60']
         config get notify-keyspace-events => ['notify-keyspace-events' 'xE']
         member revert => []",
    );

    root.run("config set hz 40");
    let file = server.launch.path("redis.conf");
    std::fs::write(&file, std::fs::read_to_string(&file).unwrap() + "hz 15\nnotify-keyspace-events \"\"\n").unwrap();
    inner.check("member reload \n member revert => ['notify-keyspace-events'] \n config get hz => ['hz' '15']");
}

#[test]
fn a_line_for_a_later_release_is_skipped_and_a_wrong_value_in_a_known_one_is_not() {
    let server = launch().config("#if-known from-the-future yes\n#if-known hz 25\n# if-known hz 30\n").start();
    server.client().check("config get hz => ['hz' '25']");
    assert!(launch().config("#if-known hz fast\n").refusal().contains(":1: hz"));
}

#[test]
fn a_change_of_users_leaves_a_replicas_link_open() {
    let master = start("");
    let address = master.launch.address;
    let replica = launch().config(format!("replicaof {} {}\n", address.ip(), address.port())).start();
    let mut client = replica.client();
    wait_until("the replica's link", || client.info("master_link_status") == "up");
    client.check("acl setuser other on \n acl deluser other \n member reload");
    master.client().run("set after 1");
    wait_until("the write", || replica.client().run("exists after").to_string() == "1");
    assert_eq!(master.client().info("sync_partial_ok"), "0");
}
