//! What commands do through a proxy.

use std::{collections::BTreeSet, net::Shutdown};

use redoubt_harness::{Client, wait_until};
use redoubt_resp::Frame;

use super::Site;

#[test]
fn a_random_pipeline_gets_the_replies_of_a_single_server() {
    let forms = "set k# v% | get k# | append k# % | incr n# | mget k# k# l# k# n# | mset k# % k# % k# % | del k# l# k# \
        | unlink n# h# | exists k# k# l# | touch k# n# | rpush l# % % | lpop l# | blpop {l#}none 0.001 | lrange l# 0 -1 \
        | hset h# f% % | hgetall h# | zadd z# % m% | zrange z# 0 -1 withscores | lpush k# x | dbsize | ping | echo % \
        | nothing % | get | mset k# % k# | multi;incr {t}a;rpush {t}b %;get {t}b;exec | multi;set k# %;discard \
        | multi;get;exec | exec | watch {t}a;multi;incr {t}a;exec | watch {t}a;incr {t}a;multi;incr {t}a;exec \
        | watch k#;unwatch | eval return{KEYS[1],ARGV[1]} 1 k# % | client setname n% | client getname | hello 4 \
        | xadd x# %-1 f v | xread streams x# 0 | select 0 | publish c# %";
    let forms: Vec<_> = forms.split('|').map(str::trim).collect();
    for (site, protocol) in Site::each_kind().iter().flat_map(|site| [(site, 2), (site, 3)]) {
        let (witness, mut rng) = (crate::start(""), fastrand::Rng::with_seed(protocol));
        let picked: Vec<_> = (0..4000).flat_map(|_| rng.choice(&forms).unwrap().split(';')).collect();
        let mut fill = |word: &str| word.replace('#', &rng.u8(..12).to_string()).replace('%', &rng.u8(..).to_string());
        let commands: Vec<Vec<_>> = picked.iter().map(|form| form.split(' ').map(&mut fill).collect()).collect();
        let [ours, theirs] = [&site.proxy, &witness].map(|server| {
            let mut client = server.client();
            client.check(&format!("hello {protocol} \n flushall"));
            client.pipeline(commands.clone())
        });
        for ((command, ours), theirs) in commands.iter().zip(ours).zip(theirs) {
            assert_eq!(ours.to_string(), theirs.to_string(), "{command:?} in RESP{protocol}");
        }
    }
}

