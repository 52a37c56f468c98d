//! Requests parse the same however their bytes arrive, and no reply makes its reader panic.

#![no_main]

use redoubt_resp::{Frame, Inbox, Limits, ProtocolError};

fn parse(input: &[u8], piece_bytes: usize, limits: Limits) -> (Vec<Vec<Vec<u8>>>, Option<ProtocolError>) {
    let (mut inbox, mut requests) = (Inbox::default(), Vec::new());
    for piece in input.chunks(piece_bytes) {
        inbox.extend(piece);
        loop {
            match inbox.parse(limits) {
                Ok(Some(request)) => requests.push(inbox.args(request).map(<[u8]>::to_vec).collect()),
                Ok(None) => break,
                Err(error) => return (requests, Some(error)),
            }
        }
        inbox.release();
        inbox.shrink();
    }
    (requests, None)
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let limits = Limits { max_bulk_bytes: 512 << 20, authenticated: !input.len().is_multiple_of(4) };
    assert_eq!(parse(input, 1 + input.len() % 7, limits), parse(input, usize::MAX, limits));
    let _ = Frame::parse(&mut &*input).map(|frame| frame.to_string());
});
