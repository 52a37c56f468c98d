//! Editing the middle of a byte vector.

use std::ops::Range;

#[inline]
pub fn total_len(parts: &[&[u8]]) -> usize {
    parts.iter().map(|part| part.len()).sum()
}

/// Writes `parts` one after another at the start of `target`.
#[inline]
pub fn write_parts(mut target: &mut [u8], parts: &[&[u8]]) {
    for part in parts {
        target.split_off_mut(..part.len()).expect("the target has room").copy_from_slice(part);
    }
}

/// Replaces `range` with `parts`. What follows moves once, and only if the length changes.
#[inline]
pub fn splice(bytes: &mut Vec<u8>, range: Range<usize>, parts: &[&[u8]]) {
    let (old_len, added) = (bytes.len(), total_len(parts));
    if added != range.len() {
        let new_len = old_len - range.len() + added;
        bytes.resize(new_len.max(old_len), 0);
        bytes.copy_within(range.end..old_len, range.start + added);
        bytes.truncate(new_len);
    }
    write_parts(&mut bytes[range.start..], parts);
}
