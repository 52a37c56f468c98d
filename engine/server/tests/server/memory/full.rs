//! What ordinary applications do must work on a server that is full, in a small container.

use std::thread;

use redoubt_harness::{Client, Server, wait_until};
use redoubt_resp::Reply;

use super::{MIB, check_alive, noise, push_list, send_repeated, set_strings, start_in_container};

const VALUE_BYTES: usize = 1000;

/// Its `maxmemory` is 80 MiB, and its keys are `key0`, `key1` and so on.
fn full_cache(flags: &str) -> Server {
    let server = start_in_container(128, &format!("--maxmemory-policy allkeys-lru {flags}"));
    assert_eq!(set_strings(&mut server.client(), "key", 82 * MIB, 8 * VALUE_BYTES), 0);
    server
}

/// Each has sent `line`, and skipped so many replies.
fn clients(server: &Server, count: usize, line: &str, replies: usize) -> Vec<Client> {
    let connect = |_| {
        let mut client = server.client();
        client.send(line);
        (0..replies).for_each(|_| _ = client.skim().unwrap());
        client
    };
    (0..count).map(connect).collect()
}

/// Reads so many replies of each client, a few clients at a time, and checks that each has at least `bytes`.
fn check_all_get(clients: &mut [Client], replies: usize, bytes: usize) {
    thread::scope(|scope| {
        for some in clients.chunks_mut(20) {
            scope.spawn(move || {
                for _ in 0..replies {
                    some.iter_mut().for_each(|client| assert!(client.skim().unwrap() > bytes));
                }
            });
        }
    });
}

fn transaction(sets: usize) -> Reply {
    let (mut requests, value) = (Reply::default(), noise(VALUE_BYTES));
    requests.bulks(["MULTI"]);
    (0..sets).for_each(|number| requests.bulks([b"SET", format!("new{number}").as_bytes(), &value]));
    requests.bulks(["EXEC"]);
    requests
}

/// Gives the reply to EXEC.
fn run_transaction(client: &mut Client, sets: usize) -> Result<usize, String> {
    client.send_raw(transaction(sets).bytes());
    (0..=sets).for_each(|_| _ = client.skim());
    client.skim()
}

#[test]
fn one_entry_wakes_many_readers() {
    let server = full_cache("");
    let (mut readers, mut writer) = (clients(&server, 400, "xread block 0 streams stream $", 0), server.client());
    wait_until("all wait", || writer.info_number("blocked_clients") == 400);
    send_repeated(&mut writer, &["XADD", "stream", "*", "field"], &noise(150_000), 1);
    writer.skim().unwrap();
    check_all_get(&mut readers, 1, 150_000);
    check_alive(&server);
}

#[test]
fn subscribers_that_read_get_every_message() {
    let server = full_cache("");
    let (mut subscribers, mut publisher) = (clients(&server, 300, "subscribe news", 1), server.client());
    for (messages, bytes) in [(1, 200_000), (150, VALUE_BYTES)] {
        (0..messages).for_each(|_| send_repeated(&mut publisher, &["PUBLISH", "news"], &noise(bytes), 1));
        check_all_get(&mut subscribers, messages, bytes);
    }
    assert_eq!(server.client().info_number("evicted_clients"), 0);
    check_alive(&server);
}

#[test]
fn a_script_cannot_publish_more_than_fits() {
    let server = full_cache("");
    let _subscribers = clients(&server, 400, "subscribe news", 1);
    let script = "for i = 1, 1000 do redis.call('publish', 'news', string.rep('x', 150)) end";
    server.client().call(&["EVAL", script, "0"]);
    check_alive(&server);
}

#[test]
fn scripts_that_read_long_values_take_turns() {
    let server = full_cache("--enable-debug-command yes");
    set_strings(&mut server.client(), "long", 300_000, 300_000);
    let mut readers: Vec<_> = (0..100).map(|_| server.client()).collect();
    let mut sleeper = server.client();
    sleeper.send("debug sleep 0.2");
    readers.iter_mut().for_each(|reader| reader.send("eval \"return redis.call('get', 'long0')\" 0"));
    check_all_get(&mut readers, 1, 300_000);
}

#[test]
fn idle_subscribers_and_workers_do_not_pay_for_other_clients() {
    let server = full_cache("");
    push_list(&mut server.client(), "list", 4 * MIB);
    let names = |count| (0..count).map(|number| format!(" name{number}")).collect::<String>();
    let _subscriber = clients(&server, 1, &format!("subscribe{}", names(1000)), 1000);
    let _worker = clients(&server, 1, &format!("blpop{} 0", names(500)), 0);
    let mut client = server.client();
    let _hoarders = clients(&server, 12, "lrange list 0 -1", 0);
    wait_until("a client that does not read is closed", || client.info_number("evicted_clients") > 0);
    client.check("publish name1 hello => 1 \n rpush name1 job => 1 \n llen name1 => 0");
}

#[test]
fn a_write_of_a_few_megabytes_fits_beside_the_aof() {
    let server = full_cache("--appendonly yes --auto-aof-rewrite-percentage 0");
    let mut client = server.client();
    send_repeated(&mut client, &["RPUSH", "list"], &noise(VALUE_BYTES), 5000);
    client.check("=> 5000");
    assert_eq!(run_transaction(&mut client, 5000), Ok("*5000\r\n".len() + 5000 * "+OK\r\n".len()));
    check_alive(&server);
}

#[test]
fn no_key_is_evicted_for_an_overwrite_or_for_a_write_that_is_refused() {
    let server = full_cache("--appendonly yes --auto-aof-rewrite-percentage 0");
    let mut client = server.client();
    set_strings(&mut client, "long", 8 * MIB, 8 * MIB);
    let before = client.info_number("evicted_keys");
    assert_eq!(set_strings(&mut client, "long", 8 * MIB, 8 * MIB), 0);
    assert!(run_transaction(&mut client, 19_000).unwrap_err().starts_with("-EXECABORT"));
    assert!(client.info_number("evicted_keys") - before < 30);
}

#[test]
fn a_script_waits_for_the_save_that_keeps_what_it_overwrites() {
    let server = start_in_container(128, "--rdb-key-save-delay 100000000");
    let mut client = server.client();
    assert_eq!(set_strings(&mut client, "key", 72 * MIB, 2 * VALUE_BYTES - 100), 0);
    client.run("bgsave");
    let script =
        "local value = string.rep('x', 1900) for i = 0, 29999 do redis.call('set', 'key' .. i, value) end return 1";
    client.check(&format!("eval \"{script}\" 0 => 1"));
    check_alive(&server);
}
