//! Both replicated modes while a node, the API server or the operator is away. These tests run alone.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, SystemTime};

use serde_json::json;

use crate::harness::{Instance, Load, Member, Namespace, ROOT, Undo, eventually, operator, run};

const OPERATOR: &str = "--namespace redoubt-system deployment/redoubt-operator";
const DOWN_AFTER: Duration = Duration::from_secs(3);

/// Writes to the server at `$0` until that fails, and prints when it sent each write that was acknowledged.
const STRANDED_CLIENT: &str = r#"
exec 3<>"/dev/tcp/$0/6379"
printf 'AUTH %s\r\n' "$1" >&3 && read -r reply <&3
while sent=${EPOCHREALTIME/[.,]/} && printf 'INCR stranded\r\n' >&3 && read -rt 10 reply <&3 && [[ $reply == :* ]]; do
  echo "$sent" || exit
  sleep 0.02
done"#;

fn one_of_each<'a>(ns: &'a Namespace, replicas: usize) -> [Instance<'a>; 2] {
    let both = ["Replication", "Sentinel"]
        .map(|mode| Instance::create(ns, &mode.to_lowercase(), json!({"mode": mode, "replicasPerMaster": replicas})));
    both.iter().for_each(Instance::wait_whole);
    both
}

pub fn nodes_without_the_operator() -> impl Iterator<Item = &'static str> {
    let its_node = eventually("a leader", || operator::leaders("spec.nodeName"));
    ["node1", "node2", "node3"].into_iter().filter(move |node| !its_node.contains(node))
}

/// Runs a client on the master's own node, and returns when it sent its last acknowledged write.
pub fn strand_client(instance: &Instance, master: &Member) -> thread::JoinHandle<SystemTime> {
    let mut command = Command::new(format!("{ROOT}/e2e/kube/kube"));
    command.args(["on", &master.node(), "bash", "-c", STRANDED_CLIENT, &master.ip(), &instance.secret()["password"]]);
    let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
    let first = lines.next().expect("the client could not write");
    thread::spawn(move || {
        let last = lines.last().unwrap_or(first);
        child.wait().unwrap();
        SystemTime::UNIX_EPOCH + Duration::from_micros(last.parse().unwrap())
    })
}

#[test]
fn the_masters_node_is_cut_off_and_later_drained() {
    let ns = Namespace::alone();
    let both = one_of_each(&ns, 2);
    let node = nodes_without_the_operator().next().unwrap();
    let move_masters_there = || {
        both.each_ref().map(|instance| {
            let member = (0..3).map(|ordinal| instance.member(ordinal)).find(|member| member.node() == node).unwrap();
            member.take_over();
            member
        })
    };
    let masters = move_masters_there();
    let loads = both.each_ref().map(Load::start);

    let stranded = [0, 1].map(|it| strand_client(&both[it], &masters[it]));
    let (starts, uids) = (loads.each_ref().map(Load::begin), masters.each_ref().map(Member::uid));
    let rejoin = Undo(format!("e2e/kube/kube join {node}"));
    run(&format!("e2e/kube/kube cut {node}")).unwrap();
    let cut = SystemTime::now();
    for (it, stranded) in stranded.into_iter().enumerate() {
        let gaps = loads[it].report("master's node frozen", starts[it], false);
        let last = stranded.join().unwrap();
        let seconds = last.duration_since(cut).unwrap_or_default().as_secs_f64();
        println!("{}: the master that was cut off took writes for {seconds:.2} s", both[it].name);
        assert!(gaps.iter().all(|gap| last < gap.end), "two masters took writes at once");
        assert!(last < cut + DOWN_AFTER);
        assert_eq!(masters[it].uid(), uids[it]);
        assert_ne!(both[it].master().name, masters[it].name);
    }
    drop(rejoin);
    for instance in &both {
        instance.await_pass();
        instance.wait_whole();
    }

    let masters = move_masters_there();
    let (starts, uids) = (loads.each_ref().map(Load::begin), masters.each_ref().map(Member::uid));
    let _uncordon = Undo(format!("kubectl uncordon {node}"));
    run(&format!("kubectl drain {node} --delete-emptydir-data --force --timeout 2m")).unwrap();
    for it in 0..2 {
        masters[it].wait_for_other_than(&uids[it]);
        both[it].await_pass();
        both[it].wait_whole();
        loads[it].report("master's node drained", starts[it], true);
        assert_ne!(masters[it].node(), node);
    }
}

