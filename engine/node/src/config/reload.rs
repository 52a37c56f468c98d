//! MEMBER RELOAD: applying what has changed in the config file since it was last read.
//!
//! The operator changes a pod's files and then asks for this, so what runs is also what a restart would bring back.

use sha2::{Digest, Sha256};

use super::{Access, Startup, commands::change, others::Known};
use crate::{acl::Acl, prelude::*};

/// The first 64 bits of a file's SHA-256, in hexadecimal.
pub fn digest(contents: &[u8]) -> String {
    Sha256::digest(contents)[..8].iter().map(|byte| format!("{byte:02x}")).collect()
}

pub fn reload(node: &mut Node, call: &mut Call) -> Result {
    let failure = |cause: String| Error::new(format!("ERR {cause}"));
    let new = read_again(&node.startup, call.host).map_err(failure)?;
    if let Some(absent) = call.args[2..].iter().find(|given| !new.digests.iter().any(|digest| given.is(digest))) {
        return Err(Error::quoting("STALE no file has the digest ", absent, ""));
    }
    let (old, old_acl) = (&node.startup, Acl::at_startup(&node.startup, call.host).map_err(failure)?);
    let new_acl = Acl::at_startup(&new, call.host).map_err(failure)?;
    let changed = Known::all().filter(|known| known.get(&old.config) != known.get(&new.config));
    let changed: Vec<_> = changed.map(|known| (known, known.get(&new.config))).collect();
    let renames = |startup: &Startup| startup.renames.iter().map(|line| line.args.clone()).collect::<Vec<_>>();
    let fixed = changed.iter().find(|(known, _)| matches!(known.access(), Access::AtStart | Access::Protected));
    let fixed = fixed.map(|(known, _)| known.name()).or((renames(old) != renames(&new)).then_some("rename-command"));
    if let Some(name) = fixed {
        return Err(Error::new(format!("ERR {name} changes only at a start")));
    }

    let changes: Vec<_> = changed.iter().map(|(known, value)| (*known, known.name().as_bytes(), &value[..])).collect();
    change(node, call, &changes, true)?;
    crate::acl::follow_file(node, &old_acl, &new_acl);
    tracing::info!("Read the config file again");
    *node.startup = new;
    call.ok()
}

fn read_again(old: &Startup, host: &mut dyn Host) -> std::result::Result<Startup, String> {
    let path = old.config.file.as_ref().ok_or("The server is running without a config file")?;
    let contents = host.read_file(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    let mut new = if old.config.is_sentinel { Startup::for_sentinel() } else { Startup::default() };
    let read_files = &mut |path: &std::path::Path| host.read_matching(path);
    new.read(&path.display().to_string(), &contents, read_files)?;
    old.flags.iter().try_for_each(|flag| new.apply_flag(flag.clone(), read_files))?;
    (new.config.file, new.config.dir) = (old.config.file.clone(), old.config.dir.clone());
    Ok(new)
}
