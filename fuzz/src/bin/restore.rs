//! Whatever RESTORE accepts stands up to the commands of its type, and can be dumped and restored again.

#![no_main]

use std::cell::RefCell;

use crc_fast::CrcAlgorithm;
use redoubt_fuzz::{call, host::Bench};
use redoubt_node::Slot;
use redoubt_resp::Frame;

thread_local! {
    static NODE: RefCell<(Bench, Slot)> = {
        let mut bench = Bench::new("enable-debug-command yes\nsave \"\"\nproto-max-bulk-len 1mb");
        let client = bench.connect();
        (bench, client).into()
    };
}

fn exercises(kind: &str) -> &'static str {
    match kind {
        "+list" => "lrange k 0 -1,lpush k a,linsert k after a b,lrem k -1 1,rpop k 3,ltrim k 1 -1",
        "+set" => "smembers k,sadd k 1 70000,sadd k a,sinter k k,srem k 1,spop k 2",
        "+zset" => "zrange k 0 -1 withscores,zadd k 1 a,zincrby k 1 a,zrank k a,zcount k 0 9,zunion 2 k k,zpopmin k 2",
        "+hash" => "hgetall k,hset k a b,hincrby k 1 1,hrandfield k -3,hdel k a",
        "+stream" => {
            "xinfo stream k full,xinfo groups k,xinfo consumers k readers,xrevrange k + -,xpending k readers,\
             xpending k readers idle 1 - + 9,xreadgroup group readers c streams k >,xadd k * f v,\
             xautoclaim k readers d 0 0 count 2,xreadgroup group readers d streams k 0,xtrim k maxlen 2,\
             xgroup delconsumer k readers d,xinfo stream k full"
        }
        _ => "append k a,pfcount k",
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut payload = [input, &[11, 0]].concat();
    payload.extend(crc_fast::checksum(CrcAlgorithm::Crc64Redis, &payload).to_le_bytes());
    NODE.with_borrow_mut(|(bench, client)| {
        let mut run = |line: &str, last: Option<&[u8]>| {
            call(bench, *client, &line.split(' ').map(str::as_bytes).chain(last).collect::<Vec<_>>())
        };
        if let Frame::Error(_) = run("restore k 0", Some(&payload)) {
            return;
        }
        for line in exercises(&run("type k", None).to_string()).split(',') {
            run(line, None);
        }
        if let Frame::Bulk(dump) = run("dump k", None) {
            assert_eq!(run("restore copy 0", Some(&dump)).to_string(), "+OK");
            assert_eq!(run("debug digest-value copy", None), run("debug digest-value k", None));
        }
        run("del k copy", None);
    });
});
