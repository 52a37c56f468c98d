//! The longest common subsequence of two strings.

use redoubt_values::Text;

use crate::prelude::*;

pub fn rows() -> Vec<Row> {
    vec![Row::new("lcs", -3, lcs).flags(READONLY).keys(KeySpec::range(1, 1, 1, RO | ACCESS)).doc(
        "7.0.0",
        "key1 key2 [LEN] [IDX] [MINMATCHLEN min-match-len] [WITHMATCHLEN]",
        "Finds the longest subsequence that two strings share.",
    )]
}

#[derive(Default)]
struct Options {
    len_only: bool,
    positions: bool,
    min_run: usize,
    with_run_len: bool,
}

impl Options {
    fn parse(args: &[&[u8]]) -> Result<Self> {
        let (mut options, mut args) = (Self::default(), args.iter());
        while let Some(arg) = args.next() {
            match arg.keyword().as_bytes() {
                b"len" => options.len_only = true,
                b"idx" => options.positions = true,
                b"withmatchlen" => options.with_run_len = true,
                b"minmatchlen" => options.min_run = args.next().ok_or(Error::SYNTAX)?.int()?.max(0) as usize,
                _ => return Err(Error::SYNTAX),
            }
        }
        if options.len_only && options.positions {
            return Err(Error::fixed("ERR If you want both the length and indexes, please just use IDX."));
        }
        Ok(options)
    }
}

fn lcs(cx: &mut Context) -> Result {
    let strings = cx.db.get_many::<Text>(&cx.args[1..3]);
    let strings = strings.or(Err(Error::fixed("ERR The specified keys must contain string values")))?;
    let [left, right] = [0, 1].map(|index| strings[index].unwrap_or_default());
    let options = Options::parse(&cx.args[3..])?;
    if (left.len() + 1).saturating_mul(right.len() + 1) > cx.settings.max_bulk_bytes / size_of::<u32>() {
        return Err(Error::fixed("ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len"));
    }
    let pairs_bytes = left.len().min(right.len()) * size_of::<[usize; 2]>();
    room::ask(cx.room, left.len() * right.len() / 8 + right.len() * size_of::<u32>() + pairs_bytes)?;
    let pairs = matched_positions(left, right);
    if options.len_only {
        cx.reply.count(pairs.len());
    } else if options.positions {
        let runs = pairs.chunk_by(|later, earlier| *later == earlier.map(|at| at + 1));
        let runs: Vec<_> = runs.filter(|run| run.len() >= options.min_run).collect();
        cx.reply.map(2);
        cx.reply.bulk("matches");
        cx.reply.array(runs.len());
        for run in runs {
            cx.reply.array(2 + usize::from(options.with_run_len));
            for last in run[0] {
                cx.reply.array(2);
                cx.reply.count(last + 1 - run.len());
                cx.reply.count(last);
            }
            if options.with_run_len {
                cx.reply.count(run.len());
            }
        }
        cx.reply.bulk("len");
        cx.reply.count(pairs.len());
    } else {
        cx.reply.bulk(pairs.iter().rev().map(|pair| left[pair[0]]).collect::<Vec<_>>());
    }
    Ok(())
}

/// The positions in each string of the subsequence's bytes, the last first. Of equally long ones it picks Redis's.
fn matched_positions(left: &[u8], right: &[u8]) -> Vec<[usize; 2]> {
    // Only the way back is remembered: whether dropping a byte of `left` does better than dropping one of `right`.
    let mut drop_left = vec![0u64; (left.len() * right.len()).div_ceil(64)];
    let mut lengths = vec![0u32; right.len()];
    for (i, left_byte) in left.iter().enumerate() {
        let (mut diagonal, mut beside) = (0, 0);
        for (j, (right_byte, length)) in right.iter().zip(&mut lengths).enumerate() {
            let (above, bit) = (*length, i * right.len() + j);
            drop_left[bit / 64] |= u64::from(above > beside) << (bit % 64);
            *length = if left_byte == right_byte { diagonal + 1 } else { above.max(beside) };
            (diagonal, beside) = (above, *length);
        }
    }
    let (mut pairs, mut i, mut j) = (Vec::new(), left.len(), right.len());
    while i > 0 && j > 0 {
        let bit = (i - 1) * right.len() + j - 1;
        if left[i - 1] == right[j - 1] {
            (i, j) = (i - 1, j - 1);
            pairs.push([i, j]);
        } else if drop_left[bit / 64] >> (bit % 64) & 1 == 1 {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    pairs
}
