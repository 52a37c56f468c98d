//! What no killed process can show: power cuts, failed syncs, and a disk that lags.

use std::sync::atomic::Ordering::Relaxed;

use redoubt_node::Lane;

use crate::host::Bench;

const ALWAYS: &str = "appendonly yes\nappendfsync always";
const DYING: &str = "-MISCONF Errors writing to the AOF file: the disk is dying";

fn count_after_power_cut(bench: &Bench, config: &str) -> usize {
    let mut restarted = Bench::on(bench.host.disk.after_power_cut(), config);
    let client = restarted.connect();
    restarted.exchange(client, "incrby n 0");
    restarted.pass(2);
    restarted.exchange(client, "").parse().unwrap()
}

#[test]
fn with_always_no_client_hears_of_a_write_before_its_sync_and_one_sync_serves_many() {
    let mut bench = Bench::new(ALWAYS);
    let [first, second, third, reader] = [(); 4].map(|()| bench.connect());
    for (client, request) in [(first, "incr n"), (second, "incr n"), (third, "incr n"), (reader, "get n")] {
        bench.check(client, request, "");
    }
    assert_eq!(count_after_power_cut(&bench, ALWAYS), 0);
    assert!(bench.host.run_job(Lane::Sync));
    bench.check(first, "", "1");
    bench.check(second, "", "");
    assert!(bench.host.run_job(Lane::Sync));
    for (client, reply) in [(second, "2"), (third, "3"), (reader, "'3'")] {
        bench.check(client, "", reply);
    }
    assert!(!bench.host.run_job(Lane::Sync));
}

#[test]
fn a_power_cut_after_any_step_of_rewrites_keeps_what_was_acknowledged() {
    for seed in 0..8 {
        let (mut bench, mut rng) = (Bench::new(ALWAYS), fastrand::Rng::with_seed(seed));
        let [writer, admin] = [(); 2].map(|()| bench.connect());
        let (mut sent, mut acknowledged) = (0, 0);
        for _ in 0..60 {
            let mut request = "";
            match rng.u8(..8) {
                0 => _ = bench.exchange(admin, "bgrewriteaof"),
                1..3 => _ = bench.host.run_job(Lane::Sync),
                3..6 => _ = bench.host.run_job(Lane::Rewrite),
                _ => (request, sent) = ("incr n", sent + 1),
            }
            acknowledged += bench.exchange(writer, request).split_whitespace().count();
            assert!((acknowledged..=sent).contains(&count_after_power_cut(&bench, ALWAYS)), "seed {seed}");
        }
        assert!(acknowledged > 0);
    }
}

#[test]
fn with_everysec_a_power_cut_loses_at_most_the_last_second() {
    let mut bench = Bench::new("appendonly yes");
    let client = bench.connect();
    for count in 1..=25 {
        bench.check(client, "incr n", &count.to_string());
        bench.pass(100);
    }
    assert!((15..25).contains(&count_after_power_cut(&bench, ALWAYS)));
}

#[test]
fn after_a_failed_sync_nothing_is_acknowledged_until_a_rewrite_has_replaced_the_file() {
    let mut bench = Bench::new(ALWAYS);
    let [writer, other] = [(); 2].map(|()| bench.connect());
    bench.host.disk.syncs_fail.store(true, Relaxed);
    bench.check(writer, "incr n", "");
    bench.pass(500);
    bench.check(other, "incr n\r\nget n", &format!("{DYING} {DYING}"));
    bench.check(writer, "", "");
    bench.host.disk.syncs_fail.store(false, Relaxed);
    bench.pass(2000);
    bench.check(writer, "", "1");
    assert_eq!(count_after_power_cut(&bench, ALWAYS), 1);
}

