//! Redis's protocol, with our sentinels and servers and Redis's in every combination.

use nix::sys::signal::Signal;

use super::*;

struct Deployment {
    /// The master comes first, and the replica with the best priority second.
    servers: Vec<Server>,
    sentinels: Vec<Server>,
}

impl Deployment {
    /// Returns once every sentinel has found every replica and every other sentinel.
    fn new(server: fn() -> PathBuf, sentinels: &[fn() -> PathBuf], quorum: usize, down_after: u32) -> Self {
        let start = |lines: &str| Launch::new(server()).config(format!("repl-diskless-sync-delay 0\n{lines}")).start();
        let master = start("");
        let (place, address) = (place(&master.launch), master.launch.address);
        let replica = |priority| {
            start(&format!("replicaof {place}\nreplica-priority {priority}\nreplica-announce-ip {}", address.ip()))
        };
        let servers = vec![master, replica(10), replica(20)];
        servers[0].client().run("set key value");
        wait_until("the replicas have the key", || {
            servers[1..].iter().all(|replica| replica.client().try_call(&["exists", "key"]).unwrap() == Frame::Int(1))
        });
        let config = format!(
            "sentinel monitor m {place} {quorum}\nsentinel down-after-milliseconds m {down_after}\n\
             sentinel failover-timeout m 5000\nsentinel announce-ip {}",
            address.ip()
        );
        let sentinels: Vec<_> = sentinels.iter().map(|program| sentinel(program(), &config).start()).collect();
        for sentinel in &sentinels {
            // A busy machine can stall a process for long enough to tilt it.
            sentinel.client().run("sentinel debug publish-period 200 info-period 500 ask-period 200 tilt-period 500");
        }
        let deployment = Self { servers, sentinels };
        deployment.wait_for_discovery();
        deployment
    }

    fn wait_for_discovery(&self) {
        wait_until("the sentinels have found everyone", || {
            self.sentinels.iter().all(|sentinel| {
                let replicas = sentinel.client().run("sentinel replicas m");
                let is_ready = |replica: &&Frame| {
                    fields(replica)["flags"] == "slave" && fields(replica)["master-link-status"] == "ok"
                };
                replicas.items().iter().filter(is_ready).count() == 2
                    && listed(sentinel, "sentinels").len() == self.sentinels.len() - 1
            })
        });
    }

    fn survive_a_crash(mut self) {
        let old = self.servers.remove(0).launch.clone();
        let new = agreed_master(&self.sentinels, Some(old.address));
        assert_eq!(new, self.servers[0].launch.address);
        wait_to_follow(&self.servers[1], new);
        self.servers[0].client().check("get key => 'value'\nset key new => +OK");
        let returned = old.start();
        wait_to_follow(&returned, new);
        returned.client().check("get key => 'new'");
    }
}

#[test]
fn our_sentinels_fail_our_servers_over() {
    Deployment::new(ours, &[ours, ours, ours], 2, 1500).survive_a_crash();
}

#[test]
fn our_sentinels_pass_over_a_replica_that_has_stopped_at_a_write() {
    let Deployment { mut servers, sentinels } = Deployment::new(ours, &[ours], 1, 1500);
    servers[1].client().check("config set replica-read-only no\nset list local\nconfig set replica-read-only yes");
    servers[0].client().run("lpush list x");
    crate::replication::stops::wait_for_stop(&servers[1]);
    let old = servers.remove(0).launch.address;
    let new = agreed_master(&sentinels, Some(old));
    assert_eq!(new, servers[1].launch.address);
    wait_to_follow(&servers[0], new);
    servers[0].client().check("lrange list 0 -1 => ['x']");
}

#[test]
fn our_sentinels_fail_redis_over() {
    Deployment::new(redis, &[ours, ours, ours], 2, 1500).survive_a_crash();
}

#[test]
fn a_stock_sentinel_fails_our_servers_over() {
    Deployment::new(ours, &[redis], 1, 1500).survive_a_crash();
}

/// The follower agrees and votes, but its quorum is out of reach, so it never stands.
fn check_mixed_quorum(leader: fn() -> PathBuf, follower: fn() -> PathBuf) {
    let deployment = Deployment::new(ours, &[leader, follower], 2, 1500);
    deployment.sentinels[1].client().run("sentinel set m quorum 9");
    let mut events = deployment.sentinels[1].client();
    events.run("subscribe +vote-for-leader");
    let id = deployment.sentinels[0].client().text("sentinel myid");
    deployment.survive_a_crash();
    events.check(&format!("=> ['message' '+vote-for-leader' '{id} ...']"));
}

