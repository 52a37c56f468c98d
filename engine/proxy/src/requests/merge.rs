//! Making one reply of several servers' answers.

use redoubt_base::number::parse_i64;
use redoubt_resp::{Reply, items};

use super::info;
use crate::parcel::{error, text};

/// Any error is the reply, unless said otherwise.
#[derive(Clone, Copy)]
pub enum Merge {
    First,
    /// An answer that is no error, if there is one.
    Success,
    Sum,
    /// Of integers, or at each place of arrays of them.
    Least,
    Concatenate,
    /// The arrays' items, in the order of the request's keys.
    ByKey,
    /// One that is not null.
    Random,
    Info,
}

fn integer(answer: &[u8]) -> i64 {
    answer.strip_prefix(b":").and_then(|rest| parse_i64(rest.trim_ascii_end())).unwrap_or(0)
}

/// `picks` are the answers to take items from, in turn, or a random number. There is at least one answer.
pub fn write(merge: Merge, answers: &[Vec<u8>], picks: &[u32], reply: &mut Reply) {
    let (errors, sound): (Vec<&[u8]>, Vec<&[u8]>) =
        answers.iter().map(Vec::as_slice).partition(|it| error(it).is_some());
    // That one says that the command may have run, which matters more than any other.
    let worst = errors.iter().max_by_key(|error| (error.starts_with(b"-UNCERTAIN"), !error.starts_with(b"-NOTBUSY")));
    if let Some(error) = worst.filter(|_| sound.is_empty() || !matches!(merge, Merge::Success)) {
        return reply.raw(error);
    }
    let mut arrays: Vec<_> = sound.iter().map(|answer| items(answer)).collect();
    match merge {
        Merge::First | Merge::Success => reply.raw(sound[0]),
        Merge::Sum => reply.int(sound.into_iter().map(integer).fold(0, i64::saturating_add)),
        Merge::Least if sound[0].starts_with(b":") => reply.int(sound.into_iter().map(integer).min().unwrap_or(0)),
        Merge::Least => {
            let count = items(sound[0]).count();
            reply.array(count);
            (0..count)
                .for_each(|_| reply.int(arrays.iter_mut().flat_map(Iterator::next).map(integer).min().unwrap_or(0)));
        }
        Merge::Concatenate => {
            let place = reply.defer();
            let count = arrays.into_iter().flatten().map(|item| reply.raw(item)).count();
            reply.close_array(place, count);
        }
        Merge::ByKey => {
            reply.array(picks.len());
            for pick in picks {
                match arrays[*pick as usize].next() {
                    Some(item) => reply.raw(item),
                    None => reply.null(),
                }
            }
        }
        Merge::Random => {
            let keys: Vec<_> = sound.iter().filter(|answer| !matches!(**answer, b"$-1\r\n" | b"_\r\n")).collect();
            reply.raw(keys.get(picks[0] as usize % keys.len().max(1)).map_or(sound[0], |key| key));
        }
        Merge::Info => {
            let texts: Vec<_> = sound.into_iter().map(|answer| String::from_utf8_lossy(text(answer))).collect();
            reply.verbatim(b"txt", info::merge(&texts));
        }
    }
}
