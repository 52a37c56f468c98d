//! MEMBER RELOAD: applying what has changed in the config file since it was last read.
//!
//! The operator changes a pod's files and then asks for this, so what runs is also what a restart would bring back.

use redoubt_base::words::hex;
use sha2::{Digest, Sha256};

use super::{Access, Startup, commands::change, known::Known};
use crate::{acl::Acl, prelude::*};

/// The first 64 bits of a file's SHA-256, in hexadecimal.
pub fn digest(contents: &[u8]) -> String {
    hex(&Sha256::digest(contents)[..8])
}

fn failure(cause: String) -> Error {
    Error::new(format!("ERR {cause}"))
}

pub fn reload(node: &mut Node, call: &mut Call) -> Result {
    let (old, new) = (&node.startup, node.startup.reread(call.host, &call.args[2..])?);
    let old_acl = Acl::at_startup(old, call.host).map_err(failure)?;
    let new_acl = Acl::at_startup(&new, call.host).map_err(failure)?;
    let has_new_requirepass = old.config.requirepass != new.config.requirepass;
    let changed: Vec<_> = differences(old, &new).map(|known| (known, known.get(&new.config))).collect();
    let changes: Vec<_> = changed.iter().map(|(known, value)| (*known, known.name().as_bytes(), &value[..])).collect();
    change(node, call, &changes, true)?;
    changed.iter().for_each(|(known, _)| node.overrides.forget(*known));
    crate::acl::follow_file(node, &old_acl, &new_acl, has_new_requirepass);
    tracing::info!("Read the config file again");
    *node.startup = new;
    call.ok()
}

fn differences(old: &Startup, new: &Startup) -> impl Iterator<Item = Known> {
    Known::all().filter(|known| known.get(&old.config) != known.get(&new.config))
}

impl Startup {
    /// What the files say now. It fails until they have all the `digests`, and if only a start could apply them.
    pub fn reread(&self, host: &mut dyn Host, digests: &[&[u8]]) -> Result<Self> {
        let new = read_again(self, host).map_err(failure)?;
        if let Some(absent) = digests.iter().find(|given| !new.digests.iter().any(|digest| given.is(digest))) {
            return Err(Error::quoting("STALE no file has the digest ", absent, ""));
        }
        let renames = |startup: &Self| startup.renames.iter().map(|line| line.args.clone()).collect::<Vec<_>>();
        let fixed = differences(self, &new).find(|known| matches!(known.access(), Access::AtStart | Access::Protected));
        match fixed.map(Known::name).or((renames(self) != renames(&new)).then_some("rename-command")) {
            Some(name) => Err(Error::new(format!("ERR {name} changes only at a start"))),
            None => Ok(new),
        }
    }
}

fn read_again(old: &Startup, host: &mut dyn Host) -> std::result::Result<Startup, String> {
    let path = old.config.file.as_ref().ok_or("The server is running without a config file")?;
    let contents = host.read_file(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    let mut new = if old.config.is_sentinel { Startup::for_sentinel() } else { Startup::default() };
    let read_files = &mut |path: &std::path::Path| host.read_matching(&old.started_in.join(path));
    new.read(&path.display().to_string(), &contents, read_files)?;
    old.input.iter().try_for_each(|input| new.read_input(input.clone(), read_files))?;
    old.flags.iter().try_for_each(|flag| new.apply_flag(flag.clone(), read_files))?;
    (new.config.file, new.started_in) = (old.config.file.clone(), old.started_in.clone());
    // The start made `dir` absolute, and followed its links.
    new.config.dir =
        if new.given_dir == old.given_dir { old.config.dir.clone() } else { old.started_in.join(&new.given_dir) };
    Ok(new)
}
