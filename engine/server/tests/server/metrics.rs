//! The metrics, as Prometheus gets them.

use std::{
    collections::BTreeMap,
    io::{Read, Write},
    net::{SocketAddr, TcpStream},
};

use redoubt_harness::{Launch, Server, wait_until};

use crate::{lifecycle::probe, start};

fn start_with_metrics(flags: &str) -> (Server, SocketAddr) {
    let http = Launch::unused_address();
    (start(&format!("--http-port {} {flags}", http.port())), http)
}

fn ask(http: SocketAddr) -> TcpStream {
    let mut stream = TcpStream::connect(http).unwrap();
    stream.write_all(b"GET /metrics HTTP/1.1\r\nHost: pod\r\n\r\n").unwrap();
    stream
}

/// Each series with its value. It checks that none comes twice, and that each follows its own type.
fn scrape(http: SocketAddr) -> BTreeMap<String, f64> {
    let (mut response, mut series, mut family) = (String::new(), BTreeMap::new(), "?");
    ask(http).read_to_string(&mut response).unwrap();
    assert!(response.starts_with("HTTP/1.1 200"), "{response}");
    for line in response.split_once("\r\n\r\n").unwrap().1.lines() {
        let (name, value) = line.rsplit_once(' ').unwrap();
        match name.strip_prefix("# TYPE ") {
            Some(next) => family = next,
            None => assert!(name.starts_with(family) && series.insert(name.into(), value.parse().unwrap()).is_none()),
        }
    }
    series
}

fn wait_for(http: SocketAddr, expected: &str) {
    for (name, value) in expected.lines().filter_map(|line| line.trim().rsplit_once(' ')) {
        wait_until(&format!("{name} is {value}"), || scrape(http).get(name) == Some(&value.parse().unwrap()));
    }
}

#[test]
fn masters_replicas_and_sentinels_give_the_names_of_redis_exporter() {
    let (master, of_master) = start_with_metrics("--maxmemory 100mb --appendonly yes");
    let (ip, port) = (master.launch.address.ip(), master.launch.address.port());
    let (replica, of_replica) = start_with_metrics(&format!("--replicaof {ip} {port} --replica-announce-ip {ip}"));
    master.client().check(
        r#"set k v ex 100 => +OK
           lpush k v => -WRONGTYPE ...
           eval "return {err='A\"B\\\\ c'}" 0 => -A..."#,
    );
    let replica_port = replica.launch.address.port();
    let expected = format!(
        r#"redis_up 1
           redis_memory_max_bytes 104857600
           redis_aof_last_write_status 1
           redis_db_keys{{db="db0"}} 1
           redis_db_keys_expiring{{db="db15"}} 0
           redis_commands_total{{cmd="set"}} 1
           redis_commands_failed_calls_total{{cmd="lpush"}} 1
           redis_latency_percentiles_usec_count{{cmd="set"}} 1
           redis_errors_total{{err="WRONGTYPE"}} 1
           redis_errors_total{{err="A\"B\\"}} 1
           redis_connected_slave_lag_seconds{{slave_ip="{ip}",slave_port="{replica_port}",slave_state="online"}} 0"#
    );
    wait_for(of_master, &expected);
    wait_for(of_replica, &format!(r#"redis_master_link_up{{master_host="{ip}",master_port="{port}"}} 1"#));

    let (_sentinel, of_sentinel) =
        start_with_metrics(&format!("--sentinel state-file s --sentinel monitor m {ip} {port} 1"));
    let labels = format!(r#"master_address="{ip}:{port}",master_name="m""#);
    let expected = format!(
        r#"redis_sentinel_master_status{{{labels},master_status="ok"}} 1
           redis_sentinel_master_ok_slaves{{{labels}}} 1
           redis_sentinel_master_ckquorum_status{{master_name="m"}} 1"#
    );
    wait_for(of_sentinel, &expected);

    let given = [of_master, of_replica, of_sentinel].map(scrape);
    for row in redoubt_node::reference::metrics().lines().filter(|row| row.starts_with("| `")) {
        let name = row.split('`').nth(1).unwrap();
        assert!(given.iter().any(|series| series.contains_key(name)), "no server gave {name}");
    }
}

#[test]
fn a_long_script_holds_up_no_scrape_and_a_waiting_scrape_no_probe() {
    let (server, http) = start_with_metrics("--busy-reply-threshold 1 --enable-debug-command yes");
    let mut scripter = server.client();
    scripter.send("eval 'while true do end' 0");
    wait_until("it is busy", || server.client().call(&["ping"]).to_string().starts_with("-BUSY"));
    wait_for(http, "redis_up 1");
    server.client().check("script kill => +OK");
    scripter.read();
    scripter.send_raw("DEBUG LOG sleeping\r\nDEBUG SLEEP 600\r\n");
    wait_until("it sleeps", || server.log().contains("sleeping"));
    let _waiting: Vec<_> = (0..20).map(|_| ask(http)).collect();
    assert_eq!(probe(http, "/livez"), Some(200));
}
