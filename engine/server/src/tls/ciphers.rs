//! The versions and cipher suites that the settings allow.

use std::sync::Arc;

use redoubt_node::config::Config;
use rustls::{
    CipherSuite, SupportedProtocolVersion,
    crypto::CryptoProvider,
    version::{TLS12, TLS13},
};

use super::Mistake;

/// A suite of TLS 1.2.
struct Suite {
    id: CipherSuite,
    /// OpenSSL's.
    name: &'static str,
    /// The words of a cipher list that select it, beside [`COMMON_ALIASES`].
    aliases: &'static str,
}

const COMMON_ALIASES: &str = "ALL HIGH TLSv1.2 ECDH ECDHE EECDH kECDHE kEECDH";

/// In OpenSSL's order, which has the strongest first.
const SUITES: [Suite; 6] = [
    Suite {
        id: CipherSuite::TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384,
        name: "ECDHE-ECDSA-AES256-GCM-SHA384",
        aliases: "aECDSA ECDSA AES AES256 AESGCM FIPS",
    },
    Suite {
        id: CipherSuite::TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384,
        name: "ECDHE-RSA-AES256-GCM-SHA384",
        aliases: "aRSA AES AES256 AESGCM FIPS",
    },
    Suite {
        id: CipherSuite::TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256,
        name: "ECDHE-ECDSA-CHACHA20-POLY1305",
        aliases: "aECDSA ECDSA CHACHA20",
    },
    Suite {
        id: CipherSuite::TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256,
        name: "ECDHE-RSA-CHACHA20-POLY1305",
        aliases: "aRSA CHACHA20",
    },
    Suite {
        id: CipherSuite::TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256,
        name: "ECDHE-ECDSA-AES128-GCM-SHA256",
        aliases: "aECDSA ECDSA AES AES128 AESGCM FIPS",
    },
    Suite {
        id: CipherSuite::TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,
        name: "ECDHE-RSA-AES128-GCM-SHA256",
        aliases: "aRSA AES AES128 AESGCM FIPS",
    },
];

impl Suite {
    /// `words` are between plus signs, and all must select it.
    fn matches(&self, words: &str) -> bool {
        let aliases = || COMMON_ALIASES.split(' ').chain(self.aliases.split(' '));
        words.split('+').all(|word| word == self.name || aliases().any(|alias| alias == word))
    }
}

/// The suites that an OpenSSL cipher list selects, in its order. Words for suites that we lack select nothing.
fn select(list: &str) -> Result<Vec<&'static Suite>, String> {
    let mut chosen: Vec<&Suite> = Vec::new();
    let mut available: Vec<&Suite> = SUITES.iter().collect();
    // OpenSSL knows this word only at the start.
    let list = list.strip_prefix("DEFAULT").map_or_else(|| list.to_owned(), |rest| format!("ALL{rest}"));
    for item in list.replace('@', ":@").split([':', ',', ';', ' ']).filter(|item| !item.is_empty()) {
        if let Some(words) = item.strip_prefix('!') {
            chosen.retain(|suite| !suite.matches(words));
            available.retain(|suite| !suite.matches(words));
        } else if let Some(words) = item.strip_prefix('-') {
            let removed: Vec<_> = chosen.extract_if(.., |suite| suite.matches(words)).collect();
            available.splice(..0, removed);
        } else if let Some(words) = item.strip_prefix('+') {
            chosen.sort_by_key(|suite| suite.matches(words));
        } else if item == "@STRENGTH" {
            chosen.sort_by_key(|suite| suite.matches("AES128"));
        } else if matches!(item, "@SECLEVEL=0" | "@SECLEVEL=1" | "@SECLEVEL=2") {
            // Every suite, key and digest that this server takes meets these levels.
        } else if item.starts_with('@') || item.starts_with("SUITEB") {
            return Err(format!("{} is not supported", item.escape_debug()));
        } else {
            chosen.extend(available.extract_if(.., |suite| suite.matches(item)));
        }
    }
    Ok(chosen)
}

pub fn versions(config: &Config) -> Vec<&'static SupportedProtocolVersion> {
    let is_wanted = |name: &str| {
        config.tls_protocols.is_empty() || config.tls_protocols.iter().any(|it| it.eq_ignore_ascii_case(name))
    };
    let all = [("TLSv1.3", &TLS13), ("TLSv1.2", &TLS12)];
    all.into_iter().filter(|(name, _)| is_wanted(name)).map(|(_, version)| version).collect()
}

pub fn provider(config: &Config) -> Result<Arc<CryptoProvider>, Mistake> {
    let mut provider = redoubt_pki::provider();
    let (mut newer, mut older): (Vec<_>, Vec<_>) =
        provider.cipher_suites.iter().copied().partition(|suite| suite.tls13().is_some());
    if !config.tls_ciphersuites.is_empty() {
        let find = |name: &str| {
            let name = name.replacen("TLS_", "TLS13_", 1);
            newer.iter().copied().find(|suite| suite.suite().as_str() == Some(&name))
        };
        newer = String::from_utf8_lossy(&config.tls_ciphersuites).split(':').filter_map(find).collect();
        if newer.is_empty() {
            let known = "TLS_AES_256_GCM_SHA384, TLS_AES_128_GCM_SHA256 and TLS_CHACHA20_POLY1305_SHA256";
            return Err(("tls-ciphersuites", format!("it names none of {known}")));
        }
    }
    if !config.tls_ciphers.is_empty() && versions(config).contains(&&TLS12) {
        let chosen = select(&String::from_utf8_lossy(&config.tls_ciphers)).map_err(|cause| ("tls-ciphers", cause))?;
        older = chosen.iter().filter_map(|chosen| older.iter().copied().find(|it| it.suite() == chosen.id)).collect();
        if older.is_empty() {
            let known = SUITES.map(|suite| suite.name).join(", ");
            return Err(("tls-ciphers", format!("it allows none of {known}; add one, or set tls-protocols TLSv1.3")));
        }
    }
    provider.cipher_suites = [newer, older].concat();
    Ok(provider.into())
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    #[test]
    fn a_cipher_list_selects_what_it_does_in_openssl() {
        for list in [
            "DEFAULT:!MEDIUM",
            "HIGH:!aNULL:!MD5:!RSA:!SHA256:!SHA384",
            "ECDHE-RSA-AES128-GCM-SHA256,AES256-SHA ECDHE-RSA-AES256-GCM-SHA384",
            "EECDH+CHACHA20:EECDH+AESGCM+aRSA:EDH+AESGCM",
            "ALL:-AES128:+CHACHA20:AES128:!ECDSA",
            "ALL:-CHACHA20:!AES256:ALL",
            "AES128:CHACHA20:AES256:@STRENGTH",
            "kEECDH+AES256:DEFAULT@SECLEVEL=1:!CHACHA20",
            "DEFAULT@SECLEVEL=1",
            "FIPS:!kRSA",
            "kRSA",
        ] {
            let output = Command::new("openssl").args(["ciphers", list]).output().unwrap();
            assert!(output.status.success(), "{list}");
            let output = String::from_utf8(output.stdout).unwrap();
            let is_ours = |name: &&str| SUITES.iter().any(|suite| suite.name == *name);
            let expected: Vec<_> = output.trim().split(':').filter(is_ours).collect();
            assert_eq!(select(list).unwrap().iter().map(|suite| suite.name).collect::<Vec<_>>(), expected, "{list}");
        }
    }
}
