//! Passwords and rights through a proxy, and the proxy's own.

use redoubt_harness::wait_until;

use super::{Site, launch_proxy};
use crate::launch;

const CONFIG: &str = "requirepass secret
    internal-users proxy
    user proxy on >own +member|routes +member|serve +member|vouch +member|permit +member|listen
    user app on >pw ~app:* &news +@all -flushall -select";
const LOGIN: &str = "--masteruser proxy --masterauth own";

fn site() -> Site {
    let server = launch().config(CONFIG);
    let ip = server.address.ip().to_string();
    let flags = format!("{LOGIN} --internal-users proxy --replica-announce-ip me");
    Site::of(vec![server.args(["--replica-announce-ip", &ip]).start()], &flags)
}

#[test]
fn each_client_has_its_own_users_rights() {
    let site = site();
    let [mut app, mut admin] = [(); 2].map(|()| site.proxy.client());
    app.check(
        "get app:1 => -NOAUTH Authentication required.
         multi => -NOAUTH...
         subscribe news => -NOAUTH...
         hello 3 => -NOAUTH HELLO...
         auth wrong => -WRONGPASS...
         auth proxy own => -WRONGPASS...
         hello 3 auth app pw => {...
         acl whoami => 'app'
         set app:1 x => +OK
         get other => -NOPERM No permissions to access a key
         flushall => -NOPERM User app has no permissions to run the 'flushall' command
         select 1 => -NOPERM User app has no permissions to run the 'select' command
         subscribe news gossip => -NOPERM No permissions to access a channel
         member status => -ERR 'member|status' is not supported through a proxy
         multi
         set app:1 y => +QUEUED
         set other y => +QUEUED
         exec => -EXECABORT Transaction discarded because of: NOPERM No permissions to access a key
         auth default wrong => -WRONGPASS...
         get app:1 => 'x'",
    );
    admin.check("auth secret \n set other 1 \n acl setuser app -multi");
    app.check("multi \n set app:1 z \n exec => -EXECABORT...'multi' command \n get app:1 => 'x' \n reset \n ping => -NOAUTH...");

    let mut stranger = site.proxy.client();
    stranger.check(
        "ping => -NOAUTH... \n del 1 2 3 4 5 6 7 8 9 10 => -ERR Protocol error: unauthenticated multibulk length",
    );
}

#[test]
fn a_client_is_closed_when_its_user_loses_a_channel_or_goes() {
    let site = site();
    let [mut listener, mut idle, mut admin] = [(); 3].map(|()| site.proxy.client());
    listener.check("auth app pw \n subscribe news");
    idle.run("auth app pw");
    admin.check("auth secret \n acl setuser app &more \n publish news 1");
    listener.check("=> ['message' 'news' '1']");
    admin.run("acl setuser app resetchannels");
    assert!(listener.is_closed());
    idle.check("get app:1 => nil");
    admin.check("acl deluser app => 1");
    assert!(idle.is_closed());
}

#[test]
fn a_replica_vouches_for_nobody() {
    let master = crate::start("");
    let address = master.launch.address;
    let replica = crate::start(&format!("--replicaof {0} {1} --replica-announce-ip {0}", address.ip(), address.port()));
    replica.client().run("acl setuser app on >old +@all");
    let proxy = launch_proxy(&master, "--proxy-timeout 1").start();
    wait_until("the proxy follows the replica", || replica.client().text("client list").contains("cmd=member|routes"));
    drop(master);
    proxy.client().check("auth app old => -MASTERDOWN ...");
}

#[test]
fn only_a_user_that_could_take_every_right_may_be_a_proxy() {
    let server = launch().config("user weak on >pw +member").start();
    let proxy = launch_proxy(&server, "--masteruser weak --masterauth pw --proxy-timeout 1").start();
    proxy.client().check("ping => -MASTERDOWN ...");
    assert!(proxy.log().contains("NOPERM a proxy must log in as one of internal-users"), "{}", proxy.log());
    server.client().check("auth weak pw \n member serve default 0 2 0-16383 => -NOPERM...");
}

#[test]
fn a_manager_has_it_read_its_file_again_and_gets_no_data() {
    let Site { servers, .. } = site();
    let config = |password| {
        format!(
            "proxy {}\nproxy-timeout 1\nmasteruser proxy\nmasterauth {password}\ninternal-users proxy",
            servers[0].launch.address
        )
    };
    let proxy = launch().config(config("stale")).start();
    let mut manager = proxy.client();
    manager
        .check("member login proxy own => -WRONGPASS... \n member login proxy stale \n member status => ['slots' '0']");
    proxy.launch.clone().file("redis.conf", config("own"));
    manager.check("member reload 0123456789abcdef => -STALE ... \n member reload \n get a => -NOAUTH...");
    wait_until("it follows the server", || manager.run("member status").to_string() == "['slots' '16384']");
    proxy.client().check("auth secret \n ping => +PONG");
}

#[test]
fn a_setting_that_would_do_nothing_is_refused() {
    let refusal = |flags: &str| launch().args(format!("--proxy {flags}").split(' ')).refusal();
    assert!(refusal("a:1 --requirepass x").contains("requirepass: a proxy has no such setting"));
    assert!(refusal("a:1 --user a on").contains("user: a proxy has no such setting"));
    assert!(refusal("a:1 --maxmemory 1gb").contains("maxmemory: a proxy has no such setting"));
    assert!(refusal("localhost").contains("give each server as host:port"));
    crate::start("").client().check("config set proxy a:1 => -ERR ...a server cannot become a proxy");
}
