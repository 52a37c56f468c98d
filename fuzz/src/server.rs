//! Running commands on a node.

use redoubt_node::Slot;
use redoubt_resp::{Frame, Reply};

use crate::host;

/// Starting a node takes far longer than parsing, so only configs whose length is a multiple of this start one.
pub const STARTING_CONFIG_BYTES: usize = 32;

/// Runs a command, which must give exactly one well-formed reply.
pub fn call(bench: &mut host::Bench, client: Slot, args: &[impl AsRef<[u8]>]) -> Frame {
    let mut request = Reply::default();
    request.bulks(args);
    for piece in request.bytes().chunks(4096) {
        bench.node.sessions.input_space(client).unwrap()[..piece.len()].copy_from_slice(piece);
        bench.node.sessions.received(client, piece.len());
        bench.node.run(&mut bench.host);
    }
    let mut bytes = Vec::new();
    while let output @ [_, ..] = bench.node.sessions.output(client) {
        let count = output.len();
        bytes.extend_from_slice(output);
        bench.node.sessions.sent(client, count);
    }
    let mut rest = bytes.as_slice();
    let reply = Frame::parse(&mut rest).unwrap();
    assert!(rest.is_empty());
    reply
}
