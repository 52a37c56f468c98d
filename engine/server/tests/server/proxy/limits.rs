//! What one client can make a proxy hold, and how a proxy stops.

use nix::sys::signal::Signal;
use redoubt_harness::wait_until;
use redoubt_resp::Frame;

use super::Site;

const MEBIBYTE: usize = 1 << 20;

#[test]
fn a_client_that_reads_late_costs_little_and_holds_up_nobody() {
    let site = Site::standalone("", "");
    let [mut late, mut other] = [(); 2].map(|()| site.proxy.client());
    let value = "x".repeat(100_000);
    late.call(&["set", "big", &value]);
    let before = site.proxy.resident_bytes();
    late.send_raw("get big\r\n".repeat(3000));
    (0..500).for_each(|_| other.check("ping => +PONG"));
    (0..3000).for_each(|_| assert!(late.read().text() == Some(value.as_bytes())));
    assert!(site.proxy.peak_resident_bytes() - before < 60 * MEBIBYTE, "{}", site.proxy.peak_resident_bytes() - before);
}

#[test]
fn a_whole_pipeline_may_be_sent_before_any_reply_is_read() {
    let site = Site::standalone("", "");
    let (mut client, word) = (site.proxy.client(), "x".repeat(1000));
    client.send_raw(format!("echo {word}\r\n").repeat(40_000));
    (0..40_000).for_each(|_| assert!(client.read().text() == Some(word.as_bytes())));
}

#[test]
fn whoever_passes_a_limit_is_the_only_one_to_notice() {
    let site = Site::standalone("--client-query-buffer-limit 4mb", "--proxy-buffer-limit 16mb --maxclients 5");
    let [mut bystander, mut greedy, mut deaf, mut wordy] = [(); 4].map(|()| site.proxy.client());
    bystander.check("setrange huge 5000000 x \n setrange large 3000000 x");
    bystander.check("get huge => -ERR the command ran, but its reply is over a quarter of proxy-buffer-limit");

    greedy.send_raw("get large\r\n".repeat(60));
    wait_until("it is closed", || site.proxy.log().contains("clients passed proxy-buffer-limit"));
    assert!(greedy.is_closed());

    _ = wordy.try_send(&["set", "a", &"x".repeat(5 * MEBIBYTE)]);
    assert!(wordy.is_closed() && site.proxy.log().contains("it passed client-query-buffer-limit"));

    deaf.run("subscribe news");
    let message = "x".repeat(MEBIBYTE);
    wait_until("it is closed", || bystander.call(&["publish", "news", &message]) == Frame::Int(0));
    assert!(deaf.is_closed());
    bystander.check("exists a => 0");

    let _others = [(); 4].map(|()| site.proxy.client());
    site.proxy.client().check("=> -ERR max number of clients reached");
}

#[test]
fn each_subscription_counts_against_the_buffer_limit() {
    let site = Site::standalone("", "--proxy-buffer-limit 8mb");
    let mut client = site.proxy.client();
    let mut subscribe = |thousands: usize| {
        let names: String = (0..1000).map(|number| format!(" {}", thousands * 1000 + number)).collect();
        client.send(&format!("subscribe{names}"));
        (0..1000).all(|_| client.try_read().is_ok())
    };
    let held = (0..200).take_while(|thousands| subscribe(*thousands)).count() * 1000;
    assert!((8 * MEBIBYTE / 200..8 * MEBIBYTE / 128).contains(&held), "it held {held}");
    assert!(site.proxy.log().contains("clients passed proxy-buffer-limit"));
}

#[test]
fn a_read_that_breaks_its_link_is_tried_twice() {
    let site = Site::standalone("", "");
    let mut client = site.proxy.client();
    client.check("setrange large 2000000 x \n config set client-output-buffer-limit 'replica 1mb 0 0'");
    client.check("get large => -UNCERTAIN ... \n strlen large => 2000001");
    assert_eq!(site.servers[0].log().matches("passed client-output-buffer-limit").count(), 2);
}

#[test]
fn an_idle_client_is_closed_unless_it_waits_or_listens() {
    let site = Site::standalone("--timeout 1", "--timeout 1");
    let [mut blocked, mut listening, mut idle] = [(); 3].map(|()| site.proxy.client());
    blocked.send("blpop jobs 0");
    listening.run("subscribe news");
    idle.run("ping");
    assert!(idle.is_closed());
    site.proxy.client().check("rpush jobs 1 \n publish news 2");
    blocked.check("=> ['jobs' '1']");
    listening.check("=> ['message' 'news' '2']");
}

#[test]
fn a_proxy_that_is_told_to_stop_answers_what_it_has_begun() {
    let mut site = Site::standalone("", "--shutdown-timeout 600");
    let [mut idle, mut blocked, mut busy] = [(); 3].map(|()| site.proxy.client());
    idle.run("ping");
    blocked.send("blpop jobs 0");
    busy.check("multi \n incr a");
    wait_until("it blocks", || site.total("blocked_clients") == 1);
    site.proxy.signal(Signal::SIGTERM);
    assert!(idle.is_closed() && blocked.is_closed());
    busy.check("exec => [1]");
    assert!(site.proxy.wait().success());
}
