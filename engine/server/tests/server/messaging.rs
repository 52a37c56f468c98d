use redoubt_harness::wait_until;

use crate::start;

#[test]
fn replies_before_a_blocking_command_are_sent_and_requests_after_it_wait() {
    let server = start("");
    let [mut waiter, mut pusher] = [(); 2].map(|()| server.client());
    waiter.send_raw("PING\r\nBLMOVE a b LEFT LEFT 0\r\nLLEN b\r\n");
    waiter.check("=> +PONG");
    pusher.check("multi \n rpush a gone \n del a \n rpush a x \n exec => [1 1 1]");
    waiter.check("=> 'x' \n => 1");
}

#[test]
fn a_waiter_that_left_takes_no_element() {
    let server = start("");
    let [mut waiter, mut pusher] = [(); 2].map(|()| server.client());
    waiter.send("blpop k 0");
    wait_until("it waits", || pusher.info_number("blocked_clients") == 1);
    drop(waiter);
    wait_until("it is gone", || pusher.info_number("blocked_clients") == 0);
    pusher.check("rpush k x \n llen k => 1");
}

#[test]
fn only_a_real_change_trips_a_watch() {
    let server = start("");
    let [mut watcher, mut other] = [(); 2].map(|()| server.client());
    other.run("sadd s a");
    for (write, outcome) in
        [("sadd s a", "[]"), ("srem s b", "[]"), ("setnx s x", "[]"), ("sadd s b", "*nil"), ("flushall", "*nil")]
    {
        watcher.run("watch s");
        other.run(write);
        watcher.check(&format!("multi \n exec => {outcome}"));
    }
}

#[test]
fn messages_reach_channels_patterns_and_notifications() {
    let server = start("--notify-keyspace-events Ex");
    let [mut listener, mut sender] = [(); 2].map(|()| server.client());
    listener.check("subscribe news \n psubscribe n* \n ssubscribe news \n subscribe __keyevent@0__:expired \n get k => -ERR Can't execute 'get'...");
    sender.check("publish news a => 2 \n spublish news b => 1 \n set k v px 1");
    listener.check(
        "
        => ['message' 'news' 'a']
        => ['pmessage' 'n*' 'news' 'a']
        => ['smessage' 'news' 'b']
        => ['message' '__keyevent@0__:expired' 'k']
    ",
    );
}

#[test]
fn an_invalidation_never_lands_inside_a_reply() {
    start("").client().check(
        "
        hello 3
        client tracking on
        get k
        multi
        set k 1
        incr other
        exec => [+OK 1]
        => >['invalidate' ['k']]
        set k 2 => +OK
        ping => +PONG
    ",
    );
}

#[test]
fn turning_tracking_off_forgets_client_caching() {
    start("").client().check(
        "client tracking on optin \n client caching yes \n client tracking off \n client tracking on optout
        client trackinginfo => ['flags' ['on' 'optout'] ...",
    );
}

#[test]
fn overlaps_are_found_among_any_number_of_prefixes() {
    let server = start("");
    let mut client = server.client();
    let many = (0..200_000).flat_map(|number| ["prefix".into(), format!("p{number}:")]);
    let request: Vec<_> = ["client", "tracking", "on", "bcast"].map(String::from).into_iter().chain(many).collect();
    assert_eq!(client.call(&request).to_string(), "+OK");
    client.check(
        "client tracking on bcast prefix p77:a => -ERR Prefix 'p77:a' overlaps with an existing prefix 'p77:'...
        client tracking on bcast prefix p19999 => -ERR Prefix 'p19999' overlaps with an existing prefix 'p199990:'...
        client tracking on bcast prefix ab prefix c prefix a => -ERR Prefix 'ab' overlaps with another provided prefix 'a'...
        client tracking on bcast prefix q => +OK",
    );
}
