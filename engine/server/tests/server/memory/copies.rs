//! A large reply or request takes little more memory than its size.

use redoubt_harness::{Client, Server};

use super::{MIB, noise, push_list, send_repeated, set_strings};
use crate::start;

const SIZE: usize = 40 * MIB;

/// `size` is that of the reply, or of the request and whatever copy of it is stored.
#[track_caller]
fn check_growth(what: &str, servers: &[&Server], size: usize, work: impl FnOnce(&mut Client)) {
    let settle = |server: &&Server| {
        server.client().run("memory purge");
        server.forget_peak();
        server.resident_bytes()
    };
    let before: Vec<_> = servers.iter().map(settle).collect();
    work(&mut servers[0].client());
    for (server, before) in servers.iter().zip(before) {
        let growth = server.peak_resident_bytes() - before;
        assert!(growth <= size * 6 / 5, "{what} took {growth} bytes for {size}");
    }
}

#[test]
fn a_reply_takes_its_own_size() {
    let server = start("");
    let mut client = server.client();
    push_list(&mut client, "list", SIZE);
    client.load((0..SIZE / 4000).map(|number| format!("XADD stream * field {number:04000}")));
    set_strings(&mut client, "string", SIZE, SIZE);
    for line in ["lrange list 0 -1", "xrange stream - +", "getrange string0 1 -1", "lpop list 100000"] {
        check_growth(line, &[&server], SIZE, |client| {
            client.send(line);
            assert!(client.skim().unwrap() >= SIZE * 99 / 100);
        });
    }
}

#[test]
fn a_long_string_is_stored_logged_and_replicated_where_it_was_received() {
    let flags = "--appendonly yes --auto-aof-rewrite-percentage 0";
    let (master, replica) = (start(flags), start(flags));
    let address = master.launch.address;
    replica.client().run(&format!("replicaof {} {}", address.ip(), address.port()));
    master.client().check("set first 1 \n wait 1 0 => 1");
    let value = noise(SIZE);
    for (number, (before, options, after)) in
        [("ping", &[][..], "ping"), ("ping", &[&b"EX"[..], b"1000"], "ping"), ("multi", &[], "exec")]
            .into_iter()
            .enumerate()
    {
        check_growth(&format!("SET after {before}"), &[&master, &replica], SIZE, |client| {
            client.run(before);
            client.call(&[&[b"SET", number.to_string().as_bytes(), &value], options].concat());
            client.check(&format!("{after} \n wait 1 0 => 1"));
        });
        assert!(replica.client().run(&format!("get {number}")).text() == Some(&value));
    }
}

#[test]
fn a_request_of_many_arguments_takes_its_own_size() {
    let server = start("");
    for arg_bytes in [2000, 100_000, 4 * MIB] {
        check_growth(&format!("EXISTS of {arg_bytes}-byte keys"), &[&server], SIZE, |client| {
            send_repeated(client, &["EXISTS"], &noise(arg_bytes), SIZE / arg_bytes);
            client.check("=> 0");
        });
    }
}

#[test]
fn a_few_keys_in_each_of_many_databases_take_little() {
    let (server, mut rng) = (start(""), fastrand::Rng::with_seed(1));
    check_growth("3 MB of keys", &[&server], 7 * MIB, |client| {
        for db in 0..16 {
            client.run(&format!("select {db}"));
            let set = |number: usize| {
                format!("SET key:{number} v{}{}", "v".repeat(rng.usize(..2000)), ["", " EX 1000"][number % 2])
            };
            client.load((0..200).map(set));
        }
    });
}