#[test]
fn the_api_server_and_then_the_operator_go_away() {
    let ns = Namespace::alone();
    let polite = Instance::create(&ns, "polite", json!({"mode": "Replication"}));
    let both = one_of_each(&ns, 1);
    polite.wait_whole();
    let loads = both.each_ref().map(Load::start);
    let before = both.each_ref().map(Instance::shard_status);

    // The nodes and their pods lose it, and this host does not.
    let starts = loads.each_ref().map(Load::begin);
    let rule = "INPUT --in-interface lan --protocol tcp --dport 6443 --jump DROP";
    run(&format!("iptables --insert {rule}")).unwrap();
    let restore = Undo(format!("iptables --delete {rule}"));
    thread::sleep(2 * DOWN_AFTER);
    loads.iter().for_each(Load::await_writes);
    drop(restore);
    for it in 0..2 {
        both[it].await_pass();
        loads[it].report("API server away", starts[it], true);
    }

    let starts = loads.each_ref().map(Load::begin);
    let restart = Undo(format!("kubectl scale {OPERATOR} --replicas 2"));
    run(&format!("kubectl scale {OPERATOR} --replicas 0")).unwrap();
    run("kubectl wait pods --all --namespace redoubt-system --for delete --timeout 2m").unwrap();
    thread::sleep(DOWN_AFTER + Duration::from_secs(1));
    for it in 0..2 {
        loads[it].report("operator away", starts[it], true);
        assert_eq!(both[it].master().says("epoch"), before[it]["epoch"]);
    }

    // A master that is asked to stop hands over by itself.
    let (leaving, heir) = (polite.master(), polite.replicas().remove(0));
    leaving.query::<()>(&["SET", "precious", "data"]);
    leaving.replace();
    eventually("the heir to take writes", || heir.try_query::<()>(&["SET", "late", "1"]));

    let starts = loads.each_ref().map(Load::begin);
    let (old, replicas) = (both.each_ref().map(Instance::master), both.each_ref().map(|it| it.replicas().remove(0)));
    let processes = old.each_ref().map(|master| master.says("run-id"));
    old.iter().for_each(Member::crash);
    for (master, process) in old.iter().zip(processes) {
        eventually("an empty master", || (master.says("run-id") != process).then_some(()).ok_or("the same"));
    }
    eventually("the sentinels' choice", || (replicas[1].says("writable") == "1").then_some(()).ok_or("none"));
    loads[1].await_sentinel_aware_write();
    let chosen = replicas[1].says("epoch");
    // With nobody to elect it, this replica keeps its keys and waits.
    assert_eq!([&old[0], &replicas[0]].map(|member| member.says("role")), ["fenced", "replica"]);
    assert_ne!(replicas[0].says("keys"), "0");
    replicas[1].query::<()>(&["SET", "late", "1"]);

    drop(restart);
    for it in 0..2 {
        both[it].wait_for_next_epoch(&before[it]);
        loads[it].report("master's process killed with the operator away", starts[it], false);
        assert_eq!(both[it].master().name, replicas[it].name);
    }
    assert_eq!((both[1].shard_status()["epoch"].as_str(), old[1].query(&["EXISTS", "late"])), (Some(&*chosen), true));
    polite.await_pass();
    polite.wait_whole();
    assert_eq!((polite.master().name, leaving.query::<u8>(&["EXISTS", "precious", "late"])), (heir.name, 2));
}
