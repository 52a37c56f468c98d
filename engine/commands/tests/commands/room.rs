use crate::harness::Harness;

fn check_with_room(bytes: usize, transcript: &str) {
    let mut harness = Harness::default();
    harness.room_bytes = bytes;
    harness.check(transcript);
}

#[test]
fn a_number_cannot_ask_for_more_memory_than_is_left() {
    check_with_room(
        3_000_000,
        "
        setbit b 24000000 1 => -OOM command needs at least 3000001 bytes of memory, and the server has 3000000 left
        log =>
        setrange b 3000000 x => -OOM...
        bitfield b set u8 #0 1 set u8 #3000000 1 => -OOM...
        bf.reserve b 0.01 10000000 => -OOM...
        bf.insert b capacity 10000000 items a => -OOM...
        exists b => 0
        sadd s member
        srandmember s -600000 => -OOM...
        srandmember s -400000 => -OOM...
        setbit b 23999999 1 => 0
        setrange b 5000000 x => -OOM...
        strlen b => 3000000
    ",
    );
}

#[test]
fn a_filter_that_cannot_grow_keeps_its_items() {
    let mut harness = Harness::default();
    harness.room_bytes = 0;
    harness.check("bf.reserve f 0.0000001 100 expansion 30000");
    (0..100).for_each(|item| harness.check(&format!("bf.add f {item} => 1")));
    harness.check("bf.add f more => -OOM...\n bf.card f => 100\n bf.exists f 7 => 1");
}

#[test]
fn small_steps_are_left_to_maxmemory() {
    check_with_room(0, "setrange b 20000 x => 20001\n append b x => 20002\n setrange b 100000 x => -OOM...");
}

#[test]
fn a_command_that_builds_much_from_its_keys_is_refused_whole() {
    let mut harness = Harness::default();
    for number in 0..6000 {
        harness.check(&format!(
            "sadd s {number:060}\n zadd z {number} {number:060}\n rpush l {number:060}\n xadd x * f {number:060}"
        ));
    }
    harness.check("setrange t 300000 x\n setrange u 1000 x\n xgroup create x g 0\n rpush one a\n copy t ta");
    harness.room_bytes = 0;
    for command in [
        "sunionstore new s",
        "sinterstore new s",
        "sdiffstore new s",
        "sunion s",
        "zunionstore new 1 z",
        "zinterstore new 1 z",
        "zdiffstore new 1 z",
        "zrangestore new z 0 -1",
        "geosearchstore new z fromlonlat -180 -85 byradius 9000 km",
        "sort l alpha store new",
        "sort one by nosort get t* store new",
        "sort s alpha",
        "copy l new",
        "copy t new",
        "bitop not new t",
        "lcs u u",
        "lrange l 0 -1",
        "lpop l 6000",
        "lmpop 1 l left count 6000",
        "spop s 5999",
        "spop s 6000",
        "srandmember s 5999",
        "zpopmin z 6000",
        "getdel t",
        "xreadgroup group g c streams x >",
    ] {
        harness.check(&format!("{command} => -OOM command needs...\n log =>\n exists new => 0"));
    }
    harness.check("llen l => 6000\n scard s => 6000\n zcard z => 6000\n strlen t => 300001\n xpending x g => [0 ...");
}
