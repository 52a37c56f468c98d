//! What clients see of a sentinel, compared with a real one.

use super::*;

fn pair(config: &str) -> [Server; 2] {
    [ours(), peer("redis72-server")].map(|program| sentinel(program, config).start())
}

#[test]
fn replies_and_errors_are_those_of_redis() {
    let (master, id) = (departed(), "a".repeat(40));
    let (at, nobody) = (place(&master), place(&departed()));
    let ((_listener, port), ip, announced) = (local_port(), master.address.ip(), master.address.port());
    let requests = format!(
        "role; get k; config get port; multi; publish a b; publish __sentinel__:hello nonsense; sentinel; sentinel what; \
         sentinel myid; sentinel master x; sentinel replicas x; sentinel replicas m; sentinel slaves m; sentinel sentinels m; \
         sentinel get-master-addr-by-name m; sentinel get-master-addr-by-name x; sentinel ckquorum m; sentinel failover m; \
         sentinel failover x; sentinel pending-scripts; sentinel flushconfig; sentinel info-cache m x; \
         sentinel monitor m {nobody} 1; sentinel monitor n {nobody} 0; sentinel monitor n {nobody} x; \
         sentinel monitor n {ip} x 1; sentinel monitor n localhost {port} 1; sentinel monitor n {nobody} 1; \
         sentinel ckquorum n; sentinel reset n*; sentinel remove n; sentinel remove n; \
         sentinel set m quorum 0; sentinel set m quorum 3 parallel-syncs 2; sentinel set m a b; sentinel set x quorum 1; \
         sentinel set m down-after-milliseconds -1; sentinel set m rename-command a; sentinel set m rename-command a b; \
         sentinel config get announce-port; sentinel config get nothing; sentinel config set a b; sentinel config set a; \
         sentinel config set announce-port x; sentinel config set announce-port {announced} loglevel warning; \
         sentinel config get announce-po*; sentinel config get loglevel; sentinel config set loglevel loud; \
         sentinel config set sentinel-user a sentinel-user b; sentinel config set sentinel-user a sentinel-pass; \
         sentinel debug ping-period 0; sentinel debug nothing 1; sentinel debug ping-period 900; \
         sentinel is-master-down-by-addr {at} 0 *; sentinel is-master-down-by-addr {at} x *; \
         sentinel is-master-down-by-addr {at} 5 first; sentinel is-master-down-by-addr {at} 5 second; \
         sentinel is-master-down-by-addr {at} 4 third; sentinel is-master-down-by-addr {at} 6 third; \
         sentinel is-master-down-by-addr {nobody} 7 first"
    );
    for protocol in [2, 3] {
        let config =
            format!("sentinel myid {id}\nsentinel monitor m {at} 2\nsentinel down-after-milliseconds m 9999999");
        let sentinels = pair(&config);
        let mut clients = sentinels.each_ref().map(Server::client);
        clients
            .iter_mut()
            .for_each(|client| client.check(&format!("hello {protocol} => ...'mode' 'sentinel' 'modules'...")));
        for request in requests.split("; ") {
            let [ours, theirs] = clients.each_mut().map(|client| client.call(&request.split(' ').collect::<Vec<_>>()));
            // Redis counts the age of an INFO that never came from the start of its clock.
            if !request.contains("info-cache") {
                assert_eq!(ours.to_string(), theirs.to_string(), "{request}");
            }
            assert_eq!(ours.items().len(), theirs.items().len(), "{request}");
        }
    }
}

#[test]
fn descriptions_have_the_fields_of_redis() {
    let master = crate::start("--repl-diskless-sync-delay 0");
    let (at, ip) = (place(&master.launch), master.launch.address.ip());
    let replica = crate::start(&format!("--replicaof {at} --replica-announce-ip {ip}"));
    wait_to_follow(&replica, master.launch.address);
    let sentinels = pair(&format!("sentinel monitor m {at} 2\nsentinel announce-ip {ip}"));
    let [ours, theirs] = sentinels.each_ref().map(|sentinel| {
        let mut client = sentinel.client();
        wait_until("it has met everyone", || {
            let mut shows = |request, word| client.run(request).to_string().contains(word);
            shows("sentinel replicas m", "'ok'") && shows("sentinel sentinels m", "'flags' 'sentinel'")
        });
        let names = |request| {
            let reply = sentinel.client().run(request);
            reply.items()[0].items().iter().step_by(2).map(text).collect::<Vec<_>>()
        };
        let info = client.text("info");
        let sections: Vec<_> = info.lines().filter(|line| line.starts_with('#')).map(String::from).collect();
        let own = info.lines().skip_while(|line| *line != "# Sentinel").filter(|line| !line.contains("tilt"));
        let mut commands: Vec<_> = client.run("command list").items().iter().map(text).collect();
        let is_ours = |name: &str| {
            ["member", "quit", "sentinel|roster", "sentinel|view", "sentinel|vote"]
                .iter()
                .any(|own| name.starts_with(own))
        };
        commands.retain(|name| !is_ours(name) && name != "client|no-touch");
        commands.sort();
        let described = ["sentinel masters", "sentinel replicas m", "sentinel sentinels m"].map(names);
        (described, sections, own.map(String::from).collect::<Vec<_>>(), client.info("redis_mode"), commands)
    });
    assert_eq!(ours, theirs);
}

#[test]
fn what_is_not_supported_is_refused_by_name() {
    let at = place(&departed());
    let (monitor, (_listener, port)) = (format!("sentinel monitor m {at} 2"), local_port());
    for (line, cause) in [
        (
            "sentinel notification-script m /bin/true",
            "redis.conf:2: sentinel: notification-script: Redoubt runs no scripts",
        ),
        ("sentinel client-reconfig-script m /bin/true", "client-reconfig-script: Redoubt runs no scripts"),
        ("sentinel deny-scripts-reconfig no", "deny-scripts-reconfig: Redoubt runs no scripts"),
        ("sentinel down-after m 5", "down-after: unknown directive"),
        ("sentinel quorum x 5", "no 'sentinel monitor' has that name"),
        (&format!("sentinel known-replica m localhost {port}"), "needs 'sentinel resolve-hostnames yes'"),
        (&format!("sentinel monitor a,b {at} 1"), "without spaces, commas"),
        ("sentinel managed m yes", "needs 'sentinel announce-ip'"),
        (
            "sentinel managed m yes\nsentinel parallel-syncs m 2",
            "parallel-syncs: it does not apply to a managed master",
        ),
        (&monitor, "Duplicate master name"),
        ("appendonly yes", "appendonly: a sentinel holds no data"),
    ] {
        let refusal = sentinel(ours(), &format!("{monitor}\n{line}")).refusal();
        assert!(refusal.contains(cause), "{line}: {refusal}");
    }
    assert!(crate::launch().config(&monitor).refusal().contains("it needs the flag --sentinel"));
    assert!(crate::launch().args(["--sentinel"]).refusal().contains("needs a config file"));
    crate::start("").client().check("sentinel masters => -ERR unknown command...");
    sentinel(ours(), &monitor).start().client().check(&format!(
        "sentinel set m notification-script /bin/true => -ERR SENTINEL SET 'notification-script' is not supported...
         sentinel simulate-failure crash-after-election => -ERR SENTINEL SIMULATE-FAILURE is not supported
         sentinel roster m members 1 127.0.0.1:{port} sentinels 0 => -ERR That master is not managed
         member status => -ERR a sentinel is not a member"
    ));
}
