//! Two operators, confined to one namespace, of which the leader is lost. This test runs alone.

use serde_json::{Value, json};

use crate::access::{reads, set_password};
use crate::harness::operator::{self, CHART, Release};
use crate::harness::{Instance, Load, Namespace, Undo, eventually, run};

#[test]
fn a_standby_finishes_a_rotation_and_later_a_failover() {
    let ns = Namespace::alone();
    let release = Release::current();
    Release::install(CHART, &release.tag, &format!("--set namespaces={{{}}},logFormat=json", ns.name)).unwrap();
    let may = |namespace| {
        let account = "system:serviceaccount:redoubt-system:redoubt-operator";
        run(&format!("kubectl auth can-i get secrets --namespace {namespace} --as {account}")).is_ok()
    };
    assert_eq!([&*ns.name, "default"].map(may), [true, false]);

    set_password(&ns, "mine", "old");
    let auth = json!({"passwordSecret": {"name": "mine"}, "overlap": "5s"});
    let (cache, _) = Instance::with_data(&ns, json!({"mode": "Replication", "replicasPerMaster": 2, "auth": auth}));
    let (before, master) = (cache.shard_status(), cache.master());
    set_password(&ns, "mine", "new");
    cache.await_pass();
    run(&format!("kubectl delete pod {} --namespace redoubt-system --wait=false", operator::leader().unwrap()))
        .unwrap();
    cache.replicas()[0].crash();
    eventually("the old password to be refused", || {
        // The Secret is read last, so it is at least as new as the answers.
        let accepted = ["old", "new"].map(|password| reads(&master, "default", password, "precious"));
        assert!(
            accepted[0]
                || (accepted[1] || reads(&master, "default", "new", "precious")) && cache.secret()["password"] == "new"
        );
        (!accepted[0]).then_some(()).ok_or(accepted)
    });
    cache.wait_whole();
    for member in [0, 1, 2].map(|ordinal| cache.member(ordinal)) {
        assert_eq!(["old", "new"].map(|password| reads(&member, "default", password, "precious")), [false, true]);
    }
    assert_eq!(cache.shard_status()["epoch"], before["epoch"]);
    let log = run(&format!("kubectl logs {} --namespace redoubt-system", operator::leader().unwrap())).unwrap();
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().any(|line| line["message"] == "leading"));

    // The leader goes on renewing the master's lease, since the two share the node that is cut off.
    let (leader, node) = (operator::leader().unwrap(), operator::leaders("spec.nodeName").unwrap());
    let stranded = (0..3).map(|ordinal| cache.member(ordinal)).find(|member| member.node() == node).unwrap();
    stranded.take_over();
    let load = Load::start(&cache);
    let (before, start, client) =
        (cache.shard_status(), load.begin(), crate::outages::strand_client(&cache, &stranded));
    let rejoin = Undo(format!("e2e/kube/kube join {node}"));
    run(&format!("e2e/kube/kube cut {node}")).unwrap();
    let gap = load.report("node of the master and of the leading operator frozen", start, false)[0];
    assert!(client.join().unwrap() < gap.end, "two masters took writes at once");
    assert_ne!(operator::leader().unwrap(), leader);
    let elected =
        format!("redoubt_failovers_total{{redoubt_namespace=\"{}\",redoubt=\"cache\",kind=\"election\"}} 1\n", ns.name);
    eventually(&elected, || operator::metrics().and_then(|page| page.contains(&elected).then_some(()).ok_or(page)));
    drop(rejoin);
    cache.wait_for_next_epoch(&before);
}
