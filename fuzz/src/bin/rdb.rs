//! Whatever loads from an RDB can be read through, and saved and loaded to the same digest.

#![no_main]

use std::io::BufReader;

use redoubt_commands::Digest;
use redoubt_fuzz::data::{RDB, describe, empty, load, load_into, options, save};
use redoubt_persist::{Format, Preface, rdb::LoadOptions};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let options = LoadOptions { verify_checksum: false, allow_duplicates: input.len().is_multiple_of(2), ..options() };
    let mut keyspace = empty();
    let _ = load_into(&mut keyspace, BufReader::with_capacity(1 + input.len() % 300, input), options);
    describe(&mut keyspace);
    save(&mut keyspace, Format::Commands, Preface::default());
    let mut again = load(&save(&mut keyspace, RDB, Preface::default())).unwrap();
    assert_eq!(Digest::of_keyspace(&mut again), Digest::of_keyspace(&mut keyspace));
});
