//! Clusters that are run as Redis's are, with the real redis-cli.

use redoubt_harness::{
    Launch, Server,
    cluster::{cluster_tool, form},
    peer, wait_until,
};

use super::{TAGS, Writer, addresses, fill, fleet::kill, id, keys_in, node};
use crate::formats::ours;

fn is_master(server: &Server) -> bool {
    server.client().info("role") == "master"
}

#[track_caller]
fn wait_for_replica(replica: &Server, master: &Server) {
    wait_until("the replica is in sync", || {
        let (mut replica, mut master) = (replica.client(), master.client());
        replica.info("master_link_status") == "up" && replica.info("master_replid") == master.info("master_replid")
    });
}

/// Three masters, and a replica of the first.
fn with_replica(flags: &str) -> Vec<Server> {
    let servers: Vec<_> = (0..4).map(|_| node(flags).start()).collect();
    form(&servers, 3);
    servers[3].client().run(&format!("cluster replicate {}", id(&servers[0])));
    wait_for_replica(&servers[3], &servers[0]);
    servers
}

#[test]
fn redis_cli_creates_grows_reshards_and_shrinks_a_cluster_under_writes() {
    let servers: Vec<_> = (0..4).map(|_| node("--cluster-node-timeout 5000").start()).collect();
    let [a, b, c, new] = [0, 1, 2, 3].map(|index| servers[index].launch.address);
    cluster_tool(&format!("create {a} {b} {c}"));
    servers[..3]
        .iter()
        .for_each(|server| wait_until("it is up", || server.client().cluster_info("cluster_state") == "ok"));
    fill(&servers[..3], 2000);
    let writer = Writer::start(addresses(&servers[..3]));
    let wait_for_agreement = |count: usize| {
        wait_until("the nodes agree", || {
            let views = servers[..count].iter().map(|server| {
                (server.client().run("cluster slots"), server.client().cluster_info("cluster_known_nodes"))
            });
            views.collect::<Vec<_>>().windows(2).all(|pair| pair[0] == pair[1] && pair[0].1 == count.to_string())
        });
    };
    cluster_tool(&format!("add-node {new} {a}"));
    wait_for_agreement(4);
    cluster_tool(&format!("reshard {a} --cluster-from all --cluster-to {} --cluster-slots 150", id(&servers[3])));
    wait_for_agreement(4);
    assert!(keys_in([&servers[3]]) > 0);
    cluster_tool(&format!("rebalance {a} --cluster-weight {}=0", id(&servers[3])));
    wait_for_agreement(4);
    // With its last slot gone it follows another shard, and like Redis it cannot be reset while it loads.
    wait_until("it has synced", || servers[3].client().info("master_link_status") != "down");
    cluster_tool(&format!("del-node {a} {}", id(&servers[3])));
    wait_for_agreement(3);
    assert!(cluster_tool(&format!("check {a}")).contains("All 16384 slots covered"));
    assert!(writer.finish().errors.iter().all(|error| error.starts_with("-TRYAGAIN")));
    assert_eq!((keys_in(&servers[..3]), keys_in(&servers[3..])), (2000 + 2 * TAGS, 0));
}

#[test]
fn a_replica_takes_a_dead_masters_place_and_that_comes_back_as_its_replica() {
    let mut servers = with_replica("--cluster-node-timeout 1500 --cluster-replica-validity-factor 0");
    servers[0].client().check("set bar 1\n wait 1 0 => 1");
    kill(&mut servers[0]);
    let moved = format!("-MOVED 5061 {}", servers[3].launch.address);
    wait_until("clients are sent to the replica", || servers[1].client().call(&["get", "bar"]).to_string() == moved);
    servers[0] = servers[0].launch.start();
    wait_for_replica(&servers[0], &servers[3]);
    servers[0].client().check("dbsize => 1");

    servers[1..3].iter_mut().for_each(kill);
    wait_until("the minority stops", || {
        servers[3].client().call(&["set", "bar", "2"]).to_string().starts_with("-CLUSTERDOWN")
    });
}

#[test]
fn a_replica_that_has_stopped_at_a_write_stands_for_no_election_until_it_has_synced_again() {
    let servers = with_replica("");
    servers[0].client().check("debug populate 1 {bar}\n rename {bar}:0 {bar}:renamed");
    crate::replication::stops::wait_for_stop(&servers[3]);
    let is_barred = || servers[3].client().text("cluster nodes").contains("myself,slave,nofailover");
    wait_until("it is barred", is_barred);
    wait_for_replica(&servers[3], &servers[0]);
    wait_until("it may stand again", || !is_barred());
    servers[3].client().check("dbsize => 1");
}

#[test]
fn cluster_failover_has_its_three_forms() {
    let mut servers = with_replica("");
    let writer = Writer::start(addresses(&servers));
    servers[3].client().run("cluster failover");
    wait_for_replica(&servers[0], &servers[3]);
    assert_eq!(writer.finish().errors, [""; 0]);

    kill(&mut servers[3]);
    servers[0].client().run("cluster failover force");
    wait_until("the votes have come", || is_master(&servers[0]));
    servers[3] = servers[3].launch.start();
    wait_for_replica(&servers[3], &servers[0]);

    servers[..3].iter_mut().for_each(kill);
    servers[3].client().check("cluster failover takeover\n role => ['master'...");
}

#[test]
fn nodes_that_share_a_password_meet_and_others_do_not() {
    let servers = ["secret", "secret", "other"].map(|password| node(&format!("--requirepass {password}")).start());
    let mut client = servers[0].client();
    client.check("cluster bus x => -NOAUTH ...\n auth secret");
    addresses(&servers[1..]).iter().for_each(|to| _ = client.run(&format!("cluster meet {} {}", to.ip(), to.port())));
    wait_until("one has met it", || {
        servers[0].log().contains("WRONGPASS") && client.text("cluster nodes").matches("master").count() == 2
    });
    assert_eq!(client.run("cluster shards").items().len(), 2);
}

#[test]
fn it_starts_from_the_files_of_a_redis_node_and_refuses_damaged_ones() {
    let real = Launch::new(peer("valkey-server")).in_cluster().start();
    real.client().run("cluster addslotsrange 0 99 101 16383");
    real.client().run("cluster addslots 100");
    wait_until("it is up", || real.client().cluster_info("cluster_state") == "ok");
    real.client().check("set foo 1\n save");
    let file = |name| std::fs::read(real.launch.path(name)).unwrap();
    let launch = node("").file("nodes.conf", file("nodes.conf")).file("dump.rdb", file("dump.rdb"));
    for _ in 0..2 {
        launch.start().client().check(&format!("get foo => '1'\n cluster myid => '{}'", id(&real)));
    }
    let text = std::fs::read_to_string(launch.path("nodes.conf")).unwrap();
    assert!(
        launch.clone().file("nodes.conf", &text[..text.len() - 5]).refusal().contains("nodes.conf: it is cut short")
    );
    assert!(
        launch.file("nodes.conf", text.replace("map ", "map x")).refusal().contains("nodes.conf: line 3 is damaged")
    );
    assert!(
        ours()
            .in_cluster()
            .args(["--cluster-announce-hostname", "a=b"])
            .refusal()
            .contains("cluster-announce-hostname")
    );
}
