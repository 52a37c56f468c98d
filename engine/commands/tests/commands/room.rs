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
        setbit b 24000000 1 => -OOM command needs 3000001 bytes of memory, and the server has 3000000 left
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
    check_with_room(0, "setrange b 1000000 x => 1000001\n setrange b 2000000 x => 2000001\n append b x => 2000002");
}
