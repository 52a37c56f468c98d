//! Redis 7's list of the files that make up an AOF.

use std::fmt::{self, Display};

use redoubt_base::{number::parse_u64, words};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    /// Within the manifest's folder.
    pub name: String,
    pub sequence: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Manifest {
    /// The data at some instant, as an RDB or as commands.
    pub base: Option<Part>,
    /// The writes since, in order.
    pub increments: Vec<Part>,
    /// Files that a rewrite has replaced, which may not have been deleted yet.
    pub history: Vec<Part>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {cause}")]
pub struct ManifestError {
    line: usize,
    cause: &'static str,
}

impl Manifest {
    pub fn parse(text: &[u8]) -> Result<Self, ManifestError> {
        let mut manifest = Self::default();
        let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
        for (line, content) in (1..).zip(text.split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii)) {
            if !matches!(content, [] | [b'#', ..]) {
                manifest.add(content).map_err(|cause| ManifestError { line, cause })?;
            }
        }
        if manifest.live_parts().next().is_none() {
            return Err(ManifestError { line: 1, cause: "the manifest lists no file" });
        }
        Ok(manifest)
    }

    fn add(&mut self, line: &[u8]) -> Result<(), &'static str> {
        let words = words::split(line).ok_or("unbalanced quotes")?;
        let (pairs, []) = words.as_chunks::<2>() else { return Err("expected `file NAME seq NUMBER type b|i|h`") };
        let value = |key: &[u8]| {
            pairs.iter().find(|[name, _]| name.eq_ignore_ascii_case(key)).map(|[_, value]| value.as_slice())
        };
        let name = value(b"file")
            .and_then(|name| str::from_utf8(name).ok())
            .ok_or("the file's name is missing or not UTF-8")?;
        if name.contains(['/', '\0']) || matches!(name, "" | "." | "..") {
            return Err("a file must be named without a path");
        }
        if self.live_parts().chain(&self.history).any(|part| part.name == name) {
            return Err("a file is listed twice");
        }
        let sequence = value(b"seq").and_then(parse_u64).filter(|sequence| *sequence <= i64::MAX as u64);
        let part = Part { name: name.into(), sequence: sequence.ok_or("the sequence number is missing or wrong")? };
        match value(b"type") {
            Some(b"b") if self.base.is_some() => return Err("there is a second base file"),
            Some(b"b") => self.base = Some(part),
            Some(b"i") if self.increments.last().is_some_and(|last| last.sequence >= part.sequence) => {
                return Err("the sequence numbers do not rise");
            }
            Some(b"i") => self.increments.push(part),
            Some(b"h") => self.history.push(part),
            _ => return Err("the type must be b, i or h"),
        }
        Ok(())
    }

    /// The files to load, in order.
    pub fn live_parts(&self) -> impl Iterator<Item = &Part> {
        self.base.iter().chain(&self.increments)
    }
}

impl Display for Manifest {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        for (kind, parts) in [('b', self.base.as_slice()), ('h', &self.history), ('i', &self.increments)] {
            for Part { name, sequence } in parts {
                let is_plain = name.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"'\\".contains(&byte));
                let name = if is_plain { name.clone() } else { words::quote(name.as_bytes()) };
                writeln!(out, "file {name} seq {sequence} type {kind}")?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_back_what_it_writes() {
        let text =
            "file \"a b.2.base.rdb\" seq 2 type b\nfile a.1.incr.aof seq 1 type h\nfile a.2.incr.aof seq 2 type i\n";
        assert_eq!(Manifest::parse(text.as_bytes()).unwrap().to_string(), text);
    }

    #[test]
    fn ignores_the_fields_of_later_releases() {
        let manifest = Manifest::parse(b"# note\r\nfile a seq 1 type i startoffset 0\r\n").unwrap();
        assert_eq!(manifest.increments, [Part { name: "a".into(), sequence: 1 }]);
    }

    #[test]
    fn names_the_line_at_fault() {
        for (text, error) in [
            ("", "line 1: the manifest lists no file"),
            ("file ../a seq 1 type b", "line 1: a file must be named without a path"),
            ("file a seq 1 type b\nfile b seq 2 type b", "line 2: there is a second base file"),
            ("file a seq 1 type b\nfile a seq 1 type h", "line 2: a file is listed twice"),
            ("file a seq 2 type i\nfile b seq 1 type i", "line 2: the sequence numbers do not rise"),
            ("file a seq x type i", "line 1: the sequence number is missing or wrong"),
        ] {
            assert_eq!(Manifest::parse(text.as_bytes()).unwrap_err().to_string(), error);
        }
    }
}