#[test]
fn ours_leads_with_the_vote_of_a_stock_sentinel() {
    check_mixed_quorum(ours, redis);
}

#[test]
fn a_stock_sentinel_leads_with_the_vote_of_ours() {
    check_mixed_quorum(redis, ours);
}

#[test]
fn a_failover_publishes_the_events_of_redis() {
    let events = |program: fn() -> PathBuf| {
        let mut deployment = Deployment::new(ours, &[program], 1, 1500);
        let (mut listener, mut events) = (deployment.sentinels[0].client(), Vec::new());
        listener.run("psubscribe *");
        let addresses: Vec<_> = deployment.servers.iter().map(|server| server.launch.address).collect();
        let id = deployment.sentinels[0].client().text("sentinel myid");
        deployment.servers.remove(0);
        while !events.last().is_some_and(|event: &String| event.starts_with("+switch-master")) {
            let event = listener.read().items()[2..].iter().map(text).collect::<Vec<_>>().join(" ").replace(&id, "ID");
            let named = addresses.iter().zip(["old", "new", "other"]);
            events.push(named.fold(event, |event, (address, name)| event.replace(&address.port().to_string(), name)));
        }
        // These come and go with the machine's load.
        let is_incidental =
            |event: &str| ["tilt ", "role-change ", "sdown slave "].iter().any(|kind| event[1..].starts_with(kind));
        events.retain(|event| !is_incidental(event) && !event.starts_with("-odown"));
        events
    };
    assert_eq!(events(ours), events(redis));
}

fn check_hand_over(server: fn() -> PathBuf) {
    let deployment = Deployment::new(server, &[ours, ours], 2, 30_000);
    let (sentinel, mut master) = (&deployment.sentinels[0], deployment.servers[0].launch.address);
    let writer = Writer::start(sentinel.launch.address);
    for _ in 0..3 {
        writer.wait_for_more();
        sentinel.client().check("sentinel failover m => +OK");
        master = agreed_master(&deployment.sentinels, Some(master));
        wait_until("the failover is over", || master_field(sentinel, "flags") == "master");
        deployment.wait_for_discovery();
    }
    writer.check_nothing_lost(master);
}

#[test]
fn a_requested_failover_loses_no_write() {
    check_hand_over(ours);
}

#[test]
fn a_requested_failover_loses_no_write_of_redis() {
    check_hand_over(redis);
}

#[test]
fn a_master_stays_if_its_replica_cannot_catch_up_unless_forced() {
    let deployment = Deployment::new(ours, &[ours], 1, 30_000);
    let ([master, best, _], [sentinel]) = (&deployment.servers[..], &deployment.sentinels[..]) else { unreachable!() };
    let mut events = sentinel.client();
    events.run("subscribe -failover-abort-slave-timeout");
    best.signal(Signal::SIGSTOP);
    master.client().run("set key later");
    sentinel.client().check("sentinel failover m => +OK\nsentinel failover m => -INPROG ...");
    events.check("=> ['message' '-failover-abort-slave-timeout' 'master m ...']");
    best.signal(Signal::SIGCONT);
    wait_until("the master takes writes", || master.client().call(&["set", "key", "last"]).to_string() == "+OK");
    assert_eq!(ask_for_master(sentinel.launch.address), Some(master.launch.address));

    master.signal(Signal::SIGSTOP);
    sentinel.client().check("sentinel failover m force => +OK");
    agreed_master(&deployment.sentinels, Some(master.launch.address));
}

#[test]
fn passwords_and_renamed_commands_are_used() {
    let start = |lines: &str| {
        Launch::new(ours()).config(format!("requirepass \"s3 cret\"\nrename-command info about\n{lines}")).start()
    };
    let master = start("");
    let lines = format!(
        "requirepass shared\nsentinel announce-ip {}\nsentinel monitor m {} 2\n\
         sentinel auth-pass m \"s3 cret\"\nsentinel rename-command m INFO about",
        master.launch.address.ip(),
        place(&master.launch)
    );
    let sentinels = [ours, redis].map(|program| sentinel(program(), &lines).start());
    for sentinel in &sentinels {
        let mut client = sentinel.client();
        client.check("sentinel masters => -NOAUTH ...\nauth shared => +OK");
        wait_until("it has read INFO, and the other sentinel has answered a ping", || {
            let peers = client.run("sentinel sentinels m");
            let has_answered = |peer: &Frame| fields(peer)["last-ping-sent"] == "0";
            peers.items().iter().any(has_answered) && fields(&client.run("sentinel master m"))["runid"].len() == 40
        });
    }
}
