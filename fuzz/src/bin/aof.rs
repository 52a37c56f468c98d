//! An AOF reads the same through any buffer, and is sound once cut where its fault says. A manifest reads back.

#![no_main]

use std::io::BufReader;

use redoubt_persist::aof::{Fault, Manifest, Reader};

/// Every argument, and where to cut if there is a fault.
fn read(input: &[u8], buffer_bytes: usize) -> (Vec<Vec<u8>>, Option<u64>) {
    let (mut reader, mut args) = (Reader::new(BufReader::with_capacity(buffer_bytes, input), 0), Vec::new());
    loop {
        match reader.advance() {
            Ok(true) => args.extend(reader.commands().flat_map(|(_, args)| args).map(<[u8]>::to_vec)),
            Ok(false) => return (args, None),
            Err(Fault::Torn { whole_bytes } | Fault::Damaged { whole_bytes, .. }) => return (args, Some(whole_bytes)),
            Err(Fault::Io(error)) => panic!("{error}"),
        }
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let whole = read(input, 8192);
    assert_eq!(read(input, 1 + input.len() % 7), whole);
    if let (args, Some(size)) = whole {
        assert_eq!(read(&input[..size as usize], 8192), (args, None));
    }
    if let Ok(manifest) = Manifest::parse(input) {
        assert_eq!(Manifest::parse(manifest.to_string().as_bytes()), Ok(manifest));
    }
});
