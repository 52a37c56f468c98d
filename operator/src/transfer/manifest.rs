//! The file that makes a folder a backup. It is written last.

use serde::{Deserialize, Serialize};

use super::store::Store;
use super::{Failure, Result};

pub const NAME: &str = "manifest.json";
pub const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize, Debug)]
pub struct Manifest {
    pub format: u32,
    /// The first release recorded none.
    #[serde(default)]
    pub namespace: String,
    pub instance: String,
    pub id: String,
    /// When the snapshots began, in RFC 3339.
    pub time: String,
    pub files: Vec<File>,
    /// The ids of the last backups from before the falls in keys that this one has not made up, oldest first. Absent
    /// if that was not worked out when it was taken.
    #[serde(default, rename = "fellFrom", skip_serializing_if = "Option::is_none")]
    pub fell_from: Option<Vec<String>>,
}

#[derive(Serialize, Deserialize, Debug)]
pub struct File {
    /// In the manifest's folder.
    pub name: String,
    /// A Cluster shard's, as `0-99,105-105`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub slots: Option<String>,
    pub keys: u64,
    pub bytes: u64,
    pub sha256: String,
}

impl Manifest {
    pub async fn read(store: &Store, folder: &str) -> Result<Option<Self>> {
        let path = format!("{folder}/{NAME}");
        let Some(bytes) = store.read_small(&path).await? else { return Ok(None) };
        Self::parse(&bytes).map(Some).map_err(|cause| Failure::Hopeless(format!("{path} {cause}")))
    }

    /// Counts a damaged one as absent, for comparisons that one bad file must not stop.
    pub async fn read_if_intact(store: &Store, folder: &str) -> Result<Option<Self>> {
        Ok(store.read_small(&format!("{folder}/{NAME}")).await?.and_then(|bytes| Self::parse(&bytes).ok()))
    }

    fn parse(bytes: &[u8]) -> std::result::Result<Self, String> {
        let damaged = |error| format!("is damaged: {error}");
        let value: serde_json::Value = serde_json::from_slice(bytes).map_err(damaged)?;
        if let Some(format) = value["format"].as_u64().filter(|format| *format > FORMAT.into()) {
            return Err(format!("has format {format}, and this release reads up to {FORMAT}"));
        }
        let manifest: Self = serde_json::from_value(value).map_err(damaged)?;
        if manifest.files.is_empty() { Err("lists no file".into()) } else { Ok(manifest) }
    }

    pub fn keys(&self) -> u64 {
        self.files.iter().fold(0, |sum, file| sum.saturating_add(file.keys))
    }

    pub fn bytes(&self) -> u64 {
        self.files.iter().fold(0, |sum, file| sum.saturating_add(file.bytes))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn format_1_is_read_and_a_later_one_is_named() {
        let text = r#"{"format": 1, "instance": "cache", "id": "20260101T030000Z-0a1b2c3d", "time": "2026-01-01T03:00:01Z",
            "files": [{"name": "shard-0-0a1b.rdb", "slots": "0-16383", "keys": 2, "bytes": 120, "sha256": "00"}]}"#;
        assert_eq!(Manifest::parse(text.as_bytes()).unwrap().keys(), 2);
        assert!(Manifest::parse(br#"{"format": 2}"#).unwrap_err().starts_with("has format 2"));
        assert!(Manifest::parse(&text.as_bytes()[..50]).unwrap_err().starts_with("is damaged"));
    }
}
