//! Every bound on what a script may use. `docs/scripting.md` lists them for users.

use std::time::Duration;

/// The highest memory limit, in bytes. Below it no table can reach the 2^26 hash slots at which Lua raises.
pub const MAX_MEMORY_LIMIT: usize = 2 << 30;

/// The lowest memory limit, in bytes: an idle interpreter with ample room to run.
pub const MIN_MEMORY_LIMIT: usize = 1 << 20;

/// Scripts that only `EVAL` has sent. Past this many, or a quarter of the memory limit, the least recently used goes.
pub const MAX_EVICTABLE_SCRIPTS: usize = 500;

/// The bytes of a chunk's, function's or variable's name that an error message quotes.
pub const MAX_QUOTED_BYTES: usize = 4096;

/// How long the top level of a function library may run.
pub const LOAD_TIMEOUT: Duration = Duration::from_millis(500);

/// Levels of tables in a reply, in JSON and in decoded MessagePack. Each level is a native stack frame.
pub const MAX_NESTING: usize = 1000;

/// Repetitions and parentheses in one pattern. Lua's matcher recurses once for each, with no check of its own.
pub const MAX_PATTERN_BRANCHES: usize = 2000;

/// `=` signs in a long bracket. Lua's lexer counts them in an `int` that it lets overflow.
pub const MAX_BRACKET_LEVEL: usize = 1 << 16;

/// Functions in one library. Each registration is compared with the earlier ones.
pub const MAX_FUNCTIONS_PER_LIBRARY: usize = 10_000;
