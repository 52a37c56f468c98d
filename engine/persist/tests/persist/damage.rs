//! Old encodings written out by hand, and what becomes of damaged ones.

use redoubt_persist::{
    Format, Preface,
    rdb::payload::{self, Body},
};

use crate::data::*;

/// Of an RDB of this version, with no checksum.
fn outcome(version: &str, records: &[u8]) -> String {
    match load(&[version.as_bytes(), records, b"\xff\0\0\0\0\0\0\0\0"].concat()) {
        Ok(mut keyspace) => describe(&mut keyspace).join("; "),
        Err(error) => error.to_string(),
    }
}

/// A record for the key `k` whose value is one short string.
fn blob(code: u8, bytes: &[u8]) -> Vec<u8> {
    [&[code, 1, b'k', bytes.len() as u8], bytes].concat()
}

/// "a", 5, -2, 300, 70000 and 2^32, each in its own encoding.
const ZIPLIST: &[u8] =
    b"\x26\0\0\0\x1b\0\0\0\x06\0\0\x01a\x03\xf6\x02\xfe\xfe\x03\xc0\x2c\x01\x04\xf0\x70\x11\x01\x05\xe0\0\0\0\0\x01\0\0\0\xff";

/// One entry, five milliseconds after the node's id. The test gives its stream too high a length, as old files do.
const STREAM_NODE: &[u8] =
    b"\x1d\0\0\0\x0a\0\x01\x01\0\x01\x01\x01\x81f\x02\0\x01\x02\x01\x05\x01\0\x01\x81v\x02\x04\x01\xff";

#[test]
fn old_encodings_load() {
    for (records, expected) in [
        (blob(10, ZIPLIST), "0 k None list listpack a 5 -2 300 70000 4294967296"),
        ([b"\x0e\x01k\x01\x26", ZIPLIST].concat(), "0 k None list listpack a 5 -2 300 70000 4294967296"),
        (blob(13, ZIPLIST), "0 k None hash listpack a=5 -2=300 70000=4294967296"),
        (b"\x18\x01k\x09\0\0\0\0\0\0\0\x01\0\x01f\x01v".into(), "0 k None hash listpack f=v"),
        (blob(23, b"\x0f\0\0\0\x03\0\x81a\x02\x81b\x02\0\x01\xff"), "0 k None hash listpack a=b"),
        (blob(12, ZIPLIST), "0 k None zset listpack a=5.0 -2=300.0 70000=4294967296.0"),
        (blob(9, b"\x02\x01f\x01\x02v..\x01g\xfe\x01\0\0\0\0w\xff"), "0 k None hash listpack f=v g=w"),
        (b"\x03\x01k\x03\x01a\xfe\x01b\x031.5\x01c\xff".into(), "0 k None zset listpack c=-inf b=1.5 a=inf"),
        (b"\x01\x01k\x02\xc1\x00\x80\xc3\x04\x05\x00z\x40\x00".into(), "0 k None list listpack -32768 zzzzz"),
        (b"\xfe\x03\xfd\xff\xff\xff\x7f\x00\xc0\x07\x81\0\0\0\0\0\0\0\x01v".into(), "3 7 Some(2147483647000) v"),
        (
            [b"\x0f\x01k\x01\x10", &[0; 16][..], b"\x1d", STREAM_NODE, b"\x03\x05\x00\x00"].concat(),
            "0 k None StreamCounters { last_id: StreamId { millis: 5, sequence: 0 }, \
             max_deleted_id: StreamId { millis: 0, sequence: 0 }, added: 3 } 5-0 f=v",
        ),
        (b"\x02\x01k\x00\xf4\x01\x02\x03".into(), ""),
    ] {
        assert_eq!(outcome("REDIS0001", &records), expected);
    }
}

