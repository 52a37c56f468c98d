use redoubt_base::Room;

use super::{space::MIN_READ_BYTES, *};
use crate::{ProtocolError::*, Reply};

const OPEN: Limits = Limits { max_bulk_bytes: 512 << 20, authenticated: true };

fn parse_in_pieces<'a>(
    pieces: impl IntoIterator<Item = &'a [u8]>,
    limits: Limits,
) -> Result<Vec<Vec<Vec<u8>>>, ProtocolError> {
    let (mut inbox, mut requests) = (Inbox::default(), Vec::new());
    for piece in pieces {
        inbox.extend(piece);
        while let Some(request) = inbox.parse(limits)? {
            requests.push(inbox.args(request).map(<[u8]>::to_vec).collect());
        }
        inbox.release();
    }
    Ok(requests)
}

#[test]
fn a_large_argument_takes_little_more_room_than_its_length() {
    const LENGTH: usize = 4_200_000;
    let (mut wire, mut inbox) = (Reply::default(), Inbox::default());
    wire.bulks([vec![b'x'; LENGTH]]);
    let whole = wire.bytes().chunks(10_000).filter(|piece| {
        inbox.extend(piece);
        inbox.parse(OPEN).unwrap().is_some()
    });
    assert_eq!(whole.count(), 1);
    assert!(inbox.allocated_bytes() < LENGTH + 2 * MIN_READ_BYTES);
}

#[test]
fn only_a_read_that_is_full_of_long_arguments_earns_more_room() {
    let room_after = |value_bytes: usize, sent_bytes: usize| {
        let (mut wire, mut inbox) = (Reply::default(), Inbox::default());
        (0..1000).for_each(|_| wire.bulks([&b"set"[..], b"key", &vec![b'x'; value_bytes]]));
        inbox.extend(&wire.bytes()[..sent_bytes]);
        while inbox.parse(OPEN).unwrap().is_some() {}
        inbox.release();
        inbox.space().len()
    };
    assert!(room_after(1000, MIN_READ_BYTES) > 3 * MIN_READ_BYTES);
    assert!(room_after(1000, MIN_READ_BYTES - 1) <= MIN_READ_BYTES);
    assert!(room_after(16, MIN_READ_BYTES) <= MIN_READ_BYTES);
}

#[test]
fn requests_are_the_same_however_the_bytes_arrive() {
    let mut rng = fastrand::Rng::with_seed(1);
    let (mut wire, mut sent) = (Reply::default(), Vec::new());
    for _ in 0..300 {
        let mut word = |_| {
            let longest = 1 << rng.u32(..16);
            vec![rng.u8(..); rng.usize(..longest)]
        };
        let args: Vec<_> = (0..3).map(&mut word).collect();
        wire.bulks(&args);
        wire.raw(b"\r\n*0\r\n*-1\r\nset \"a\\x20b\" ''\n");
        sent.extend([args, vec![b"set".to_vec(), b"a b".to_vec(), vec![]]]);
    }
    for size in [1, 7, 4096, usize::MAX] {
        assert_eq!(parse_in_pieces(wire.bytes().chunks(size), OPEN).as_ref(), Ok(&sent), "pieces of {size}");
    }
}

/// Gives `inbox` the next piece of `wire` as a server would, and says whether there was room for it.
fn receive(inbox: &mut Inbox, wire: &mut &[u8], most: usize, room: Room) -> bool {
    let has_room = inbox.prepare_space(room).is_ok();
    if has_room {
        let space = inbox.free_space();
        let piece = wire.split_off(..space.len().min(wire.len()).min(most)).unwrap();
        space[..piece.len()].copy_from_slice(piece);
        inbox.commit(piece.len());
    }
    has_room
}

fn requests_with_long_arguments(rng: &mut fastrand::Rng) -> (Reply, Vec<Vec<Vec<u8>>>) {
    let mut word = || vec![rng.u8(..); [0, 5, 70_000, 300_000, 3_000_000][rng.usize(..5)]];
    let sent: Vec<Vec<_>> = (0..20).map(|number| (0..=number % 3).map(|_| word()).collect()).collect();
    let mut wire = Reply::default();
    sent.iter().for_each(|args| wire.bulks(args));
    (wire, sent)
}