#[test]
fn a_cluster_looks_like_one_server() {
    let site = Site::cluster(3, 0);
    let mut client = site.proxy.client();
    client.load((0..300).map(|number| format!("set key:{number} {number}")));
    assert!(site.servers.iter().all(|server| server.client().run("dbsize") != Frame::Int(0)));
    assert_eq!(client.run("keys key:1?").items().len(), 10);
    assert!((0..60).map(|_| client.text("randomkey")).collect::<BTreeSet<_>>().len() > 30);
    client.check(
        r##"
        dbsize => 300
        info => '...redis_mode:standalone...role:master...cluster_enabled:0...db0:keys=300,...
        hello => [...'mode' 'standalone' 'role' 'master'...
        cluster slots => -ERR This instance has cluster support disabled
        script load "return KEYS[1]" => '4a2267357833227dd98abdedb8cf24b15a986445'
        evalsha 4a2267357833227dd98abdedb8cf24b15a986445 1 a => 'a'
        evalsha 4a2267357833227dd98abdedb8cf24b15a986445 1 b => 'b'
        script exists 4a2267357833227dd98abdedb8cf24b15a986445 0 => [1 0]
        function load "#!lua name=l\nredis.register_function('f', function(keys) return keys[1] end)" => 'l'
        fcall f 1 a => 'a'
        fcall f 1 b => 'b'
        script kill => -NOTBUSY ...
        config set maxmemory-samples 7
        wait 0 0 => 0
        rename a b => -CROSSSLOT ...
        multi
        set a 1 => +QUEUED
        set b 1 => -CROSSSLOT ...
        exec => -EXECABORT ...
        multi
        flushall => -ERR 'flushall' is not supported in a transaction through a proxy
        discard
        select 1 => -ERR DB index is out of range
        monitor => -ERR 'monitor' is not supported through a proxy
        shutdown => -ERR 'shutdown' is not supported through a proxy
        member routes => -ERR 'member|routes' is not supported through a proxy
        flushall
        randomkey => nil"##,
    );
    for server in &site.servers {
        server.client().check("dbsize => 0 \n config get maxmemory-samples => ['maxmemory-samples' '7']");
    }
}

fn text(item: &Frame) -> String {
    String::from_utf8_lossy(item.text().unwrap()).into_owned()
}

/// Calls `between` after each step.
pub fn scan_all(client: &mut Client, options: &str, mut between: impl FnMut()) -> Vec<String> {
    let (mut cursor, mut keys) = ("0".to_owned(), Vec::new());
    loop {
        let reply = client.run(&format!("scan {cursor} {options}"));
        cursor = text(&reply.items()[0]);
        keys.extend(reply.items()[1].items().iter().map(text));
        assert!(cursor.parse::<u64>().unwrap() < 1 << 53);
        if cursor == "0" {
            keys.sort();
            return keys;
        }
        between();
    }
}

#[test]
fn scan_gives_each_key_once() {
    for site in Site::each_kind() {
        let (mut client, mut keys) =
            (site.proxy.client(), Vec::from_iter((0..5000).map(|number| format!("k{number}"))));
        assert!(scan_all(&mut client, "", || ()).is_empty());
        client.load(keys.iter().map(|key| format!("set {key} 1")));
        keys.sort();
        ["", "count 3", "count 100000"]
            .iter()
            .for_each(|options| assert!(scan_all(&mut client, options, || ()) == keys));
        assert_eq!(scan_all(&mut client, "match k499? count 100", || ()).len(), 10);
        client.check("scan x => -ERR invalid cursor \n scan 0 count => -ERR syntax error \n scan 18446744073709551615");
    }
}

#[test]
fn databases_and_protocols_are_each_clients_own() {
    let site = Site::standalone("", "");
    let [mut one, mut other] = [(); 2].map(|()| site.proxy.client());
    one.check(
        "select 3 \n hello 3 => {...'proto' 3... \n hset h f v \n hgetall h => {'f' 'v'} \n select 16 => -ERR DB...",
    );
    other.check(
        "hgetall h => [] \n select 3 \n hgetall h => ['f' 'v'] \n client list => 'id=...resp=3...id=...resp=2...",
    );
    one.check("watch h \n select 0 => -ERR through a proxy, ... \n reset => +RESET \n hgetall h => [] \n quit => +OK");
    assert!(one.is_closed());
    other.send_raw("ping\r\nget a\r\n*1\r\n$x\r\n");
    other.check("=> +PONG \n => nil \n => -ERR Protocol error: invalid bulk length");
    assert!(other.is_closed());
}

#[test]
fn a_blocked_client_holds_up_nobody_and_takes_nothing_once_it_has_left() {
    for site in Site::each_kind() {
        let [mut waiting, mut leaving, mut other] = [(); 3].map(|()| site.proxy.client());
        leaving.send("blpop jobs 0");
        waiting.send_raw("set a 1\r\nbrpop jobs 0\r\nget a\r\n");
        wait_until("both block", || site.total("blocked_clients") == 2);
        drop(leaving);
        wait_until("one has left", || site.total("blocked_clients") == 1);
        other.check("set a 2 \n rpush jobs x y => 2 \n lrange jobs 0 -1 => ['x']");
        waiting.check("=> +OK \n => ['jobs' 'y'] \n => '2'");

        let before = site.total("total_connections_received");
        (0..50).for_each(|_| waiting.check("rpush jobs z \n brpop jobs 0 => ['jobs' 'z'] \n watch jobs \n unwatch"));
        assert!(site.total("total_connections_received") - before < 10, "links are reused");

        other.send("mget a b");
        other.stream.shutdown(Shutdown::Write).unwrap();
        other.check("=> ['2' nil]");
        assert!(other.is_closed());
    }
}

#[test]
fn a_script_that_never_ends_can_be_killed() {
    for site in Site::each_kind() {
        let [mut stuck, mut other] = [(); 2].map(|()| site.proxy.client());
        other.run("config set busy-reply-threshold 10");
        stuck.send("eval 'while true do end' 1 a");
        wait_until("it is killed", || other.call(&["script", "kill"]).text() == Some(b"OK"));
        stuck.check("=> -ERR Script killed... \n get a => nil");
    }
}

#[test]
fn each_message_arrives_once_wherever_it_was_published() {
    for site in Site::each_kind() {
        let [mut old, mut new, mut publisher] = [(); 3].map(|()| site.proxy.client());
        old.check(
            "subscribe a b => ['subscribe' 'a' 1] \n => ['subscribe' 'b' 2] \n psubscribe b* => ['psubscribe' 'b*' 3]
             get a => -ERR Can't execute 'get'... \n ping => ['pong' '']",
        );
        new.check(
            "hello 3 \n ssubscribe s => >['ssubscribe' 's' 1] \n subscribe a => >['subscribe' 'a' 1] \n get a => nil",
        );
        for mut client in site.servers.iter().map(|server| server.client()).chain([site.proxy.client()]) {
            client.run("publish b 1");
            old.check("=> ['message' 'b' '1'] \n => ['pmessage' 'b*' 'b' '1']");
        }
        publisher.check("spublish s 2 => 1");
        new.check("=> >['smessage' 's' '2']");
        old.check("unsubscribe => ['unsubscribe' 'a' 2] \n => ['unsubscribe' 'b' 1] \n punsubscribe \n get a => nil");
        publisher.check("publish a 3 => 1");
        new.check("=> >['message' 'a' '3'] \n config set notify-keyspace-events E$ \n subscribe __keyevent@0__:set");
        for key in ["a", "b", "c"] {
            publisher.run(&format!("set {key} 1"));
            new.check(&format!("=> >['message' '__keyevent@0__:set' '{key}']"));
        }
        drop(new);
        wait_until("the servers are told", || site.total("pubsub_channels") + site.total("pubsubshard_channels") == 0);
    }
}
