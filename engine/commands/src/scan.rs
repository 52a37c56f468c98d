//! The arguments and the reply that SCAN, HSCAN, SSCAN and ZSCAN share.

use redoubt_base::{
    glob,
    number::{format_int, parse_u64},
};
use redoubt_resp::Reply;

use crate::prelude::*;

pub fn parse_cursor(arg: &[u8]) -> Result<u64> {
    let cursor = match arg {
        [] => Some(0),
        [b'-', digits @ ..] => parse_u64(digits).map(u64::wrapping_neg),
        [b'+', digits @ ..] | digits => parse_u64(digits),
    };
    cursor.ok_or(Error::fixed("ERR invalid cursor"))
}

pub struct Options<'a> {
    pub count: usize,
    pattern: Option<&'a [u8]>,
    pub type_name: Option<&'a [u8]>,
}

impl<'a> Options<'a> {
    /// Reads what follows the cursor.
    pub fn parse(args: &[&'a [u8]], takes_type: bool) -> Result<Self> {
        let mut options = Self { count: 10, pattern: None, type_name: None };
        for pair in args.chunks(2) {
            let &[name, value] = pair else { return Err(Error::SYNTAX) };
            match name.keyword().as_bytes() {
                b"count" => {
                    options.count =
                        usize::try_from(value.int()?).ok().filter(|count| *count > 0).ok_or(Error::SYNTAX)?
                }
                b"match" => options.pattern = Some(value),
                b"type" if takes_type => options.type_name = Some(value),
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }

    pub fn matches(&self, name: &[u8]) -> bool {
        self.pattern.is_none_or(|pattern| glob::selects(pattern, name))
    }
}

/// Starts the reply; the array of elements comes next.
pub fn write_cursor(reply: &mut Reply, cursor: u64) {
    reply.array(2);
    reply.bulk(&*format_int(cursor));
}
