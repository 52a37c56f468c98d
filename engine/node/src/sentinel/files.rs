//! Where a sentinel's directives come from, and where its state goes.

use std::{
    ffi::OsStr,
    io,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use redoubt_base::words;
use redoubt_sentinel::{Config as SentinelConfig, Line};

use super::Outcome;
use crate::{
    Host,
    acl::Acl,
    config::{Config, Startup, lines, rewrite},
};

const STATE_HEADER: &[u8] = b"# A sentinel's state. Redoubt rewrites this file.\n";

pub enum Store {
    ConfigFile(PathBuf),
    StateFile(PathBuf),
}

pub fn load(startup: &Startup, host: &mut dyn Host) -> Outcome<(SentinelConfig, Store)> {
    let configured: Vec<Line> = startup.sentinel.iter().map(|directive| directive.args.clone()).collect();
    let mut config = SentinelConfig::parse(&configured, startup.config.own_port())
        .map_err(|(index, cause)| startup.sentinel[index].error(cause))?;
    let Some(path) = config.state_file.as_ref().map(|path| startup.config.dir.join(OsStr::from_bytes(path))) else {
        let advice = "a sentinel needs a config file to save its state in, or 'sentinel state-file'";
        return Ok((config, Store::ConfigFile(startup.config.file.clone().ok_or(advice)?)));
    };
    let contents = match host.read_file(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
        read => read.map_err(|error| format!("cannot read {}: {error}", path.display()))?,
    };
    let numbered = lines::meaningful(&contents).map_err(|cause| format!("{}: {cause}", path.display()))?;
    let failure = |index: usize, cause: &str| format!("{}:{}: {cause}", path.display(), numbered[index].0);
    let parse = |(index, (_, text)): (usize, &(usize, Vec<u8>))| match words::split(text).as_deref() {
        Some([first, rest @ ..]) if first == b"sentinel" => Ok(rest.to_vec()),
        _ => Err(failure(index, "this is not a line of a sentinel's state")),
    };
    let state: Vec<Line> = numbered.iter().enumerate().map(parse).collect::<Outcome<_>>()?;
    config.restore(&configured, &state).map_err(|(index, cause)| failure(index, &cause))?;
    Ok((config, Store::StateFile(path)))
}

impl Store {
    pub fn path(&self) -> &Path {
        let (Self::ConfigFile(path) | Self::StateFile(path)) = self;
        path
    }

    pub fn save(&self, host: &mut dyn Host, config: &Config, acl: &Acl, state: &[Line]) -> Outcome {
        let text =
            |line: &Line| line.iter().fold(b"sentinel".to_vec(), |text, word| [text, rewrite::word(word)].join(&b' '));
        match self {
            Self::ConfigFile(path) => rewrite::rewrite_file(host, path, config, acl, state.iter().map(text).collect()),
            Self::StateFile(path) => {
                let lines = state.iter().flat_map(|line| text(line).into_iter().chain(*b"\n"));
                let contents: Vec<_> = STATE_HEADER.iter().copied().chain(lines).collect();
                host.replace_file(path, &contents).map_err(|error| error.to_string())
            }
        }
    }
}
