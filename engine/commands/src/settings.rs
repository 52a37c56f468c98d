//! The server's settings that handlers obey.

use redoubt_values::{Limits, stream::NodeLimits};

#[derive(Clone, Debug)]
pub struct Settings {
    /// `proto-max-bulk-len`, which also bounds the strings that commands build.
    pub max_bulk_bytes: usize,
    /// `lazyfree-lazy-user-del`
    pub lazy_del: bool,
    /// `lazyfree-lazy-user-flush`
    pub lazy_flush: bool,
    /// The sizes at which collections change their encoding.
    pub limits: Limits,
    pub stream_nodes: NodeLimits,
    /// `hll-sparse-max-bytes`
    pub hll_sparse_max_bytes: usize,
    /// `rdbcompression`, which DUMP obeys.
    pub compress_payloads: bool,
    /// Whether a payload of an unknown, later version is read as far as it can be.
    pub tries_later_payloads: bool,
    /// `cluster-enabled`
    pub is_cluster: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            max_bulk_bytes: 512 << 20,
            lazy_del: false,
            lazy_flush: false,
            limits: Limits::default(),
            stream_nodes: NodeLimits::default(),
            hll_sparse_max_bytes: 3000,
            compress_payloads: true,
            tries_later_payloads: false,
            is_cluster: false,
        }
    }
}
