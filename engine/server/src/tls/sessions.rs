//! The sessions that clients may resume, each for `tls-session-cache-timeout`.

use std::{sync::Arc, time::Instant};

use redoubt_node::config::Config;
use rustls::server::{NoServerSessionStorage, ServerSessionMemoryCache, StoresServerSessions};

/// The cache sets its room aside at once.
const MAX_CACHED_SESSIONS: usize = 1 << 18;
/// What OpenSSL makes of a timeout of zero.
const FALLBACK_TIMEOUT_SECONDS: u64 = 2 * 3600;

/// Each stored session is followed by its deadline, in milliseconds since `created`.
#[derive(Debug)]
struct Expiring {
    cache: Arc<ServerSessionMemoryCache>,
    created: Instant,
    timeout_millis: u128,
}

pub fn storage(config: &Config) -> Arc<dyn StoresServerSessions> {
    if !config.tls_session_caching {
        return Arc::new(NoServerSessionStorage {});
    }
    let size = match config.tls_session_cache_size {
        0 => MAX_CACHED_SESSIONS,
        size => size.min(MAX_CACHED_SESSIONS),
    };
    let seconds = match config.tls_session_cache_timeout {
        0 => FALLBACK_TIMEOUT_SECONDS,
        seconds => seconds,
    };
    let timeout_millis = u128::from(seconds) * 1000;
    Arc::new(Expiring { cache: ServerSessionMemoryCache::new(size), created: Instant::now(), timeout_millis })
}

impl Expiring {
    fn unless_expired(&self, stored: &[u8]) -> Option<Vec<u8>> {
        let (session, deadline) = stored.split_last_chunk()?;
        (self.created.elapsed().as_millis() < u128::from_le_bytes(*deadline)).then(|| session.to_vec())
    }
}

impl StoresServerSessions for Expiring {
    fn put(&self, id: Vec<u8>, mut session: Vec<u8>) -> bool {
        let deadline = self.created.elapsed().as_millis() + self.timeout_millis;
        session.reserve_exact(size_of_val(&deadline));
        session.extend(deadline.to_le_bytes());
        self.cache.put(id, session)
    }

    fn get(&self, id: &[u8]) -> Option<Vec<u8>> {
        self.unless_expired(&self.cache.get(id)?)
    }

    fn take(&self, id: &[u8]) -> Option<Vec<u8>> {
        self.unless_expired(&self.cache.take(id)?)
    }

    fn can_cache(&self) -> bool {
        true
    }
}
