//! A bucket or a folder, through `object_store`. Paths are relative to the destination.

use std::path::PathBuf;

use futures::TryStreamExt;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{Error, GetResult, MultipartUpload, ObjectStore, ObjectStoreExt, PutPayload};

use super::bucket::{Bucket, read_folder};
use super::{Failure, Place, Result};

const MAX_SMALL_BYTES: u64 = 16 << 20;

pub struct Store {
    objects: Box<dyn ObjectStore>,
    /// The same S3 bucket, with a checksum on each upload. Object Lock demands one, and some compatible stores refuse
    /// one, so this is used only where an upload without has been refused.
    with_checksums: Option<Box<dyn ObjectStore>>,
    folder: Option<PathBuf>,
}

pub fn hopeless(cause: impl ToString) -> Failure {
    Failure::Hopeless(cause.to_string())
}

/// Begins an upload, sends one byte, and abandons it, which leaves no object.
async fn begin_and_abort(objects: &dyn ObjectStore, path: &Path) -> object_store::Result<()> {
    let mut upload = objects.put_multipart(path).await?;
    let sent = upload.put_part(PutPayload::from_static(b"\0")).await;
    _ = upload.abort().await;
    sent
}

/// A doubled slash counts as one.
pub fn path(text: &str) -> Result<Path> {
    Path::parse(text.split('/').filter(|part| !part.is_empty()).collect::<Vec<_>>().join("/")).map_err(hopeless)
}

/// Says what could not be done, with the deepest cause, which the library's own message leaves out.
pub fn cannot(what: &str, path: &str) -> impl Fn(Error) -> Failure + use<> {
    let what = format!("cannot {what} {path}");
    move |error| {
        let root = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source()).last();
        let root = root.map(|root| root.to_string()).filter(|root| !error.to_string().contains(root));
        let message = format!("{what}: {}{error}", root.map_or(String::new(), |root| root + ": "));
        match error {
            Error::NotFound { .. } | Error::PermissionDenied { .. } | Error::Unauthenticated { .. } => {
                hopeless(message)
            }
            _ => Failure::Passing(message),
        }
    }
}

impl Store {
    pub fn open(place: &Place) -> Result<Self> {
        match place {
            Place::Folder(folder) => {
                let files = LocalFileSystem::new_with_prefix(folder).map_err(hopeless)?.with_fsync(true);
                Ok(Self { objects: Box::new(files), with_checksums: None, folder: Some(folder.clone()) })
            }
            Place::Bucket { url, endpoint, region, credentials, has_identity } => {
                let secret = credentials.as_deref().map(read_folder).transpose()?;
                Self::in_bucket(&Bucket { url, endpoint, region, secret, has_identity: *has_identity })
            }
        }
    }

    pub fn in_bucket(bucket: &Bucket) -> Result<Self> {
        let with_checksums = bucket.is_s3().then(|| bucket.client(true)).transpose()?;
        Ok(Self { objects: bucket.client(false)?, with_checksums, folder: None })
    }

    /// Finds out whether uploads need checksums, before a snapshot is started for one. A store may also hang up on a
    /// large part that it refuses, without saying why.
    pub async fn try_upload(&mut self, name: &str) -> Result {
        let Some(with_checksums) = &self.with_checksums else { return Ok(()) };
        let path = path(name)?;
        let Err(refusal) = begin_and_abort(&*self.objects, &path).await else { return Ok(()) };
        if let Err(error) = begin_and_abort(&**with_checksums, &path).await {
            tracing::info!("an upload with a checksum fails too: {error}");
            return Err(cannot("write", name)(refusal));
        }
        tracing::info!("sending checksums, since an upload without one fails: {refusal}");
        if let Some(with_checksums) = self.with_checksums.take() {
            self.objects = with_checksums;
        }
        Ok(())
    }

    /// The names of the folders in one, in order.
    pub async fn folders(&self, parent: &str) -> Result<Vec<String>> {
        let listing = self.objects.list_with_delimiter(Some(&path(parent)?)).await.map_err(cannot("list", parent))?;
        let mut names: Vec<_> = listing.common_prefixes.iter().filter_map(Path::filename).map(String::from).collect();
        names.sort();
        Ok(names)
    }

    pub async fn read(&self, name: &str) -> Result<Option<GetResult>> {
        match self.objects.get(&path(name)?).await {
            Err(Error::NotFound { .. }) => Ok(None),
            outcome => outcome.map(Some).map_err(cannot("read", name)),
        }
    }

    pub async fn read_small(&self, name: &str) -> Result<Option<Vec<u8>>> {
        let Some(object) = self.read(name).await? else { return Ok(None) };
        if object.meta.size > MAX_SMALL_BYTES {
            return Err(hopeless(format!("{name} has more than {MAX_SMALL_BYTES} bytes")));
        }
        Ok(Some(object.bytes().await.map_err(cannot("read", name))?.into()))
    }

    pub async fn size(&self, name: &str) -> Result<Option<u64>> {
        match self.objects.head(&path(name)?).await {
            Err(Error::NotFound { .. }) => Ok(None),
            outcome => outcome.map(|meta| Some(meta.size)).map_err(cannot("read", name)),
        }
    }

    /// Some stores demand a checksum of a whole object, though not of a part.
    pub async fn write_small(&self, name: &str, bytes: Vec<u8>) -> Result {
        let path = path(name)?;
        let payload = PutPayload::from(bytes);
        let Err(refusal) = self.objects.put(&path, payload.clone()).await else { return Ok(()) };
        match &self.with_checksums {
            Some(objects) if objects.put(&path, payload).await.is_ok() => Ok(()),
            _ => Err(cannot("write", name)(refusal)),
        }
    }

    pub async fn write(&self, name: &str) -> Result<Box<dyn MultipartUpload>> {
        self.objects.put_multipart(&path(name)?).await.map_err(cannot("write", name))
    }

    pub async fn remove_file(&self, name: &str) -> Result {
        match self.objects.delete(&path(name)?).await {
            Err(Error::NotFound { .. }) => Ok(()),
            outcome => outcome.map_err(cannot("remove", name)),
        }
    }

    /// Removes a folder, beginning with the file `first`.
    pub async fn remove(&self, folder: &str, first: &str) -> Result {
        let listed = self.objects.list(Some(&path(folder)?)).map_ok(|meta| meta.location);
        let mut files: Vec<_> = listed.try_collect().await.map_err(cannot("list", folder))?;
        files.sort_by_key(|file| file.filename() != Some(first));
        for file in files {
            self.remove_file(file.as_ref()).await?;
        }
        // A write that was cut short leaves a file that the library does not list.
        match self.folder.as_ref().map_or(Ok(()), |root| std::fs::remove_dir_all(root.join(folder))) {
            Err(error) if error.kind() != std::io::ErrorKind::NotFound => {
                Err(Failure::Passing(format!("cannot remove {folder}: {error}")))
            }
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests;
