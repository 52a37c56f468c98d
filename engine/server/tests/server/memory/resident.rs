//! The resident set, which is what a container is killed on.

use redoubt_harness::{Server, wait_until};

use crate::start;

const LIMIT: usize = 48 << 20;

/// A pod that the operator makes has a third more than `maxmemory`, beside the room for the program.
#[track_caller]
fn check_peak(server: &Server, idle: usize) {
    let share = server.peak_resident_bytes().saturating_sub(idle) * 100 / LIMIT;
    assert!((95..133).contains(&share), "the peak is {share}% of maxmemory");
}

#[test]
fn values_that_change_size_at_maxmemory_fit_a_pod_and_so_does_replaying_them() {
    let mut server = start(&format!(
        "--maxmemory {LIMIT} --maxmemory-policy allkeys-random --appendonly yes --auto-aof-rewrite-percentage 0"
    ));
    let (idle, mut client) = (server.resident_bytes(), server.client());
    for bytes in [1000, 3000, 9000, 1500, 40_000] {
        let value = "v".repeat(bytes);
        client.load((0..LIMIT / bytes).map(|number| format!("SET {bytes}:{number} {value}")));
    }
    check_peak(&server, idle);

    let count_keys = |server: &Server| server.client().run("dbsize").to_string().parse::<usize>().unwrap();
    let keys = count_keys(&server);
    client.send("shutdown nosave");
    server.wait();
    let server = server.launch.start();
    // The first command may evict a few, since the replay leaves it at the limit.
    assert!((keys * 99 / 100..=keys).contains(&count_keys(&server)));
    check_peak(&server, idle);
}

#[test]
fn memory_comes_back_when_most_values_of_any_type_are_deleted() {
    let items = |words: &str, bytes| (0..40).map(|n| format!(" {words}{n:0bytes$}")).collect::<String>();
    for (command, rest) in [
        ("SET", format!(" {:02500}", 7)),
        ("RPUSH", format!(" {:02500}", 7)),
        ("SADD", items("", 70)),
        ("ZADD", items("1 ", 70)),
        ("HSET", format!(" a {0:01000} b {0:01500}", 7)),
        ("XADD", format!(" 1-1 a {:02500}", 7)),
    ] {
        let server = start("--enable-debug-command yes");
        let mut client = server.client();
        client.load((0..6000).map(|number| format!("{command} {number}{rest}")));
        let digest = client.run("debug digest-value 10 5990");
        client.load((0..6000).filter(|number| number % 10 > 0).map(|number| format!("DEL {number}")));
        wait_until(command, || {
            client.info_number("active_defrag_hits") > 0 && client.info_number("allocator_frag_bytes") < 3 << 20
        });
        assert_eq!(client.run("debug digest-value 10 5990"), digest);
    }
}

#[test]
fn a_long_value_is_sent_as_it_was_and_without_a_copy_for_each_reader() {
    let (server, value) = (start(""), "0123456789".repeat(2_000_000));
    let mut writer = server.client();
    writer.call(&["SET", "k", &value]);
    let mut readers = [(); 8].map(|()| server.client());
    readers.iter_mut().for_each(|reader| reader.send_raw("get k\r\nmget none k\r\nincr asked\r\n"));
    wait_until("all have asked", || writer.run("get asked").to_string() == "'8'");
    writer.check("setrange k 5 changed => 20000000 \n del k => 1");
    assert!(writer.info_number("used_memory") < 2 * value.len() as u64);
    for mut reader in readers {
        assert!(reader.read().to_string() == format!("'{value}'"));
        assert!(reader.read().to_string() == format!("[nil '{value}']"));
    }
}
