//! `check-rdb` and `check-aof`: they read files as a start does, holding one value or one transaction at a time.

use std::{
    fmt::Display,
    fs::{self, File},
    io::{self, BufRead, BufReader, Seek, SeekFrom},
    path::{Path, PathBuf},
};

use redoubt_persist::{
    aof::{Fault, Manifest, Reader},
    rdb,
};

use crate::files;

type Outcome<T = ()> = Result<T, String>;

const BUFFER_BYTES: usize = 256 * 1024;

fn about<E: Display>(path: &Path) -> impl Fn(E) -> String {
    move |cause| format!("{}: {cause}", path.display())
}

fn open(path: &Path) -> Outcome<BufReader<File>> {
    File::open(path).map(|file| BufReader::with_capacity(BUFFER_BYTES, file)).map_err(about(path))
}

pub fn rdb(path: &Path) -> Outcome {
    let mut input = open(path)?;
    let bytes = read_rdb(path, &mut input)?;
    if !input.fill_buf().map_err(about(path))?.is_empty() {
        println!("{}: the RDB ends at offset {bytes}; if commands follow, check-aof reads them", path.display());
    }
    println!("The RDB is sound.");
    Ok(())
}

/// Returns how many bytes it took.
fn read_rdb(path: &Path, input: &mut impl BufRead) -> Outcome<u64> {
    let rdb::Survey { version, bytes, keys, expiring, libraries, highest_db, is_verified, skipped_modules } =
        rdb::survey(input).map_err(about(path))?;
    let checksum = if is_verified { "right" } else { "absent" };
    println!(
        "{}: RDB version {version}, bytes {bytes}, keys {keys}, expiring {expiring}, highest database {highest_db}, \
         libraries {libraries}, checksum {checksum}",
        path.display()
    );
    for name in skipped_modules {
        println!("{}: a load skips the record of the module {name}, which belongs to no key", path.display());
    }
    Ok(bytes)
}

/// `path` is a manifest or a single file. Only the last file that holds anything is ever cut: a gap in an earlier one
/// would leave later writes without those that they built on.
pub fn aof(path: &Path, fix: bool) -> Outcome {
    let parts = parts_of(path)?;
    let sizes = parts.iter().map(|part| fs::metadata(part).map(|found| found.len()).map_err(about(part)));
    let last = sizes.collect::<Outcome<Vec<_>>>()?.iter().rposition(|size| *size > 0);
    for (index, part) in parts.iter().enumerate() {
        let Some((fault, whole_bytes)) = read_part(part)? else { continue };
        let fault = about(part)(fault);
        if Some(index) != last {
            return Err(format!("{fault}. It is not the last file, so --fix cannot mend it"));
        }
        if !fix {
            return Err(format!("{fault}. --fix would cut it at offset {whole_bytes}"));
        }
        println!("{fault}");
        let (count, kept) = cut(part, whole_bytes).map_err(about(part))?;
        println!("{}: cut {count} bytes at offset {whole_bytes}, and kept them in {}", part.display(), kept.display());
    }
    println!("The AOF is sound.");
    Ok(())
}

fn parts_of(path: &Path) -> Outcome<Vec<PathBuf>> {
    let is_named_so = path.extension().is_some_and(|extension| extension == "manifest");
    if !is_named_so && !open(path)?.fill_buf().map_err(about(path))?.starts_with(b"file ") {
        return Ok(vec![path.into()]);
    }
    let manifest = Manifest::parse(&files::read_settings(path).map_err(about(path))?).map_err(about(path))?;
    Ok(manifest.live_parts().map(|part| path.with_file_name(&part.name)).collect())
}

/// Gives any fault that a cut would remove, and the size to cut to.
fn read_part(path: &Path) -> Outcome<Option<(Fault, u64)>> {
    let mut input = open(path)?;
    let offset = if rdb::is_rdb(input.fill_buf().map_err(about(path))?) { read_rdb(path, &mut input)? } else { 0 };
    let (mut reader, mut commands) = (Reader::new(input, offset), 0);
    loop {
        match reader.advance() {
            Ok(true) => commands += reader.commands().count(),
            Ok(false) => break,
            Err(fault @ (Fault::Torn { whole_bytes } | Fault::Damaged { whole_bytes, .. })) => {
                return Ok(Some((fault, whole_bytes)));
            }
            Err(Fault::Io(error)) => return Err(about(path)(error)),
        }
    }
    if offset == 0 || commands > 0 {
        println!("{}: bytes {}, commands {commands}", path.display(), reader.offset());
    }
    Ok(None)
}

/// Nothing is cut until it is safe in a new file. Returns its size and that file.
fn cut(path: &Path, size: u64) -> io::Result<(u64, PathBuf)> {
    let mut file = File::options().read(true).write(true).open(path)?;
    crate::disk::claim(&file)?;
    let mut names = (1..).map(|number| path.with_added_extension(format!("cut-{number}")));
    let kept = names.find(|name| !name.exists()).ok_or(io::ErrorKind::AlreadyExists)?;
    let mut copy = File::create_new(&kept)?;
    copy.set_permissions(file.metadata()?.permissions())?;
    file.seek(SeekFrom::Start(size))?;
    let count = io::copy(&mut file, &mut copy)?;
    copy.sync_all()?;
    File::open(std::path::absolute(path)?.with_file_name("."))?.sync_all()?;
    file.set_len(size)?;
    file.sync_all()?;
    Ok((count, kept))
}
