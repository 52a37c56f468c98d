//! What is saved comes back.

use std::io::{self, Write};

use redoubt_keyspace::{Deadline, Event, Usage};
use redoubt_persist::{
    Encoder, Format, Preface,
    rdb::{self, LoadOptions, Loader, Step, payload},
};
use redoubt_values::{Limits, Set};

use crate::data::*;

const SHAPES: &[(usize, usize)] = &[(1, 1), (4, 9), (4, 100), (100, 20), (300, 5), (3000, 30), (40, 60_000)];

#[test]
fn every_type_and_encoding_comes_back_from_a_file() {
    let mut keyspace = filled(SHAPES);
    let [plain, packed] = [false, true].map(|on| {
        let file = save(&mut keyspace, Format::Rdb { compress: on, checksum: on }, Preface::default());
        assert!(describe(&mut load(&file).unwrap()) == describe(&mut keyspace));
        let survey = rdb::survey(file.as_slice()).unwrap();
        assert_eq!((survey.version, survey.keys, survey.expiring, survey.is_verified), (11, 49, 7, on));
        file.len()
    });
    assert!(packed < plain / 10, "{packed} of {plain}");
}

#[test]
fn every_type_and_encoding_comes_back_from_a_payload() {
    let mut keyspace = filled(SHAPES);
    for db in [0, 7, 14] {
        for entry in keyspace.view(db, NOW).entries() {
            let dump = payload::of_value(entry.value().freeze(), true);
            assert_eq!(payload::serialized_len(entry.value().freeze(), true), dump.len() - 11);
            let body = payload::Body::of(&dump).unwrap();
            let value = body.value(Default::default(), Default::default(), usize::MAX).unwrap();
            assert!(describe_value(value.view()) == describe_value(entry.value()));
        }
    }
}

#[test]
fn the_preface_comes_back_and_what_follows_the_file_is_left_unread() {
    let preface = Preface { aux: vec![("ctime", "12".into())], libraries: vec![b"code".into()], ..Preface::default() };
    let file = [save(&mut empty(), RDB, preface), b"*1\r\n".into()].concat();
    let mut input = file.as_slice();
    let steps = load_into(&mut empty(), &mut input, options()).unwrap();
    assert_eq!(steps, [Step::Aux(b"ctime".into(), b"12".into()), Step::Library(b"code".into()), Step::End]);
    assert_eq!(input, b"*1\r\n");
}

#[test]
fn idle_times_and_frequencies_come_back() {
    let counted = Usage::Frequency { log_factor: 10, decay_minutes: 1 };
    for (usage, bits) in
        [(Usage::Recency, Usage::with_idle_millis(8000, NOW)), (counted, Usage::with_frequency(99, NOW))]
    {
        let (mut saved, mut loaded) = (empty(), empty());
        (saved.options.usage, loaded.options.usage) = (usage, usage);
        let item = redoubt_keyspace::Item { usage: Some(bits), ..redoubt_values::Value::string(b"v".into()).into() };
        saved.view(0, NOW).place(b"k", item, Event::NEW);
        let file = save(&mut saved, RDB, Preface { created: NOW, usage: Some(usage), ..Preface::default() });
        load_into(&mut loaded, file.as_slice(), options()).unwrap();
        assert_eq!(loaded.view(0, NOW).glance(b"k").unwrap().usage(), bits);
    }
}

#[test]
fn expired_keys_are_dropped_on_request_and_leave_no_room_behind() {
    let mut keyspace = empty();
    for index in 0..5000 {
        let deadline = Deadline::At(if index % 20 == 0 { NOW } else { NOW - 1 });
        keyspace.view(0, 0).set_string(format!("k{index}").as_bytes(), b"v", deadline, Event::NEW);
    }
    let file = save(&mut keyspace, RDB, Preface::default());
    for (drop_expired, counts) in [(true, (250, 4750)), (false, (5000, 0))] {
        let (mut loader, mut loaded) = (Loader::new(&file[..], LoadOptions { drop_expired, ..options() }), empty());
        while loader.step(&mut loaded, 100).unwrap() != Step::End {}
        assert_eq!((loader.loaded(), loader.expired(), loader.offset()), (counts.0, counts.1, file.len() as u64));
        assert!(loaded.summary(0, NOW).table_bytes < 80 * counts.0 as usize);
        assert!((0..5000).step_by(20).all(|index| loaded.view(0, 0).glance(format!("k{index}").as_bytes()).is_some()));
    }
}

#[test]
fn a_key_that_is_there_is_replaced_only_on_request() {
    let file = save(&mut filled(&[(4, 9)]), RDB, Preface::default());
    let mut keyspace = empty();
    keyspace.view(0, NOW).set_string(b"set 4 9", b"old", Deadline::Clear, Event::NEW);
    let error = load_into(&mut keyspace, file.as_slice(), options()).unwrap_err().to_string();
    assert!(error.ends_with("in the key \"set 4 9\": the key appears twice"), "{error}");
    assert_eq!(keyspace.view(0, NOW).get_string(b"set 4 9"), Ok(Some(&b"old"[..])));
    load_into(&mut keyspace, file.as_slice(), LoadOptions { allow_duplicates: true, ..options() }).unwrap();
    assert_eq!(describe(&mut keyspace), describe(&mut filled(&[(4, 9)])));
}

#[test]
fn a_step_ends_inside_a_long_collection() {
    let (mut keyspace, mut set) = (empty(), Set::default());
    (0..4000).for_each(|index| _ = set.insert(format!("{index:1000}").as_bytes(), &Limits::default()));
    keyspace.view(0, NOW).store(b"set", set, Event::NEW);
    keyspace.view(0, NOW).store(b"stream", stream(40_000), Event::NEW);
    let file = save(&mut keyspace, Format::Rdb { compress: false, checksum: true }, Preface::default());
    let (mut loader, mut loaded, mut offset) = (Loader::new(file.as_slice(), options()), empty(), 0);
    while loader.step(&mut loaded, 100).unwrap() != Step::End {
        assert!(loader.offset() - std::mem::replace(&mut offset, loader.offset()) < 1_300_000);
    }
    assert!(describe(&mut loaded) == describe(&mut keyspace));
}

#[test]
fn a_failed_write_is_reported_with_its_cause() {
    struct Full;
    impl Write for Full {
        fn write(&mut self, _: &[u8]) -> io::Result<usize> {
            Err(io::Error::other("no space"))
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    for format in [RDB, Format::Commands] {
        assert_eq!(
            Encoder::new(Full, format, Preface { libraries: vec![vec![1]], ..Preface::default() })
                .finish()
                .err()
                .unwrap()
                .to_string(),
            "no space"
        );
    }
}