#[test]
fn a_read_that_awaits_a_sync_which_fails_gets_the_error_in_its_place() {
    let mut bench = Bench::new(ALWAYS);
    let [writer, reader, watcher] = [(); 3].map(|()| bench.connect());
    bench.check(watcher, "multi\r\nget n", "+OK +QUEUED");
    bench.host.disk.syncs_fail.store(true, Relaxed);
    bench.check(writer, "incr n", "");
    bench.check(reader, "get n\r\nget n", "");
    assert!(bench.host.run_job(Lane::Sync));
    bench.check(reader, "", DYING);
    assert_eq!(bench.pass(1), [reader]);
    assert!(bench.exchange(watcher, "exec").starts_with("-EXECABORT Transaction discarded because of: MISCONF"));
    bench.check(watcher, "echo served", "'served'");
    bench.check(writer, "", "");
}

#[test]
fn writers_wait_for_a_save_that_lags_and_readers_do_not() {
    let mut bench = Bench::new("");
    let [writer, reader] = [(); 2].map(|()| bench.connect());
    (0..40).for_each(|n| bench.check(writer, &format!("setrange k{n} 99999 x"), "100000"));
    bench.check(writer, "bgsave", "+Background saving started");
    bench.host.heap_bytes += 10 << 20;
    let accepted = (0..40).take_while(|n| bench.exchange(writer, &format!("del k{}", 39 - n)) == "1").count();
    assert!((5..25).contains(&accepted), "{accepted}");
    bench.check(reader, "strlen k0", "100000");
    assert!(!bench.node.sessions.takes_input(writer));
    bench.node.sessions.input_ended(writer);
    bench.pass(5);
    bench.check(writer, "", "1");
}

#[test]
fn a_writer_that_waits_is_not_read_from_until_its_requests_have_run() {
    let mut bench = Bench::new("");
    let [first, writer] = [(); 2].map(|()| bench.connect());
    (0..40).for_each(|n| bench.check(first, &format!("setrange k{n} 99999 x"), "100000"));
    bench.check(first, "bgsave", "+Background saving started");
    bench.host.heap_bytes += 10 << 20;
    assert!((0..40).any(|n| bench.exchange(first, &format!("del k{}", 39 - n)).is_empty()));
    bench.check(writer, "incr n", "");
    while bench.node.sessions.output(writer).is_empty() {
        assert!(!bench.node.sessions.takes_input(writer));
        bench.pass(1);
    }
    assert!(bench.node.sessions.takes_input(writer));
}

#[test]
fn a_rewrite_leaves_a_long_sync_to_a_worker() {
    let mut bench = Bench::new("appendonly yes\nappendfsync no");
    let client = bench.connect();
    (0..200).for_each(|_| _ = bench.exchange(client, &format!("incr n\r\nset k {:08000}", 0)));
    bench.check(client, "bgrewriteaof", "+Background append only file rewriting started");
    assert_eq!(count_after_power_cut(&bench, ALWAYS), 0);
    assert!(bench.exchange(client, "info persistence").contains("aof_rewrite_in_progress:1"));
    bench.pass(10);
    assert!(bench.exchange(client, "info persistence").contains("aof_rewrites:1"));
    assert_eq!(count_after_power_cut(&bench, ALWAYS), 200);
}

#[test]
fn under_a_memory_limit_writers_wait_for_a_disk_that_is_far_behind_and_readers_do_not() {
    for (config, is_bounded) in [("appendonly yes\nmaxmemory 32mb", true), ("appendonly yes", false)] {
        let mut bench = Bench::new(config);
        let [writer, reader] = [(); 2].map(|()| bench.connect());
        let write = format!("set k {}", "v".repeat(10_000));
        let answered = (0..300).take_while(|_| bench.exchange(writer, &write) == "+OK").count();
        assert_eq!(answered, if is_bounded { 210 } else { 300 });
        bench.check(reader, "strlen k", "10000");
        while bench.host.run_job(Lane::Sync) {
            bench.pass(1);
        }
        bench.check(writer, "", if is_bounded { "+OK" } else { "" });
    }
}
