//! Reading the config file and the command line.

use std::{
    collections::BTreeSet,
    ffi::OsStr,
    fmt::Display,
    io,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use redoubt_base::words;

use super::{Access, Config, known::Known, lines, typos};

const MAX_INCLUDE_DEPTH: usize = 16;
const SENTINEL_PORT: u16 = 26379;

/// Gives the files that a path names, which are several or none if it has wildcards, each with its contents.
pub type ReadFiles<'a> = &'a mut dyn FnMut(&Path) -> io::Result<Vec<(PathBuf, Vec<u8>)>>;

/// One line of a file, or one flag with its values.
#[derive(Clone)]
pub struct Directive {
    /// Such as `redis.conf:12`.
    pub place: String,
    /// In lower case.
    pub name: String,
    pub args: Vec<Vec<u8>>,
}

impl Directive {
    pub fn new(place: String, mut words: Vec<Vec<u8>>) -> Self {
        let name =
            if words.is_empty() { String::new() } else { String::from_utf8_lossy(&words.remove(0)).to_lowercase() };
        Self { place, name, args: words }
    }

    /// The file, or else the command line or standard input.
    pub(crate) fn source(&self) -> &str {
        self.place.rsplit_once(':').map_or(&self.place, |(source, _)| source)
    }

    /// It leaves the values out, since they may be secret.
    pub fn error(&self, cause: impl Display) -> String {
        let words = [self.name.as_bytes()].into_iter().chain(self.args.iter().map(Vec::as_slice));
        format!("{}{}", self.remark(cause), typos::hint(words))
    }

    fn remark(&self, text: impl Display) -> String {
        format!("{}: {}: {text}", self.place, self.name.escape_debug())
    }

    pub fn may_hold_password(&self) -> bool {
        let is_secret = Known::find(self.name.as_bytes()).is_some_and(|known| known.access() == Access::Secret);
        let is_sentinels = self.args.first().is_some_and(|word| word.to_ascii_lowercase().ends_with(b"-pass"));
        is_secret || self.name == "user" || (self.name == "sentinel" && is_sentinels)
    }

    /// Fails if a comment follows the values.
    pub(crate) fn check_for_comment(&self) -> Result<(), String> {
        if typos::has_comment(&self.args) { Err(self.remark(typos::TRAILING_COMMENT)) } else { Ok(()) }
    }

    /// Redis takes curly quotes as part of a password or a name, which is seldom what was meant.
    pub(crate) fn warning(&self) -> Option<String> {
        self.args.iter().any(|arg| typos::opens_with_curly_quote(arg)).then(|| self.remark(typos::CURLY_QUOTES))
    }
}

/// All that a node starts from.
#[derive(Clone, Default)]
pub struct Startup {
    pub config: Config,
    /// Fewer than `maxclients`, if the system has no room for as many.
    pub room_for_clients: Option<usize>,
    /// The working directory that relative paths were read from, before the change to `dir`.
    pub started_in: PathBuf,
    /// `dir` as it was written.
    pub(super) given_dir: PathBuf,
    /// What standard input held.
    pub(super) input: Option<Vec<u8>>,
    pub(crate) users: Vec<Directive>,
    pub(crate) passwords: Vec<Directive>,
    pub(crate) renames: Vec<Directive>,
    pub(crate) sentinel: Vec<Directive>,
    pub(super) flags: Vec<Directive>,
    /// Of each file that was read.
    pub(super) digests: Vec<String>,
    /// The names of the settings that were given.
    pub(super) given: BTreeSet<&'static str>,
    /// The settings that were given and do nothing here.
    pub without_effect: BTreeSet<&'static str>,
    /// The arguments of the program that may hold a password.
    pub secret_arguments: Vec<Vec<u8>>,
    /// About lines that were applied, and look like slips.
    pub warnings: Vec<String>,
    /// The first `save` replaces the default rules, and later ones add to it.
    has_save_rules: bool,
    depth: usize,
}

impl Startup {
    pub fn for_sentinel() -> Self {
        let mut startup = Self::default();
        (startup.config.is_sentinel, startup.config.port) = (true, SENTINEL_PORT);
        startup
    }

    /// Applies the lines of a file. An error names the line.
    pub fn read(&mut self, name: &str, contents: &[u8], read_files: ReadFiles) -> Result<(), String> {
        self.digests.push(super::reload::digest(contents));
        for (number, line) in lines::of_config(contents).map_err(|cause| format!("{name}: {cause}"))? {
            let place = format!("{name}:{number}");
            let hint = || typos::hint(line.split(u8::is_ascii_whitespace));
            let words = words::split(&line).ok_or_else(|| format!("{place}: unbalanced quotes{}", hint()))?;
            let directive = Directive::new(place, words);
            directive.check_for_comment()?;
            self.apply(directive, read_files)?;
        }
        Ok(())
    }

    pub fn read_input(&mut self, contents: Vec<u8>, read_files: ReadFiles) -> Result<(), String> {
        self.read("standard input", &contents, read_files)?;
        self.input = Some(contents);
        Ok(())
    }

    pub fn apply_flag(&mut self, directive: Directive, read_files: ReadFiles) -> Result<(), String> {
        self.flags.push(directive.clone());
        self.apply(directive, read_files)
    }

    fn apply(&mut self, directive: Directive, read_files: ReadFiles) -> Result<(), String> {
        self.warnings.extend(directive.warning());
        match (directive.name.as_str(), directive.args.as_slice()) {
            ("user", _) => self.users.push(directive),
            ("user-passwords", _) => self.passwords.push(directive),
            ("rename-command", _) => self.renames.push(directive),
            ("sentinel", _) => self.sentinel.push(directive),
            ("include", [path]) => self.include(&directive, Path::new(OsStr::from_bytes(path)), read_files)?,
            ("include", _) => return Err(directive.error("it takes one path")),
            _ => self.set(&directive)?,
        }
        Ok(())
    }

    fn include(&mut self, directive: &Directive, path: &Path, read_files: ReadFiles) -> Result<(), String> {
        if self.depth == MAX_INCLUDE_DEPTH {
            return Err(directive.error(format!("files include one another over {MAX_INCLUDE_DEPTH} deep")));
        }
        // As in Redis, a relative path starts from the latest `dir`.
        let files = read_files(&self.config.dir.join(path));
        self.depth += 1;
        for (path, contents) in
            files.map_err(|error| directive.error(format!("cannot read {}: {error}", path.display())))?
        {
            self.read(&path.display().to_string(), &contents, read_files)?;
        }
        self.depth -= 1;
        Ok(())
    }

    fn set(&mut self, directive: &Directive) -> Result<(), String> {
        let known = Known::find(directive.name.as_bytes()).ok_or_else(|| directive.error(unknown(&directive.name)))?;
        let mut value = match directive.args.as_slice() {
            [value] => value.clone(),
            [_, rest @ ..] if rest.iter().any(|word| word.starts_with(b"#")) => {
                return Err(directive.remark(typos::TRAILING_COMMENT));
            }
            values @ [_, _, ..] if known.is_list() => values.join(&b' '),
            [] => return Err(directive.error("it needs a value")),
            _ => return Err(directive.error(format!("it takes one value{}", known.advice()))),
        };
        if known.name() == "save" && std::mem::replace(&mut self.has_save_rules, true) && !value.is_empty() {
            value = [known.get(&self.config), value].join(&b' ').trim_ascii_start().into();
        }
        known.set(&mut self.config, &value).map_err(|cause| match known.access() {
            Access::Secret => directive.error(cause),
            _ => directive.error(format!("'{}': {cause}{}", value.escape_ascii(), known.advice())),
        })?;
        if known.name() == "dir" {
            self.given_dir = self.config.dir.clone();
        }
        self.given.insert(known.name());
        self.without_effect.extend(known.is_without_effect().then(|| known.name()));
        Ok(())
    }
}

/// Suggests the setting that a misspelt name is nearest to.
fn unknown(name: &str) -> String {
    const MAX_EDITS: usize = 2;
    let name: String = name.trim_end_matches([':', '=']).chars().take(64).collect();
    let nearest = Known::all()
        .map(|known| (strsim::damerau_levenshtein(&name.replace('_', "-"), known.name()), known.name()))
        .min();
    match nearest.filter(|(edits, _)| *edits <= MAX_EDITS) {
        Some((_, suggestion)) => format!("unknown setting; did you mean '{suggestion}'?"),
        None => "unknown setting".into(),
    }
}
