//! The dense encoding: six bits a register, lowest bits first, so that three bytes hold four registers.

use super::registers::{REGISTERS, Registers};

pub const BYTES: usize = REGISTERS / 4 * 3;

fn unpacked([low, middle, high]: [u8; 3]) -> [u8; 4] {
    let bits = u32::from_le_bytes([low, middle, high, 0]);
    (bits & 0x3f | bits << 2 & 0x3f00 | bits << 4 & 0x3f_0000 | bits << 6 & 0x3f00_0000).to_le_bytes()
}

fn packed(values: [u8; 4]) -> [u8; 3] {
    let [low, middle, high, _] = values.iter().rfold(0, |bits, value| bits << 6 | u32::from(*value)).to_le_bytes();
    [low, middle, high]
}

/// Says whether the register was below `value`.
pub fn raise(body: &mut [u8], index: usize, value: u8) -> bool {
    let group = &mut body.as_chunks_mut().0[index / 4];
    let mut values = unpacked(*group);
    let is_higher = value > values[index % 4];
    if is_higher {
        values[index % 4] = value;
        *group = packed(values);
    }
    is_higher
}

/// Raises each of `registers` to its value in `body`.
pub fn merge_into(body: &[u8], registers: &mut Registers) {
    const BLOCK_REGISTERS: usize = 256;
    // Unpacking a block first leaves a plain loop of maxima, which becomes vector instructions.
    for (target, source) in registers.chunks_mut(BLOCK_REGISTERS).zip(body.as_chunks::<{ BLOCK_REGISTERS / 4 * 3 }>().0)
    {
        let groups = source.as_chunks().0;
        let values: [_; BLOCK_REGISTERS / 4] = std::array::from_fn(|at| unpacked(groups[at]));
        target.iter_mut().zip(values.as_flattened()).for_each(|(register, value)| *register = (*register).max(*value));
    }
}

pub fn encode(registers: &Registers, body: &mut [u8]) {
    body.as_chunks_mut().0.iter_mut().zip(registers.as_chunks().0).for_each(|(group, values)| *group = packed(*values));
}
