//! A config file is refused, or gives a node that runs.

#![no_main]

use redoubt_fuzz::host::{Bench, FakeHost};
use redoubt_node::{Node, config::Startup};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (mut startup, mut host) = (Startup::default(), FakeHost::default());
    let included = || vec![("included".into(), input[input.len() / 2..].to_vec())];
    if startup.read("input", input, &mut |_| Ok(included())).is_ok()
        && input.len().is_multiple_of(redoubt_fuzz::STARTING_CONFIG_BYTES)
        && let Ok(mut node) = Node::new(startup, &mut host)
        && node.load(&mut host).is_ok()
    {
        let mut bench = Bench { node, host };
        let client = bench.connect();
        let requests = b"set k v\r\nrpush l a\r\nconfig get *\r\nacl list\r\n";
        bench.node.sessions.input_space(client).unwrap()[..requests.len()].copy_from_slice(requests);
        bench.node.sessions.received(client, requests.len());
        bench.pass(2);
    }
});
