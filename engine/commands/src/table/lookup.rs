//! Which argument names the field or member that a command looks for.

use redoubt_base::number::parse_f64_saturating;
use redoubt_values::Target;

#[derive(Clone, Copy)]
pub enum Lookup {
    /// The argument after the key.
    Name,
    /// The member at this position, and then its place in a sorted set's order.
    Rank(usize),
    /// ZADD's first member, which is to move to the score before it.
    Placement,
}

impl Lookup {
    /// `arg` gives the argument at a position. The arguments may be wrong in any way.
    #[inline]
    pub fn target<'a>(self, arg: impl Fn(usize) -> Option<&'a [u8]>) -> Option<Target<'a>> {
        /// The first score follows the key and up to four options.
        const SCORE_POSITIONS: std::ops::Range<usize> = 2..7;
        let (position, needs_rank, new_score) = match self {
            Self::Name => (2, false, None),
            Self::Rank(position) => (position, true, None),
            Self::Placement => SCORE_POSITIONS
                .into_iter()
                .find_map(|at| Some((at + 1, true, Some(parse_f64_saturating(arg(at)?)?))))?,
        };
        Some(Target { name: arg(position)?, needs_rank, new_score })
    }
}
