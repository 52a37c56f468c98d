//! What a server says of itself in answer to MEMBER ROUTES.

use std::collections::BTreeMap;

use redoubt_base::slots::SlotSet;

use crate::parcel::{error, texts};

/// What clients' requests must keep to.
#[derive(Clone, Copy)]
pub struct Facts {
    pub is_cluster: bool,
    pub databases: usize,
    pub max_bulk_bytes: usize,
    pub max_request_bytes: usize,
}

impl Default for Facts {
    /// No request is passed on until a server has given its own.
    fn default() -> Self {
        Self { is_cluster: false, databases: 1, max_bulk_bytes: 512 << 20, max_request_bytes: usize::MAX }
    }
}

pub struct Report {
    pub run_id: String,
    /// It is a master that takes requests.
    pub is_serving: bool,
    /// Empty outside a cluster.
    pub shard: String,
    pub slots: SlotSet,
    /// Empty unless it is `failover-managed`.
    pub term: String,
    pub facts: Facts,
    /// Each is `host:port`, and perhaps a comma and an IP address.
    pub peers: String,
}

impl Report {
    pub fn parse(reply: &[u8]) -> Result<Self, String> {
        if let Some(text) = error(reply) {
            return Err(format!("it must be a Redoubt server, and says: {}", String::from_utf8_lossy(text)));
        }
        let mut words = texts(reply).map(|word| str::from_utf8(word).unwrap_or_default());
        let fields: BTreeMap<_, _> = std::iter::from_fn(|| words.next().zip(words.next())).collect();
        let wrong = |name| format!("its report has no sound {name}");
        let field = |name| fields.get(name).copied().ok_or_else(|| wrong(name));
        let number = |name| field(name)?.parse::<usize>().map_err(|_| wrong(name));
        Ok(Self {
            run_id: field("run-id")?.into(),
            is_serving: field("serving")? == "1",
            shard: field("shard")?.into(),
            slots: field("slots")?.parse().map_err(|()| wrong("slots"))?,
            term: field("term")?.into(),
            facts: Facts {
                is_cluster: !field("shard")?.is_empty(),
                databases: number("databases")?,
                max_bulk_bytes: number("max-bulk-bytes")?,
                max_request_bytes: number("max-request-bytes")?,
            },
            peers: field("peers")?.into(),
        })
    }

    /// Nothing keeps two such servers from both being masters.
    pub fn is_unfenced(&self) -> bool {
        self.term.is_empty() && !self.facts.is_cluster
    }

    /// While it stays the same, the shard has lost no write.
    pub fn lineage(&self) -> &str {
        if self.term.is_empty() { &self.run_id } else { &self.term }
    }
}