#[test]
fn damage_and_what_cannot_be_held_are_named() {
    for (records, expected) in [
        (b"\x02\x01k\x02\x01a\x01a".into(), "at offset 17, in the key \"k\": a field or member appears twice"),
        (b"\x04\x01k\x02\x01a\x01x\x01a\x01y".into(), "a field or member appears twice"),
        (b"\x03\x01k\x02\x01a\x011\x01a\x012".into(), "a field or member appears twice"),
        (b"\x03\x01k\x01\x01a\xfd".into(), "a score is not a number"),
        (blob(17, b"\x0d\0\0\0\x02\0\x81a\x02\x81b\x02\xff"), "a score is not a number"),
        (blob(16, b"\x0a\0\0\0\x01\0\x81a\x02\xff"), "a field or member has no value or score"),
        (blob(20, b"\x0a\0\0\0\x02\0\x81a\x02\xff"), "a listpack is damaged"),
        (blob(20, b"\x0a\0\0\0\x01\0\x81a\x03\xff"), "a listpack is damaged"),
        (blob(11, b"\x02\0\0\0\x02\0\0\0\x05\0\x04\0"), "an intset is damaged"),
        (blob(10, &ZIPLIST[1..]), "a ziplist is damaged"),
        (blob(9, b"\x01\x01f\x09\0v\xff"), "a zipmap is damaged"),
        (b"\x00\x01k\x81\x7f\xff\xff\xff\xff\xff\xff\xff".into(), "the data ends too soon"),
        (b"\x00\x01k\xc3\x02\x81\x7f\xff\xff\xff\xff\xff\xff\xff\0a".into(), "is not valid LZF of its length"),
        (b"\xfb\x81\x7f\xff\xff\xff\xff\xff\xff\xff\0\0\x01k\0\0\x01k\0".into(), "the key appears twice"),
        (b"\xfe\x10".into(), "there is a database 16, and `databases` is only 16"),
        (b"\x07\x01k\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03".into(), "cannot load a value of the module type ReJSON-RL"),
        (b"\xf7\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03\x09".into(), "a module's record is damaged"),
        (b"\x16\x01k".into(), "cannot load a hash with field TTLs (HEXPIRE)"),
        (b"\x18\x01k\0\0\0\0\0\0\0\0\x02\0\x01f\x01v\x01".into(), "cannot load a hash with field TTLs (HEXPIRE)"),
        (blob(23, b"\x0f\0\0\0\x03\0\x81a\x02\x81b\x02\x07\x01\xff"), "cannot load a hash with field TTLs (HEXPIRE)"),
        (blob(23, b"\x0d\0\0\0\x02\0\x81a\x02\x81b\x02\xff"), "a field has no value or deadline"),
        (b"\x63\x01k".into(), "cannot load a value of the unknown type 99"),
    ] {
        let found: String = outcome("REDIS0012", &records);
        assert!(found.ends_with(expected), "{}: {found}", records.escape_ascii());
    }
    assert_eq!(outcome("REDIS0015", b""), "at offset 9: Redoubt cannot load RDB version 15");
}

#[test]
fn no_cut_and_no_changed_byte_passes_the_checksum() {
    let file = save(&mut filled(&[(6, 9)]), RDB, Preface::default());
    for at in 0..file.len() {
        let mut changed = file.clone();
        changed[at] ^= 0x10;
        assert!(load(&file[..at]).is_err() && load(&changed).is_err(), "{at}");
    }
}

#[test]
fn whatever_loads_without_a_checksum_can_be_saved_and_loaded_again() {
    let file =
        save(&mut filled(&[(9, 9), (3, 70)]), Format::Rdb { compress: false, checksum: false }, Preface::default());
    let (mut rng, mut accepted) = (fastrand::Rng::with_seed(9), 0);
    for _ in 0..400 {
        let mut changed = file.clone();
        changed[rng.usize(..file.len())] = rng.u8(..);
        let Ok(mut loaded) = load(&changed) else { continue };
        accepted += 1;
        assert_eq!(describe(&mut load(&save(&mut loaded, RDB, Preface::default())).unwrap()), describe(&mut loaded));
    }
    assert!((40..360).contains(&accepted), "{accepted}");
}

fn sealed(body: &[u8], version: u8) -> Vec<u8> {
    let summed = [body, &[version, 0]].concat();
    [&summed[..], &crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Redis, &summed).to_le_bytes()].concat()
}

#[test]
fn a_damaged_payload_is_refused() {
    assert!(
        [&b"short"[..], b"\x0b\0wrong su", &sealed(b"", 15)].into_iter().all(|payload| Body::of(payload).is_none())
    );
    for (body, expected) in [
        (&b"\0"[..], "given type is not a function"),
        (b"\xf6", "Pre-GA function format not supported"),
        (b"\xf5\x05ab", "Failed loading library payload"),
        (b"\xf5\xc3\x02\x03\x20\x05", "Failed loading library payload"),
    ] {
        assert_eq!(Body::of(&sealed(body, 11)).unwrap().libraries().next(), Some(Err(expected)));
    }
    let long = payload::of_value(redoubt_values::FrozenRef::Flat(redoubt_values::Kind::String, &[0; 101]), true);
    for (payload, expected) in [
        (long, "a compressed string is longer than a string may be"),
        (sealed(b"\x02\0", 11), "the collection is empty"),
    ] {
        let value = Body::of(&payload).unwrap().value(Default::default(), Default::default(), 100);
        assert_eq!(value.err().unwrap().to_string(), expected);
    }
}
