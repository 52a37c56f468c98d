//! What modules write. Each field says what it is, so a record can be passed over without its module.

use std::io::BufRead;

use super::Input;
use crate::rdb::{
    codes::module_field,
    error::{Cause, Result},
};

/// Passes over a record that a module keeps apart from any key, and returns the module's name.
pub fn skip_aux(input: &mut Input<impl BufRead>) -> Result<String> {
    const DAMAGED: Cause = Cause::Damaged("a module's record is damaged");
    let name = module_name(input.length()?);
    if input.length()? != module_field::UNSIGNED {
        return Err(DAMAGED);
    }
    let _is_before_or_after_keys = input.length()?;
    let mut scratch = Vec::new();
    loop {
        match input.length()? {
            module_field::END => return Ok(name),
            module_field::SIGNED | module_field::UNSIGNED => input.length().map(drop)?,
            module_field::FLOAT => input.array::<4>().map(drop)?,
            module_field::DOUBLE => input.array::<8>().map(drop)?,
            module_field::STRING => input.string(&mut scratch)?,
            _ => return Err(DAMAGED),
        }
    }
}

/// A module type's id is nine characters of six bits each, and then ten bits of version.
pub fn module_name(id: u64) -> String {
    let alphabet: Vec<_> = ('A'..='Z').chain('a'..='z').chain('0'..='9').chain(['-', '_']).collect();
    (0..9).map(|index| alphabet[(id >> (58 - 6 * index)) as usize % 64]).collect()
}
