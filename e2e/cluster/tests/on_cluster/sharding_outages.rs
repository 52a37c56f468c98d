//! Mode Cluster while a node or the operator is away. This test runs alone.

use serde_json::json;

use crate::harness::{ClusterLoad, Instance, Member, Namespace, Undo, eventually, run};
use crate::outages::nodes_without_the_operator;
use crate::sharding::{assert_seeds, cluster, seed};

/// The delay keeps a move open for as long as the test likes.
fn set_delay(cache: &Instance, micros: &str) {
    for node in &cache.nodes()[..6] {
        eventually("a node", || node.try_query::<()>(&["CONFIG", "SET", "rdb-key-save-delay", micros]));
    }
}

/// Waits for a master with slots on their way in or out, and returns its shard.
fn wait_for_move(cache: &Instance, field: &str) -> usize {
    eventually("a move", || {
        let shards = cache.shard_statuses();
        let masters = shards.iter().map(|shard| Some(cache.named(shard["master"].as_str()?)));
        let is_moving = |master: Member| !master.cluster_status()[field].is_empty();
        masters.into_iter().position(|master| master.is_some_and(is_moving)).ok_or(shards)
    })
}

#[test]
fn a_move_survives_the_death_of_each_party_and_the_cluster_that_of_a_node() {
    let ns = Namespace::alone();
    let cache = cluster(&ns, 3, json!({}));
    seed(&cache, 0..30_000, "SET", &["1"]);
    let load = ClusterLoad::hasty(&cache);
    let start = load.begin();
    set_delay(&cache, "20000");
    cache.scale(4);
    for field in ["importing", "migrating"] {
        let (shard, before) = (wait_for_move(&cache, field), cache.shard_statuses());
        // Or the pod that comes back would take minutes to sync.
        let replica = cache.named(before[shard]["inSync"][0].as_str().unwrap());
        replica.query::<()>(&["CONFIG", "SET", "rdb-key-save-delay", "0"]);
        cache.masters()[shard].crash();
        eventually("a new master", || {
            (cache.shard_statuses()[shard]["epoch"] != before[shard]["epoch"]).then_some(()).ok_or(shard)
        });
    }
    wait_for_move(&cache, "migrating");
    run("kubectl delete pods --all --namespace redoubt-system --force --grace-period 0").unwrap();
    cache.scale(3);
    set_delay(&cache, "0");
    cache.wait_balanced(3);
    cache.agreed_map();
    load.report("source, target and operator killed in a move that is then reversed", start, false);
    assert_seeds(&cache, 0..30_000);

    // The node with the most pods, where the operator is not.
    let nodes = cache.nodes();
    let node =
        nodes_without_the_operator().max_by_key(|node| nodes.iter().filter(|it| it.node() == *node).count()).unwrap();
    let move_masters_there = || {
        let there = nodes.iter().enumerate().filter(|(_, it)| it.node() == node);
        let take_over = |(index, member): (usize, &Member)| {
            let (shard, before) = (index / 2, cache.shard_statuses());
            if before[shard]["master"] != *member.name {
                cache.masters()[shard].query::<()>(&["MEMBER", "SWITCH"]);
                cache.wait_for_next_epochs(&before, &[shard]);
            }
            shard
        };
        there.map(take_over).collect::<Vec<_>>()
    };
    let shards = move_masters_there();
    let (before, start) = (cache.shard_statuses(), load.begin());
    let rejoin = Undo(format!("e2e/kube/kube join {node}"));
    run(&format!("e2e/kube/kube cut {node}")).unwrap();
    load.await_writes();
    drop(rejoin);
    cache.wait_for_next_epochs(&before, &shards);
    load.report(&format!("node of {} masters frozen", shards.len()), start, false);

    let (shards, before) = (move_masters_there(), cache.shard_statuses());
    let _uncordon = Undo(format!("kubectl uncordon {node}"));
    load.across(&format!("node of {} masters drained", shards.len()), || {
        run(&format!("kubectl drain {node} --delete-emptydir-data --force --timeout 2m")).unwrap();
        cache.wait_for_next_epochs(&before, &shards);
    });
    assert_seeds(&cache, 0..30_000);
}
