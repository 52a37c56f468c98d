//! Data of every type and encoding, and what of it must be the same wherever it goes.

use redoubt_harness::{Client, Server};
use redoubt_resp::Frame;

const LIBRARY: &str = "#!lua name=answers\nredis.register_function('answer', function() return 42 end)";

/// `many` is the size of the large collections.
pub fn fill(client: &mut Client, many: usize) {
    assert_eq!(client.call(&["function", "load", LIBRARY]).to_string(), "'answers'");
    client.check(
        r#"
        mset empty "" binary "\x00\xff\r\n" -128 127 32768 -2147483649 padded 007
        set expiring soon pxat 4102444800123
        pfadd visitors a b c
        geoadd places 13.361389 38.115556 palermo
        rpush list:small a 1 -4097 8388608 9223372036854775807 ""
        sadd set:small a 1 ""
        sadd set:16 1 -32768
        sadd set:32 1 32768
        sadd set:64 1 -2147483649
        zadd zset:small -inf low 0.1 tenth 3 whole 1e18 huge 1e300 vast inf high 3 4
        hset hash:small name value 1 2 "" ""
        xgroup create stream:unused readers $ mkstream
        xadd stream:emptied 5-5 f v
        xdel stream:emptied 5-5
        select 9
        set elsewhere 1
        select 0
    "#,
    );
    let mut rng = fastrand::Rng::with_seed(3);
    let mut noise = |len: usize| std::iter::repeat_with(|| rng.alphanumeric()).take(len).collect::<String>();
    let (wide, mut lines) = ("w".repeat(70), Vec::new());
    lines.extend([
        format!("set {} {}", "k".repeat(300), noise(100)),
        format!("set repetitive {}", noise(50).repeat(many * 10)),
        format!("hset hash:wide f {wide}"),
        format!("sadd set:wide {wide}"),
        format!("zadd zset:wide 1.5 {wide}"),
    ]);
    // Around the sizes at which an entry's header or trailer grows.
    let sizes = [63, 64, 125, 126, 4095, 4096, 16_377, 16_378, 16_379, 70_000];
    lines.extend(sizes.map(|size| format!("rpush list:wide {}", "e".repeat(size))));
    for index in 0..many {
        let (word, id) = (noise(index % 20 + 1), format!("{}-{}", 1 + index / 3, 7 + index % 3));
        lines.extend([
            format!("rpush list:long {index} item:{word}"),
            format!("sadd set:long {}", index * 1000),
            format!("zadd zset:long {} member:{index}", index as f64 / 8.0),
            format!("hset hash:long field:{index} {word}"),
            format!("xadd stream:long {id} f {index}{}", if index % 5 == 4 { " other field" } else { "" }),
        ]);
    }
    client.load(lines);
    client.check(
        "
        xgroup create stream:long readers 0
        xgroup create stream:long late $
        xreadgroup group readers ann count 7 streams stream:long >
        xreadgroup group readers bob count 5 streams stream:long >
        xclaim stream:long readers bob 0 2-7 retrycount 9
        xgroup createconsumer stream:long readers idle
        xack stream:long readers 2-8
        xtrim stream:long minid 1-9
        xdel stream:long 3-8 40-7
        pexpireat hash:long 4102444800456
    ",
    );
}

/// The keys of the first database, in order.
pub fn keys(client: &mut Client) -> Vec<String> {
    let mut keys: Vec<_> =
        items(client.run("keys *")).iter().map(|key| key.text().unwrap().escape_ascii().to_string()).collect();
    keys.sort();
    keys
}

fn items(frame: Frame) -> Vec<Frame> {
    let Frame::Array(items) = frame else { panic!("{frame} is not an array") };
    items
}

/// The digest, and what it leaves out: deadlines, collections' encodings, functions, and streams' counters and groups.
pub fn summary(server: &Server) -> Vec<String> {
    let mut client = server.client();
    // A function that does not say otherwise counts as a write.
    client.run("config set replica-read-only no");
    let mut lines = vec![client.text("debug digest"), client.run("fcall answer 0").to_string()];
    for key in keys(&mut client) {
        let kind = client.text(&format!("type {key}"));
        let encoding = if kind == "string" { kind.clone() } else { client.text(&format!("object encoding {key}")) };
        lines.push(format!("{key} {encoding} {}", client.run(&format!("pexpiretime {key}"))));
        if kind == "stream" {
            let info = items(client.run(&format!("xinfo stream {key}")));
            let lasting = info.chunks(2).filter(|pair| !pair[0].text().unwrap().starts_with(b"radix-tree"));
            lines.extend(lasting.map(|pair| format!("{} {}", pair[0], pair[1])));
            lines.push(client.run(&format!("xinfo groups {key}")).to_string());
        }
    }
    let pending = items(client.run("xpending stream:long readers - + 100")).into_iter().map(items);
    lines.extend(pending.map(|entry| format!("{} {} {}", entry[0], entry[1], entry[3])));
    lines
}