#[test]
fn long_arguments_are_kept_apart_and_the_wire_is_whole() {
    let mut rng = fastrand::Rng::with_seed(1);
    let (wire, sent) = requests_with_long_arguments(&mut rng);
    let (mut inbox, mut rest, mut requests, mut relayed) =
        (Inbox::default(), wire.bytes(), Vec::new(), Reply::segmented());
    inbox.keep_wire();
    while !rest.is_empty() {
        assert!(receive(&mut inbox, &mut rest, [1, 3, 9000, 100_000][rng.usize(..4)], Room::UNLIMITED));
        while let Some(request) = inbox.parse(OPEN).unwrap() {
            requests.push(inbox.args(request).map(<[u8]>::to_vec).collect::<Vec<_>>());
            inbox.take_wire(request, &mut relayed);
        }
        inbox.release();
        assert!(inbox.buffer.capacity() < 1 << 20);
    }
    assert!(requests == sent && inbox.is_idle());
    assert!(relayed.parts(0..relayed.len()).collect::<Vec<_>>().concat() == wire.bytes());
    assert!(relayed.borrowed_bytes() > wire.len() / 10 * 9);
}

#[test]
fn a_request_without_room_is_skipped_and_the_next_is_read() {
    let mut rng = fastrand::Rng::with_seed(2);
    let (wire, sent) = requests_with_long_arguments(&mut rng);
    let (mut inbox, mut rest, mut requests) = (Inbox::default(), wire.bytes(), Vec::new());
    while !rest.is_empty() {
        let room = Room(|_| (Room::MARGIN_BYTES + 1_000_000) as isize);
        if !receive(&mut inbox, &mut rest, [1, 3, 9000, 100_000][rng.usize(..4)], room) {
            inbox.start_skipping();
        }
        if inbox.is_skipping() && inbox.skip_request(OPEN).unwrap() {
            requests.push(None);
        }
        while !inbox.is_skipping()
            && let Some(request) = inbox.parse(OPEN).unwrap()
        {
            requests.push(Some(inbox.args(request).map(<[u8]>::to_vec).collect::<Vec<_>>()));
        }
        inbox.release();
    }
    let fits = |args: &Vec<Vec<u8>>| args.iter().all(|arg| arg.len() < 1_000_000);
    assert!(requests == sent.into_iter().map(|args| Some(args).filter(fits)).collect::<Vec<_>>());
    assert!(requests.contains(&None) && inbox.is_idle());
}

#[test]
fn malformed_requests_get_redis_errors() {
    let long = "1".repeat(70_000);
    for (input, authenticated, error) in [
        ("*x\r\n", true, InvalidCount),
        ("*3000000000\r\n", true, InvalidCount),
        ("*1\r\nfoo\r\n", true, ExpectedBulk(b'f')),
        ("*1\r\n\r\n", true, ExpectedBulk(b'\r')),
        ("*1\r\n$-1\r\n", true, InvalidLength),
        ("*1\r\n$01\r\n", true, InvalidLength),
        ("*1\r\n$2000000000\r\n", true, InvalidLength),
        ("get \"a\r\n", true, UnbalancedQuotes),
        (&long, true, InlineTooLong),
        (&format!("*{long}"), true, CountLineTooLong),
        (&format!("*1\r\n${long}"), true, LengthLineTooLong),
        ("*11\r\n", false, UnauthenticatedCount),
        ("*1\r\n$16385\r\n", false, UnauthenticatedLength),
    ] {
        assert_eq!(parse_in_pieces([input.as_bytes()], Limits { authenticated, ..OPEN }), Err(error));
    }
}

#[test]
fn declared_lengths_allocate_nothing() {
    let mut inbox = Inbox::default();
    inbox.extend(b"*2000000000\r\n$500000000\r\nabc");
    assert!(inbox.parse(OPEN).unwrap().is_none());
    inbox.space();
    assert!(inbox.allocated_bytes() <= MIN_READ_BYTES);
}

#[test]
fn a_lone_count_is_part_of_a_request() {
    let mut inbox = Inbox::default();
    inbox.extend(b"*1\r\n");
    assert!(inbox.parse(OPEN).unwrap().is_none());
    inbox.release();
    assert!(!inbox.is_idle());
}

#[test]
fn random_bytes_are_parsed_or_refused_alike_in_any_pieces() {
    let mut rng = fastrand::Rng::with_seed(2);
    for _ in 0..3000 {
        let input: Vec<u8> = (0..rng.usize(..24)).map(|_| *rng.choice(b"**$$\r\r\n\n0112-a \"'\\").unwrap()).collect();
        assert_eq!(parse_in_pieces(input.chunks(1), OPEN), parse_in_pieces([&input[..]], OPEN), "{input:?}");
    }
}
