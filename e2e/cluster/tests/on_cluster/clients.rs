//! Real client libraries, unchanged. `docs/testing.md` says what their programs in `e2e/clients` do.

use std::collections::{BTreeMap, HashSet};
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::{env, fs, thread};

use redoubt_harness::Launch;
use serde_json::json;

use crate::harness::{Instance, Namespace, ROOT, eventually, run};

const LIBRARIES: [&str; 6] = ["redis-py", "ioredis", "go-redis", "jedis", "lettuce", "redisson"];
const MODES: [&str; 4] = ["plain", "proxy", "sentinel", "cluster"];
const PASSWORD: &str = "of-the-clients";

/// By `library:mode`: the rounds that were acknowledged, and the errors.
type Outcomes = BTreeMap<String, (Vec<u64>, Vec<String>)>;

fn installed(path: &str) -> String {
    format!("{}/{path}", env::var("CLIENTS").expect("`make test-cluster` installs the clients"))
}

fn python(script: &str) -> String {
    format!("{} -B {ROOT}/e2e/clients/python/{script}", installed("python/bin/python"))
}

struct Programs {
    children: Vec<Child>,
    outcomes: Arc<Mutex<Outcomes>>,
}

impl Programs {
    fn start(variables: &[(&str, String)]) -> Self {
        let java = format!(
            "java -XX:TieredStopAtLevel=1 -XX:+UseSerialGC -Dorg.slf4j.simpleLogger.defaultLogLevel=off -cp {}:{} Clients",
            installed("java"),
            installed("java/lib/*")
        );
        let lines =
            [python("client.py"), format!("node {}", installed("node/client.js")), installed("go/client"), java];
        let names = LIBRARIES.iter().flat_map(|library| MODES.map(|mode| format!("{library}:{mode}")));
        let outcomes: Arc<Mutex<Outcomes>> =
            Arc::new(Mutex::new(names.map(|name| (name, Default::default())).collect()));
        let start = |line: String| {
            let mut child = command(&line, variables).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
            let (output, outcomes) = (BufReader::new(child.stdout.take().unwrap()), outcomes.clone());
            thread::spawn(move || output.lines().map_while(Result::ok).for_each(|line| note(&outcomes, &line)));
            child
        };
        Self { children: lines.map(start).into(), outcomes }
    }

    /// Waits until each library has written again in each mode, and gives what had happened before that.
    #[track_caller]
    fn await_rounds(&mut self) -> Outcomes {
        let before = self.outcomes.lock().unwrap().clone();
        eventually("every client to write", || {
            assert!(self.children.iter_mut().all(|child| child.try_wait().unwrap().is_none()), "a program has failed");
            let now = self.outcomes.lock().unwrap();
            let stuck = now.iter().filter(|(name, (rounds, _))| rounds.len() < before[*name].0.len() + 2);
            let stuck: Vec<_> = stuck.map(|(name, (_, errors))| format!("{name}: {:?}", errors.last())).collect();
            stuck.is_empty().then_some(()).ok_or(stuck)
        });
        before
    }
}

impl Drop for Programs {
    fn drop(&mut self) {
        self.children.iter_mut().for_each(|child| _ = child.kill().and_then(|()| child.wait()));
    }
}

fn command(line: &str, variables: &[(&str, String)]) -> Command {
    let words: Vec<_> = line.split(' ').collect();
    let mut command = Command::new(words[0]);
    command.args(&words[1..]).envs(variables.iter().cloned());
    command
}

fn note(outcomes: &Mutex<Outcomes>, line: &str) {
    let [library, mode, word, rest] = line.splitn(4, ' ').collect::<Vec<_>>()[..] else { return };
    if let Some((rounds, errors)) = outcomes.lock().unwrap().get_mut(&format!("{library}:{mode}")) {
        if word == "ok" { rounds.push(rest.parse().unwrap()) } else { errors.push(rest.into()) }
    }
}

