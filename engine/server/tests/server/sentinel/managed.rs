//! Sentinels as the authority of a shard. `engine/sim` has the partitions and the races.

use std::io::Read;

use nix::sys::signal::Signal;

use super::*;

const ON_MEMBERS: &str = "+ping +subscribe +client|setname +script|kill +member|status +member|lease +member|elect \
    +member|switch +member|follow &__redoubt__:member";
const ON_SENTINELS: &str = "+ping +client|setname +sentinel|view +sentinel|vote";

struct Shard {
    members: Vec<Launch>,
    sentinels: Vec<Launch>,
    probes: Vec<SocketAddr>,
}

impl Shard {
    fn new(members: usize) -> Self {
        let member = |_| {
            let launch = departed();
            let config = format!(
                "failover-managed yes\nreplica-announce-ip {}\ninternal-users watcher copier\nappendonly yes\n\
                 user watcher on >w {ON_MEMBERS}\nuser copier on >c +@all ~* &*\nmasteruser copier\nmasterauth c",
                launch.address.ip()
            );
            launch.config(config)
        };
        let members: Vec<_> = (0..members).map(member).collect();
        let (sentinels, probes) = ([(); 3].map(|()| departed()), [(); 3].map(|()| Launch::unused_address()));
        let known = |kind, all: &[Launch]| -> String {
            all.iter().map(|launch| format!("sentinel known-{kind} m {}\n", place(launch))).collect()
        };
        let config = format!(
            "internal-users watcher\nuser watcher on >w {ON_SENTINELS}\nsentinel state-file state\n\
             sentinel sentinel-user watcher\nsentinel sentinel-pass w\nsentinel monitor m {} 2\nsentinel managed m yes\n\
             sentinel auth-user m watcher\nsentinel auth-pass m w\nsentinel down-after-milliseconds m 2000\n{}{}",
            place(&members[0]),
            known("replica", &members),
            known("sentinel", &sentinels)
        );
        let complete = |(launch, probe): (Launch, &SocketAddr)| {
            let flags =
                format!("--sentinel --sentinel announce-ip {} --http-port {}", launch.address.ip(), probe.port());
            launch.config(&config).args(flags.split(' '))
        };
        Self { members, sentinels: sentinels.into_iter().zip(&probes).map(complete).collect(), probes: probes.into() }
    }

    /// The members, with the master first, and the sentinels, once the replicas are in sync.
    fn start(&self) -> (Vec<Server>, Vec<Server>) {
        let [mut members, sentinels] =
            [&self.members, &self.sentinels].map(|all| all.iter().map(Launch::start).collect::<Vec<_>>());
        let master = settle(&members, &sentinels, None);
        members.sort_by_key(|member| member.launch.address != master);
        (members, sentinels)
    }
}

fn settle(members: &[Server], sentinels: &[Server], old: Option<SocketAddr>) -> SocketAddr {
    let master = agreed_master(sentinels, old);
    wait_until("every sentinel has seen every member in sync", || {
        sentinels.iter().all(|sentinel| {
            let view = fields(&sentinel.client().run("sentinel view m"));
            members.iter().all(|member| view["in-sync"].contains(&format!("{}=", member.launch.address)))
        })
    });
    members.iter().filter(|member| member.launch.address != master).for_each(|replica| wait_to_follow(replica, master));
    master
}

fn is_ready(probe: SocketAddr) -> bool {
    let (mut client, mut response) = (Client::connect(probe).unwrap(), String::new());
    client.send_raw("GET /readyz HTTP/1.1\r\n\r\n");
    client.stream.read_to_string(&mut response).unwrap();
    response.starts_with("HTTP/1.1 200")
}

#[test]
fn switchovers_and_a_stopped_master_lose_no_write() {
    let (mut members, sentinels) = Shard::new(3).start();
    let (writer, mut master) = (Writer::start(sentinels[0].launch.address), members[0].launch.address);
    let mut events = sentinels[0].client();
    events.run("subscribe +switch-master");
    for sentinel in &sentinels {
        writer.wait_for_more();
        wait_until("a switchover starts", || {
            sentinel.client().call(&["sentinel", "failover", "m"]).to_string() == "+OK"
        });
        master = settle(&members, &sentinels, Some(master));
        events.check(&format!("=> ['message' '+switch-master' 'm ... {} {}']", master.ip(), master.port()));
    }
    members.sort_by_key(|member| member.launch.address != master);
    members[0].signal(Signal::SIGTERM);
    assert!(members.remove(0).wait().success());
    writer.check_nothing_lost(settle(&members, &sentinels, Some(master)));
}

#[test]
fn a_master_that_crashes_and_returns_empty_is_replaced() {
    let (mut members, sentinels) = Shard::new(2).start();
    members[0].client().check("set key value => +OK\nwait 1 0 => 1");
    let old = members.remove(0).launch.clone();
    std::fs::remove_dir_all(old.path("appendonlydir")).unwrap();
    std::fs::remove_file(old.path("member.state")).unwrap();
    members.push(old.start());
    assert_eq!(settle(&members, &sentinels, Some(old.address)), members[0].launch.address);
    members.iter().for_each(|member| member.client().check("get key => 'value'"));
}

#[test]
fn an_election_names_the_member_that_it_waits_for_until_it_is_forced() {
    let shard = Shard::new(2);
    let (_member, first) = (shard.members[0].start(), shard.sentinels[0].start());
    assert!(!is_ready(shard.probes[0]));
    let sentinels = [first, shard.sentinels[1].start(), shard.sentinels[2].start()];
    let missing = shard.members[1].address.to_string();
    wait_until("all name it", || sentinels.iter().all(|sentinel| master_field(sentinel, "waiting-for") == missing));
    sentinels[0].client().check("sentinel get-master-addr-by-name m => *nil\nsentinel failover m force => +OK");
    assert_eq!(agreed_master(&sentinels, None), shard.members[0].address);
    wait_until("all are ready", || shard.probes.iter().all(|probe| is_ready(*probe)));
    wait_until("it grants", || master_field(&sentinels[0], "granting") == "1");
    assert_eq!(master_field(&sentinels[0], "waiting-for"), "");
}

#[test]
fn a_roster_holds_until_the_config_file_lists_others() {
    let shard = Shard::new(2);
    let (launch, [added, peer]) = (&shard.sentinels[0], [(); 2].map(|()| departed().address));
    let (first, own, (_listener, port)) = (shard.members[0].address, launch.address, local_port());
    launch.start().client().check(&format!(
        "sentinel roster m members 2 {first} {first} sentinels 0 => -ERR '{first}' is listed twice
         sentinel roster m members 3 {first} {added} sentinels 0 => -ERR 'sentinels' is not host:port
         sentinel roster m members 1 {first} sentinels 0 {peer} => -ERR there are more names than counted
         sentinel roster m members 1 localhost:{port} sentinels 0 => -ERR 'localhost:{port}' needs resolve-hostnames
         sentinel roster m members 2 {first} {added} sentinels 2 {own} {peer} => +OK"
    ));
    let lists = |sentinel: Server| [listed(&sentinel, "replicas"), listed(&sentinel, "sentinels")].concat();
    assert_eq!(lists(launch.start()), [added, peer].map(|address| address.to_string()));
    let config = std::fs::read_to_string(launch.path("redis.conf")).unwrap();
    let edited =
        launch.clone().file("redis.conf", config.replace(&place(&shard.sentinels[2]), &place(&shard.sentinels[1])));
    assert_eq!(
        lists(edited.start()),
        [&shard.members[1], &shard.sentinels[1]].map(|launch| launch.address.to_string())
    );
}
