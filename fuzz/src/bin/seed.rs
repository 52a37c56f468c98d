//! Writes a first corpus for each target, into `corpus/` in the current folder.

use std::{fs, path::Path};

// The build instruments every program, and this has what that links against.
use libfuzzer_sys as _;
use redoubt_fuzz::{
    call,
    data::{NOW, filled, save},
    host::Bench,
};
use redoubt_persist::{Format, Preface, rdb::payload};
use redoubt_resp::Frame;

/// Values in the encodings that are read and never written.
const OLD_VALUES: [&[u8]; 5] = [
    b"\x03\x02\x01a\xfe\x01b\x031.5",
    b"\x09\x08\x01\x01f\x01\x01v.\xff",
    b"\x0c\x10\x10\0\0\0\x0d\0\0\0\x02\0\0\x01a\x03\xf6\xff",
    b"\x0e\x01\x10\x10\0\0\0\x0d\0\0\0\x02\0\0\x01a\x03\xf6\xff",
    b"\x0f\0\0\x05\x05\x01\x07readers\0\0\0\0",
];

fn main() {
    let mut count = 0;
    let mut add = |target: &str, bytes: &[u8]| {
        let folder = Path::new("corpus").join(target);
        count += 1;
        fs::create_dir_all(&folder).and_then(|()| fs::write(folder.join(format!("seed-{count}")), bytes)).unwrap();
    };

    let mut values = Vec::from(OLD_VALUES.map(Vec::from));
    for (shape, compress) in [((2, 3), false), ((9, 9), false), ((9, 30), true), ((3, 70), false), ((140, 1), true)] {
        let mut keyspace = filled(&[shape]);
        add("rdb", &save(&mut keyspace, Format::Rdb { compress, checksum: false }, Preface::default()));
        for entry in keyspace.view(0, NOW).entries() {
            let dump = payload::of_value(entry.value().freeze(), compress);
            values.push(dump[..dump.len() - 10].into());
        }
    }
    for value in values {
        add("restore", &value);
        add("rdb", &[b"REDIS0004", &value[..1], b"\x01k", &value[1..], b"\xff"].concat());
    }

    let commands = save(&mut filled(&[(2, 3)]), Format::Commands, Preface::default());
    add("aof", &[b"#TS:1\r\n*1\r\n$5\r\nMULTI\r\n", &*commands, b"*1\r\n$4\r\nEXEC\r\n"].concat());
    add("aof", b"file \"a b\" seq 1 type b\nfile c seq 1 type h\nfile d seq 2 type i\n");
    add("resp", &commands);
    add("resp", b"set \"a\\x20b\" 'c'\r\n");
    add("resp", b"%1\r\n+a\r\n~2\r\n:1\r\n=5\r\ntxt:a\r\n");

    let mut add_config = |mut lines: Vec<u8>| {
        lines.resize(lines.len().next_multiple_of(redoubt_fuzz::STARTING_CONFIG_BYTES), b'\n');
        add("config", &lines);
    };
    add_config(b"rename-command get \"\"\nuser a on >secret ~k* &c +@read (+set %W~w*)".into());
    add_config(b"include other".into());
    let mut bench = Bench::new("");
    let client = bench.connect();
    let Frame::Array(settings) = call(&mut bench, client, &["config", "get", "*"]) else { panic!("CONFIG GET failed") };
    for [name, value] in settings.as_chunks().0 {
        let extremes = [0, -1, i32::MAX.into(), i64::MAX, i64::MIN].map(|number| number.to_string());
        for value in extremes.iter().map(String::as_bytes).chain(value.text()) {
            add_config([name.text().unwrap(), b" \"", value, b"\""].concat());
        }
    }
}
