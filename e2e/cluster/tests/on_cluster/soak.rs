//! The three replicated modes side by side, under writes and a seeded run of faults. `make soak` runs it.

use std::env;
use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::json;

use crate::harness::{Bucket, ClusterLoad, Instance, Load, Namespace, Undo, eventually, run};
use crate::outages::nodes_without_the_operator;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Step {
    Delete,
    Switch,
    Scale,
    BackUp,
    Crash,
    Partition,
}

fn setting(name: &str, usual: u64) -> u64 {
    env::var(name).map_or(usual, |text| text.parse().unwrap())
}

#[test]
#[ignore = "it takes over 20 minutes"]
fn soak() {
    let (ns, bucket, mut rng) = (Namespace::alone(), Bucket::start(), fastrand::Rng::with_seed(setting("SEED", 1)));
    let (backup, storage) =
        (json!({"destination": bucket.grant(&ns, Bucket::KEY)}), json!({"size": "1Gi", "whenDeleted": "Delete"}));
    let all = ["Replication", "Sentinel", "Cluster"].map(|mode| {
        let mut spec = json!({"mode": mode, "backup": backup, "storage": storage});
        if mode == "Cluster" {
            spec["shards"] = json!(3);
        }
        Instance::create(&ns, &mode.to_lowercase(), spec)
    });
    all.iter().for_each(Instance::wait_whole);
    let (loads, cluster_load) = ([&all[0], &all[1]].map(Load::start), ClusterLoad::hasty(&all[2]));
    let (end, mut extra) = (Instant::now() + Duration::from_secs(60 * setting("MINUTES", 20)), 0);

    for number in (1..).take_while(|_| Instant::now() < end) {
        let step =
            rng.choice([Step::Delete, Step::Switch, Step::Scale, Step::BackUp, Step::Crash, Step::Partition]).unwrap();
        let (starts, cluster_start) = (loads.each_ref().map(Load::begin), cluster_load.begin());
        let victims = all.each_ref().map(|instance| {
            let shard = rng.choice(instance.shard_statuses()).unwrap();
            instance.named(if rng.u8(..3) == 0 { &shard["inSync"][0] } else { &shard["master"] }.as_str().unwrap())
        });
        match step {
            Step::Delete => victims.iter().for_each(|victim| victim.replace()),
            Step::Switch => {
                let before = all.each_ref().map(Instance::shard_status);
                all.iter().for_each(|instance| instance.annotate("switchover", json!(number.to_string())));
                all.iter().zip(&before).for_each(|(instance, before)| instance.wait_for_next_epoch(before));
            }
            Step::Scale => {
                extra = 1 - extra;
                let more_replicas = json!({"spec": {"replicasPerMaster": 1 + extra}});
                all[..2].iter().for_each(|instance| ns.patch("Redoubt", &instance.name, more_replicas.clone()));
                all[2].scale(3 + extra);
            }
            Step::BackUp => all.iter().for_each(|it| _ = it.back_up(&format!("{}-{number}", it.name), json!({}))),
            Step::Crash => {
                let restarts = |pod: serde_json::Value| pod["status"]["containerStatuses"][0]["restartCount"].as_u64();
                let before = victims.each_ref().map(|victim| restarts(victim.pod()));
                victims.iter().for_each(|victim| victim.crash());
                for (victim, before) in victims.iter().zip(before) {
                    eventually("a restart", || (restarts(victim.pod()) > before).then_some(()).ok_or(before));
                }
            }
            Step::Partition => {
                let node = rng.choice(nodes_without_the_operator().collect::<Vec<_>>()).unwrap();
                let _join = Undo(format!("e2e/kube/kube join {node}"));
                run(&format!("e2e/kube/kube cut {node}")).unwrap();
                sleep(Duration::from_millis(rng.u64(1000..15_000)));
            }
        }
        all.iter().for_each(Instance::wait_whole);
        all[2].wait_balanced(3 + extra);
        let (what, planned) = (format!("step {number}, {step:?}"), !matches!(step, Step::Crash | Step::Partition));
        loads.iter().zip(starts).for_each(|(load, start)| _ = load.report(&what, start, planned));
        cluster_load.report(&what, cluster_start, planned);
    }
}
