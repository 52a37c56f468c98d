//! Reading and replacing small files.

use std::{
    fs::{self, File},
    io::{self, Read, Write},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

/// The largest config or ACL file.
pub const MAX_SETTINGS_BYTES: u64 = 64 << 20;

pub fn read_settings(path: &Path) -> io::Result<Vec<u8>> {
    let mut contents = Vec::new();
    if File::open(path)?.take(MAX_SETTINGS_BYTES + 1).read_to_end(&mut contents)? as u64 > MAX_SETTINGS_BYTES {
        return Err(io::Error::other(format!("it is larger than {} MiB", MAX_SETTINGS_BYTES >> 20)));
    }
    Ok(contents)
}

/// The file at `path`, or if that has wildcards all that match, in the order of their names.
pub fn read_matching(path: &Path) -> io::Result<Vec<(PathBuf, Vec<u8>)>> {
    let paths: Vec<PathBuf> = match path.to_str().filter(|text| text.contains(['*', '?', '[']) && !path.exists()) {
        Some(pattern) => {
            glob::glob(pattern).map_err(io::Error::other)?.collect::<Result<_, _>>().map_err(io::Error::other)?
        }
        None => vec![path.components().collect()],
    };
    paths.into_iter().map(|path| read_settings(&path).map(|contents| (path, contents))).collect()
}

/// Makes a change to the name of `path` survive a crash.
pub fn sync_folder_of(path: &Path) -> io::Result<()> {
    path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())
}

/// Leaves the old contents or the new after a crash, and keeps the file's permissions and any link to it.
pub fn replace(path: &Path, contents: &[u8]) -> io::Result<()> {
    let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
    let temporary = path.with_added_extension("tmp");
    let write = || {
        let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&temporary)?;
        if let Ok(old) = fs::metadata(&path) {
            file.set_permissions(old.permissions())?;
        }
        file.write_all(contents)?;
        file.sync_all()?;
        fs::rename(&temporary, &path)?;
        sync_folder_of(&path)
    };
    write().inspect_err(|_| _ = fs::remove_file(&temporary))
}

/// Whether a file, or a new one in a folder, could be written. It changes nothing.
pub fn check_writable(path: &Path) -> io::Result<()> {
    Ok(nix::unistd::access(path, nix::unistd::AccessFlags::W_OK)?)
}