#[test]
fn six_libraries_and_celery_work_in_every_mode_and_across_failovers() {
    // The programs take the processors that other tests' deadlines count on.
    let ns = Namespace::alone();
    ns.apply("Secret", "mine", json!({"stringData": {"password": PASSWORD}})).unwrap();
    let auth = json!({"passwordSecret": {"name": "mine"}});
    let all = [
        ("plain", json!({"mode": "Replication", "auth": auth})),
        ("sentinel", json!({"mode": "Sentinel", "auth": auth})),
        ("cluster", json!({"mode": "Cluster", "shards": 3, "proxy": {"replicas": 1}, "auth": auth})),
    ]
    .map(|(name, spec)| Instance::create(&ns, name, spec));
    all.iter().for_each(Instance::wait_whole);
    let [plain, sentinel, cluster] = all.each_ref().map(Instance::secret);
    let variables = [
        ("PASSWORD", PASSWORD.into()),
        ("PLAIN", format!("{}:6379", plain["host"])),
        ("PROXY", format!("{}:6379", cluster["proxyHost"])),
        ("SENTINEL", format!("{}:26379", sentinel["sentinelHost"])),
        ("CLUSTER", format!("{}:6379", cluster["host"])),
    ];
    let uris = [&plain["uri"], &cluster["proxyUri"], &sentinel["uri"], &cluster["proxyUri"]];
    uris.iter().for_each(|uri| _ = eventually("the Service", || Instance::connect_to(uri)));
    let assert_kept = |outcomes: &Outcomes| {
        for (name, (rounds, _)) in outcomes {
            let uri = uris[MODES.iter().position(|mode| name.ends_with(mode)).unwrap()];
            for tag in ["{a}", "{b}", "{c}"] {
                let mut read = redis::pipe();
                read.cmd("INCR").arg("barrier").ignore().cmd("SMEMBERS").arg(format!("{tag}{name}"));
                let (kept,): (HashSet<u64>,) = eventually("the master", || read.query(&mut Instance::connect_to(uri)?));
                assert!(rounds.iter().all(|round| kept.contains(round)), "{name} lost a write");
            }
        }
    };

    for mode in &MODES[..3] {
        let output = command(&python(&format!("jobs.py {mode}")), &variables).output().unwrap();
        assert!(output.status.success(), "Celery, {mode}: {}", String::from_utf8_lossy(&output.stderr));
    }
    let mut programs = Programs::start(&variables);
    programs.await_rounds();
    let fail_over = |cause: &dyn Fn(&Instance)| {
        let before = all.each_ref().map(Instance::shard_status);
        all.iter().for_each(cause);
        all.iter().zip(&before).for_each(|(instance, before)| instance.wait_for_next_epoch(before));
    };

    fail_over(&|instance| instance.annotate("switchover", json!("now")));
    programs.await_rounds();
    let planned = programs.await_rounds();
    assert_kept(&planned);
    assert!(planned.iter().all(|(name, (_, errors))| !name.ends_with("proxy") || errors.is_empty()), "{planned:?}");

    fail_over(&|instance| instance.master().crash());
    programs.await_rounds();
    assert_kept(&planned);
    for (name, (rounds, errors)) in programs.await_rounds() {
        let early = planned[&name].1.len();
        println!(
            "{name}: {} rounds; errors: {early} at the switchover, {} at the crash",
            rounds.len(),
            errors.len() - early
        );
    }
}

#[test]
fn the_recipes_work() {
    let servers = [(); 3].map(|()| Launch::new(format!("{ROOT}/dist/redoubt-server")).start());
    let addresses = servers.each_ref().map(|server| server.launch.address.to_string()).join(" ");
    assert_eq!(run(&python(&format!("recipes.py docs/recipes.md {addresses}"))).unwrap().lines().count(), 9);

    let read =
        |path: &str| fs::read_to_string(format!("{ROOT}/{path}")).unwrap().split_whitespace().collect::<String>();
    let (page, tested) = (read("docs/recipes.md"), read("e2e/clients/java/WithRedisson.java"));
    assert!(tested.contains(page.split("```").find_map(|block| block.strip_prefix("java")).unwrap()));
}
