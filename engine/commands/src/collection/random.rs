//! SRANDMEMBER, HRANDFIELD and ZRANDMEMBER.

use redoubt_values::{DataType, Members};

use super::{Item, Shape, signed_count};
use crate::prelude::*;

/// A negative count alone decides how much is written, so it is the one reply that needs a limit of its own.
const TOO_LONG: Error = Error::fixed("ERR value is out of range, the reply would exceed proto-max-bulk-len");
/// The size of an empty string in a reply.
const MIN_ITEM_BYTES: usize = 6;

/// `with_values` is the option that adds values, if the command has one.
pub fn pick<'a, T>(cx: &'a mut Context, with_values: Option<&str>) -> Result
where
    T: DataType<Ref<'a>: Members<Item: Item> + Default>,
{
    let mut rng = cx.db.fork_rng();
    let (count, shape) = match (&cx.args[2..], with_values) {
        ([], _) => {
            let item = cx.db.get::<T>(cx.args[1])?.and_then(|members| members.random(&mut rng));
            cx.reply.bulk_or_null(item.as_ref().map(Item::name));
            return Ok(());
        }
        ([count], _) => (signed_count(count)?, Shape::Names),
        ([count, options @ ..], Some(word)) => match (signed_count(count)?, options) {
            (count, [option]) if option.is(word) && count.abs() <= i64::MAX / 2 => (count, Shape::of(true, cx.reply)),
            (_, [option]) if option.is(word) => return Err(Error::fixed("ERR value is out of range")),
            _ => return Err(Error::SYNTAX),
        },
        _ => return Err(Error::SYNTAX),
    };
    let (members, wanted) = (cx.db.get::<T>(cx.args[1])?.unwrap_or_default(), count.unsigned_abs() as usize);
    if count >= 0 || members.slot_count() == 0 {
        if wanted < members.slot_count() {
            room::ask(cx.room, wanted * room::ELEMENT_BYTES)?;
        }
        shape.write(cx.reply, wanted.min(members.slot_count()), members.sample(wanted, &mut rng));
        return Ok(());
    }
    let start = cx.reply.len();
    let is_cut_sooner = cx.reply.max_len.saturating_sub(start) < cx.settings.max_bulk_bytes;
    if wanted > cx.settings.max_bulk_bytes / MIN_ITEM_BYTES && !is_cut_sooner {
        return Err(TOO_LONG);
    }
    shape.open(cx.reply, wanted);
    for item in members.sample_with_repeats(wanted, &mut rng) {
        if cx.reply.len() - start > cx.settings.max_bulk_bytes {
            return Err(TOO_LONG);
        }
        shape.write_one(cx.reply, item);
        if cx.reply.is_full() {
            break;
        }
    }
    Ok(())
}
