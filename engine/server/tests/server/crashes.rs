//! SIGKILL at seeded points of a history of writes, saves and rewrites.
//!
//! Step `n` of the history is one transaction or script that counts to `n` in several places at once, so the data
//! shows both which prefix of the history it is, and whether any step is only half there.

use std::time::Duration;

use redoubt_harness::Client;
use redoubt_resp::Frame;

use crate::launch;

const KILLS: usize = 75;
const SLOTS: u64 = 50;
const SCRIPT: &str = "redis.call('incr', 'count') redis.call('rpush', 'steps', ARGV[1]) \
    redis.call('set', KEYS[1], ARGV[2]) redis.call('select', 1) redis.call('zadd', 'z', ARGV[1], ARGV[1]) return 1";

fn slot_value(step: u64) -> String {
    format!("{step:0width$}", width = (step * 37 % 3000) as usize)
}

/// The requests of a step. The reply to the last acknowledges it.
fn requests(step: u64) -> Vec<String> {
    let (slot, value) = (format!("slot{}", step % SLOTS), slot_value(step));
    if step.is_multiple_of(3) {
        return vec![format!("EVAL \"{SCRIPT}\" 1 {slot} {step} {value}")];
    }
    let lines =
        format!("MULTI,INCR count,RPUSH steps {step},SET {slot} {value},SELECT 1,ZADD z {step} {step},SELECT 0,EXEC");
    lines.split(',').map(String::from).collect()
}

/// How many steps the data has, having checked that it is exactly their outcome.
fn steps_in(client: &mut Client) -> u64 {
    let count: u64 = client.run("get count").text().map_or(0, |text| str::from_utf8(text).unwrap().parse().unwrap());
    let steps = Frame::Array((1..=count).map(|step| Frame::Bulk(step.to_string().into())).collect());
    assert!(client.run("lrange steps 0 -1") == steps, "the list is not at step {count}");
    for step in count.saturating_sub(SLOTS) + 1..=count {
        assert_eq!(client.text(&format!("get slot{}", step % SLOTS)), slot_value(step));
    }
    client.run("select 1");
    assert!(client.run("zrange z 0 -1") == steps, "the sorted set is not at step {count}");
    client.run("select 0");
    count
}

fn check(seed: u64, flags: &str, dumps: &[&str], keeps_acknowledged: bool) {
    let (launch, mut rng) = (launch().args(flags.split(' ')), fastrand::Rng::with_seed(seed));
    let (mut least, mut sent, mut killed_in_dump) = (0, 0, 0);
    for kill in 0..=KILLS {
        if rng.u8(..8) == 0 {
            let _killed_while_starting = launch.spawn();
            std::thread::sleep(Duration::from_micros(rng.u64(..30_000)));
        }
        let server = launch.start();
        let mut client = server.client();
        let loaded = steps_in(&mut client);
        assert!((least..=sent).contains(&loaded), "seed {seed}, kill {kill}: {loaded} steps, not {least} to {sent}");
        (least, sent) = (loaded, loaded);

        client.run(&format!("config set rdb-key-save-delay {}", rng.choice([0, 0, 200, 5000]).unwrap()));
        for _ in 0..rng.usize(1..12) {
            if rng.u8(..3) == 0 {
                client.call(&[rng.choice(dumps).unwrap()]);
            }
            let burst: Vec<_> =
                (sent + 1..=sent + rng.u64(1..5)).inspect(|step| sent = *step).flat_map(requests).collect();
            burst.iter().for_each(|request| client.send(request));
            burst.iter().for_each(|request| assert!(!matches!(client.read(), Frame::Error(_)), "{request}"));
            least = if keeps_acknowledged { sent } else { least };
        }
        killed_in_dump += usize::from(client.text("info persistence").contains("_in_progress:1"));
        for _ in 0..rng.usize(..20) {
            sent += 1;
            requests(sent).iter().for_each(|request| client.send(request));
        }
        client.send(rng.choice(dumps).unwrap());
        std::thread::sleep(Duration::from_micros(rng.u64(..4000)));
    }
    assert!(
        least > 0 && killed_in_dump > 0,
        "seed {seed} tested too little: {least} steps, {killed_in_dump} kills in a dump"
    );
}

#[test]
fn with_always_every_acknowledged_write_survives() {
    check(1, "--appendonly yes --appendfsync always", &["BGREWRITEAOF", "BGREWRITEAOF", "BGSAVE"], true);
}

#[test]
fn with_everysec_they_survive_the_process_too() {
    check(2, "--appendonly yes --auto-aof-rewrite-min-size 10kb", &["BGREWRITEAOF", "BGSAVE"], true);
}

#[test]
fn so_they_do_with_no_sync_and_a_base_of_commands() {
    check(3, "--appendonly yes --appendfsync no --aof-use-rdb-preamble no", &["BGREWRITEAOF"], true);
}

#[test]
fn an_rdb_alone_is_a_prefix_of_history() {
    check(4, "--appendonly no", &["BGSAVE", "BGSAVE", "BGSAVE", "SAVE"], false);
}
