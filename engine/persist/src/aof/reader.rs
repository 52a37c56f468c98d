//! Reads an AOF a unit at a time: one command, or all the commands of a transaction.

use std::{
    io::{self, BufRead, Read},
    ops::Range,
    sync::Arc,
};

use redoubt_base::number::parse_u64;

/// The longest line that declares a count or a length, and the longest annotation, in bytes.
const MAX_HEADER_BYTES: u64 = 32;
const MAX_ANNOTATION_BYTES: u64 = 1024;
/// How many of the last places where a command could start are tried, in a value that the file ends inside.
const SWALLOWED_CANDIDATES: usize = 16;
/// An argument of this length has an allocation of its own, and no more room than this is kept from one unit to the next.
const LONG_BYTES: usize = 256 * 1024;

enum Arg {
    /// A range of [`Reader::bytes`].
    Short(Range<usize>),
    Long(Arc<Vec<u8>>),
}

#[derive(Debug, thiserror::Error)]
pub enum Fault {
    /// The file ends inside a unit, or in zeros, as it can after a crash. All before `whole_bytes` is good.
    #[error("it ends in the middle of a command or transaction that starts at offset {whole_bytes}")]
    Torn { whole_bytes: u64 },
    #[error("it is damaged at offset {offset}: {cause}")]
    Damaged { offset: u64, whole_bytes: u64, cause: &'static str },
    #[error(transparent)]
    Io(#[from] io::Error),
}

pub struct Reader<R> {
    input: R,
    offset: u64,
    /// Where the unit being read starts.
    unit_offset: u64,
    bytes: Vec<u8>,
    args: Vec<Arg>,
    /// Each command's offset in the file, and its range of `args`.
    commands: Vec<(u64, Range<usize>)>,
    /// Ranges of `bytes`.
    annotations: Vec<Range<usize>>,
    /// It is looking at the inside of a value, and so must not look inside that in turn.
    is_probe: bool,
}

impl<R: BufRead> Reader<R> {
    /// `offset` is how much of the file came before `input`.
    pub fn new(input: R, offset: u64) -> Self {
        Self {
            input,
            offset,
            unit_offset: offset,
            bytes: Vec::new(),
            args: Vec::new(),
            commands: Vec::new(),
            annotations: Vec::new(),
            is_probe: false,
        }
    }

    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// Reads the next unit whole, and says whether there was one.
    pub fn advance(&mut self) -> Result<bool, Fault> {
        self.bytes.clear();
        self.bytes.shrink_to(2 * LONG_BYTES);
        self.args.clear();
        self.args.shrink_to(LONG_BYTES / size_of::<Arg>());
        self.commands.clear();
        self.annotations.clear();
        self.unit_offset = self.offset;
        let mut in_transaction = false;
        while let Some((offset, args)) = self.read_command()? {
            let name = self.bytes_of(&self.args[args.start]);
            match (name.eq_ignore_ascii_case(b"multi"), name.eq_ignore_ascii_case(b"exec"), in_transaction) {
                (true, _, false) => in_transaction = true,
                (true, _, true) => return Err(self.damaged(offset, "MULTI inside a transaction")),
                (_, true, true) => return Ok(true),
                (_, true, false) => return Err(self.damaged(offset, "EXEC without MULTI")),
                _ => {
                    self.commands.push((offset, args));
                    if !in_transaction {
                        return Ok(true);
                    }
                }
            }
        }
        if in_transaction { Err(self.torn()) } else { Ok(false) }
    }

    /// The unit's commands, without MULTI and EXEC: each one's offset, and its arguments, of which there is at least one.
    pub fn commands(&self) -> impl Iterator<Item = (u64, impl Iterator<Item = &[u8]>)> {
        self.commands
            .iter()
            .map(|(offset, args)| (*offset, self.args[args.clone()].iter().map(|arg| self.bytes_of(arg))))
    }

    /// Those arguments of the unit's command with this index that have allocations of their own, for the keyspace to keep.
    pub fn long_args(&self, command: usize) -> Vec<Arc<Vec<u8>>> {
        let args = self.args[self.commands[command].1.clone()].iter();
        args.filter_map(|arg| if let Arg::Long(bytes) = arg { Some(bytes.clone()) } else { None }).collect()
    }

    fn bytes_of<'a>(&'a self, arg: &'a Arg) -> &'a [u8] {
        match arg {
            Arg::Short(range) => &self.bytes[range.clone()],
            Arg::Long(bytes) => bytes,
        }
    }

    /// The lines starting with `#` that the last [`Reader::advance`] passed over, whatever it returned.
    pub fn annotations(&self) -> impl Iterator<Item = &[u8]> {
        self.annotations.iter().map(|line| &self.bytes[line.clone()])
    }

    fn read_command(&mut self) -> Result<Option<(u64, Range<usize>)>, Fault> {
        loop {
            match self.input.fill_buf()?.first() {
                None => return Ok(None),
                Some(b'#') => {
                    let line = self.read_line(MAX_ANNOTATION_BYTES)?;
                    self.annotations.push(line);
                }
                Some(_) => break,
            }
        }
        let (offset, first) = (self.offset, self.args.len());
        let count = self.read_header(b'*')?;
        if count == 0 {
            return Err(self.damaged(offset, "a command has no name"));
        }
        for _ in 0..count {
            self.read_argument()?;
        }
        Ok(Some((offset, first..self.args.len())))
    }

    fn read_argument(&mut self) -> Result<(), Fault> {
        let (header_offset, length) = (self.offset, self.read_header(b'$')?.saturating_add(2));
        if length < LONG_BYTES as u64 {
            let range = self.read_string(header_offset, length)?;
            self.args.push(Arg::Short(range));
            return Ok(());
        }
        let earlier = std::mem::take(&mut self.bytes);
        let range = self.read_string(header_offset, length);
        let mut long = std::mem::replace(&mut self.bytes, earlier);
        long.truncate(range?.end);
        long.shrink_to_fit();
        self.args.push(Arg::Long(long.into()));
        Ok(())
    }

    /// `length` includes the end of its line.
    fn read_string(&mut self, header_offset: u64, length: u64) -> Result<Range<usize>, Fault> {
        let start = self.bytes.len();
        let count = match self.input.fill_buf()?.get(..length as usize) {
            Some(buffered) => {
                self.bytes.extend_from_slice(buffered);
                self.input.consume(length as usize);
                length
            }
            None => self.input.by_ref().take(length).read_to_end(&mut self.bytes)? as u64,
        };
        self.offset += count;
        if count < length {
            let is_overlong = !self.is_probe && ends_in_a_command(&self.bytes[start..]);
            return Err(if is_overlong {
                self.damaged(header_offset, "a length runs over the commands after it")
            } else {
                self.torn()
            });
        }
        if !self.bytes.ends_with(b"\r\n") {
            return Err(self.torn_or_damaged(header_offset, "an argument does not end where its length says"));
        }
        Ok(start..self.bytes.len() - 2)
    }

    fn read_header(&mut self, kind: u8) -> Result<u64, Fault> {
        let offset = self.offset;
        let cause = if kind == b'*' { "expected the start of a command" } else { "expected the length of an argument" };
        if self.input.fill_buf()?.first().is_some_and(|first| ![kind, 0].contains(first)) {
            return Err(self.damaged(offset, cause));
        }
        let line = self.read_line(MAX_HEADER_BYTES)?;
        let number = self.bytes[line].strip_prefix(&[kind]).and_then(|rest| parse_u64(rest.strip_suffix(b"\r\n")?));
        number.ok_or_else(|| self.damaged(offset, cause))
    }

    fn read_line(&mut self, max_bytes: u64) -> Result<Range<usize>, Fault> {
        let (offset, start) = (self.offset, self.bytes.len());
        let count = self.input.by_ref().take(max_bytes).read_until(b'\n', &mut self.bytes)? as u64;
        self.offset += count;
        match self.bytes[start..].last() {
            Some(b'\n') => Ok(start..self.bytes.len()),
            _ if count < max_bytes => Err(self.torn()),
            _ => Err(self.torn_or_damaged(offset, "a line does not end")),
        }
    }

    fn torn(&self) -> Fault {
        Fault::Torn { whole_bytes: self.unit_offset }
    }

    fn damaged(&self, offset: u64, cause: &'static str) -> Fault {
        Fault::Damaged { offset, whole_bytes: self.unit_offset, cause }
    }

    /// After a power cut a file system may have recorded a file's new size but not its last blocks, which read as zeros.
    fn torn_or_damaged(&mut self, offset: u64, cause: &'static str) -> Fault {
        let only_zeros = self.bytes.ends_with(&[0]) && self.input.by_ref().bytes().all(|byte| matches!(byte, Ok(0)));
        if only_zeros { self.torn() } else { self.damaged(offset, cause) }
    }
}

/// A damaged length can make the rest of the file look like one unfinished value. A real one seldom stops exactly
/// at the end of something that reads as a command.
fn ends_in_a_command(value: &[u8]) -> bool {
    memchr::memmem::rfind_iter(value, b"\r\n*").take(SWALLOWED_CANDIDATES).any(|at| {
        let mut probe = Reader { is_probe: true, ..Reader::new(&value[at + 2..], 0) };
        matches!(probe.read_command(), Ok(Some(_))) && probe.input.is_empty()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const SET: &str = "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$2\r\n\r\n\r\n";
    const MULTI: &str = "*1\r\n$5\r\nMULTI\r\n";
    const EXEC: &str = "*1\r\n$4\r\nexec\r\n";

    /// The size of each unit, and how the reading ended.
    fn read(file: &[u8]) -> (Vec<usize>, Option<String>) {
        let (mut reader, mut units) = (Reader::new(io::BufReader::with_capacity(7, file), 0), Vec::new());
        loop {
            match reader.advance() {
                Ok(true) => units.push(reader.commands().count()),
                end => return (units, end.err().map(|fault| fault.to_string())),
            }
        }
    }

    #[test]
    fn a_file_cut_anywhere_gives_its_whole_units_even_when_zeros_follow() {
        let file = [SET, "#TS:1\r\n", MULTI, SET, SET, EXEC].concat();
        assert_eq!(read(file.as_bytes()), (vec![1, 2], None));
        for (cut, zeros) in (SET.len() + 8..file.len()).flat_map(|cut| [(cut, 0), (cut, 3), (cut, 5000)]) {
            let torn = Fault::Torn { whole_bytes: SET.len() as u64 }.to_string();
            assert_eq!(
                read(&[&file.as_bytes()[..cut], &vec![0; zeros]].concat()),
                (vec![1], Some(torn)),
                "{cut} {zeros}"
            );
        }
    }

    #[test]
    fn damage_is_not_mistaken_for_a_torn_end() {
        for (middle, error) in [
            ("junk", "offset 28: expected the start of a command"),
            ("*1\r\n$2\r\nabc\r\n", "offset 32: an argument does not end where its length says"),
            ("*1\r\n$9000\r\nabc\r\n", "offset 32: a length runs over the commands after it"),
            ("*2\r\n$1\r\na\r\n", "offset 39: expected the length of an argument"),
            (&"\0".repeat(100), "offset 28: a line does not end"),
            (EXEC, "offset 28: EXEC without MULTI"),
        ] {
            assert_eq!(
                read([SET, middle, SET].concat().as_bytes()),
                (vec![1], Some(format!("it is damaged at {error}")))
            );
        }
    }
}
