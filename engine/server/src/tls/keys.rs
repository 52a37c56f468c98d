//! Reading the files that the `tls-` settings name, into what rustls takes.

use std::{fs, path::Path, sync::Arc};

use redoubt_node::config::{ClientCertificates, Config};
use rustls::{
    ClientConfig, RootCertStore, ServerConfig, SupportedProtocolVersion,
    crypto::{CryptoProvider, ring},
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::{NoServerSessionStorage, ServerSessionMemoryCache, WebPkiClientVerifier},
    sign::{CertifiedKey, SingleCertAndKey},
    version::{TLS12, TLS13},
};

use super::{Mistake, trust::AnyName};
use crate::files;

/// The cache sets its room aside at once.
const MAX_CACHED_SESSIONS: usize = 1 << 18;

#[derive(Clone, PartialEq)]
struct File {
    setting: &'static str,
    name: String,
    contents: Vec<u8>,
}

/// Each pair is a certificate and its key.
#[derive(Clone, PartialEq)]
pub struct Files {
    own: [Option<File>; 2],
    as_client: [Option<File>; 2],
    authorities: Option<File>,
    folder: Vec<File>,
}

impl File {
    fn read(setting: &'static str, path: &Path) -> Result<Option<Self>, Mistake> {
        let name = path.display().to_string();
        if name.is_empty() {
            return Ok(None);
        }
        let bytes = files::read_settings(path).map_err(|error| (setting, format!("cannot read {name}: {error}")))?;
        let contents = redoubt_node::config::decode(&bytes).unwrap_or_default().into_owned();
        Ok(Some(Self { setting, name, contents }))
    }

    fn mistake(&self, cause: impl std::fmt::Display) -> Mistake {
        (self.setting, format!("{} {cause}", self.name))
    }

    fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, Mistake> {
        let all: Option<Vec<_>> = CertificateDer::pem_slice_iter(&self.contents).map(Result::ok).collect();
        all.filter(|all| !all.is_empty())
            .ok_or_else(|| self.mistake("holds no certificate in PEM form, or a damaged one"))
    }
}

impl Files {
    pub fn read(config: &Config) -> Result<Self, Mistake> {
        let (setting, folder) = ("tls-ca-cert-dir", &config.tls_ca_cert_dir);
        let entries = (!folder.as_os_str().is_empty()).then(|| fs::read_dir(folder)).transpose();
        let entries = entries.map_err(|error| (setting, format!("cannot read {}: {error}", folder.display())))?;
        let mut paths: Vec<_> = entries.into_iter().flatten().flatten().map(|entry| entry.path()).collect();
        paths.sort();
        Ok(Self {
            own: [
                File::read("tls-cert-file", &config.tls_cert_file)?,
                File::read("tls-key-file", &config.tls_key_file)?,
            ],
            as_client: [
                File::read("tls-client-cert-file", &config.tls_client_cert_file)?,
                File::read("tls-client-key-file", &config.tls_client_key_file)?,
            ],
            authorities: File::read("tls-ca-cert-file", &config.tls_ca_cert_file)?,
            folder: paths
                .iter()
                .filter(|path| path.is_file())
                .filter_map(|path| File::read(setting, path).ok()?)
                .collect(),
        })
    }

    pub fn server(&self, config: &Config) -> Result<Arc<ServerConfig>, Mistake> {
        let provider = provider(config)?;
        let own = identity(&self.own, ["tls-cert-file", "tls-key-file"], &provider)?;
        let own = own.ok_or(("tls-cert-file", "TLS needs a certificate".into()))?;
        let verifier = match config.tls_auth_clients {
            ClientCertificates::No => WebPkiClientVerifier::no_client_auth(),
            wanted => {
                let builder = WebPkiClientVerifier::builder_with_provider(self.roots()?, provider.clone());
                let builder =
                    if wanted == ClientCertificates::Optional { builder.allow_unauthenticated() } else { builder };
                builder.build().map_err(|error| ("tls-ca-cert-file", error.to_string()))?
            }
        };
        let builder = ServerConfig::builder_with_provider(provider).with_protocol_versions(&versions(config));
        let builder = builder.map_err(|error| ("tls-protocols", error.to_string()))?;
        let mut server = builder.with_client_cert_verifier(verifier).with_cert_resolver(own);
        server.ignore_client_order = config.tls_prefer_server_ciphers;
        server.session_storage = match (config.tls_session_caching, config.tls_session_cache_size) {
            (false, _) => Arc::new(NoServerSessionStorage {}),
            (true, 0) => ServerSessionMemoryCache::new(MAX_CACHED_SESSIONS),
            (true, size) => ServerSessionMemoryCache::new(size.min(MAX_CACHED_SESSIONS)),
        };
        Ok(server.into())
    }

    pub fn client(&self, config: &Config) -> Result<Arc<ClientConfig>, Mistake> {
        let provider = provider(config)?;
        let own = match identity(&self.as_client, ["tls-client-cert-file", "tls-client-key-file"], &provider)? {
            None => identity(&self.own, ["tls-cert-file", "tls-key-file"], &provider)?,
            some => some,
        };
        let verifier = AnyName { roots: self.roots()?, algorithms: provider.signature_verification_algorithms };
        let builder = ClientConfig::builder_with_provider(provider).with_protocol_versions(&versions(config));
        let builder = builder.map_err(|error| ("tls-protocols", error.to_string()))?;
        let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
        Ok(Arc::new(match own {
            Some(own) => builder.with_client_cert_resolver(own),
            None => builder.with_no_client_auth(),
        }))
    }

    fn roots(&self) -> Result<Arc<RootCertStore>, Mistake> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(
            self.authorities.as_ref().map(File::certificates).transpose()?.unwrap_or_default(),
        );
        roots.add_parsable_certificates(self.folder.iter().flat_map(|file| file.certificates().unwrap_or_default()));
        match roots.is_empty() {
            true => Err(("tls-ca-cert-file", "checking the other side's certificate needs that of a CA".into())),
            false => Ok(roots.into()),
        }
    }
}

fn identity(
    pair: &[Option<File>; 2],
    [certificate_setting, key_setting]: [&'static str; 2],
    provider: &CryptoProvider,
) -> Result<Option<Arc<SingleCertAndKey>>, Mistake> {
    let (certificate, key) = match pair {
        [None, None] => return Ok(None),
        [None, Some(_)] => return Err((certificate_setting, format!("{key_setting} needs it"))),
        [Some(_), None] => return Err((key_setting, format!("{certificate_setting} needs it"))),
        [Some(certificate), Some(key)] => (certificate, key),
    };
    let chain = certificate.certificates()?;
    let secret = PrivateKeyDer::from_pem_slice(&key.contents);
    let secret = secret.map_err(|_| key.mistake("holds no unencrypted private key in PEM form"))?;
    let pair = CertifiedKey::from_der(chain, secret, provider).map_err(|error| match error {
        rustls::Error::InconsistentKeys(_) => key.mistake(format!("is not the key of {}", certificate.name)),
        rustls::Error::InvalidCertificate(_) => {
            certificate.mistake(format!("cannot be used; it must be X.509 v3: {error}"))
        }
        _ => key.mistake(format!("cannot be used: {error}")),
    })?;
    Ok(Some(Arc::new(pair.into())))
}

fn versions(config: &Config) -> Vec<&'static SupportedProtocolVersion> {
    let is_wanted = |name: &str| config.tls_protocols.is_empty() || config.tls_protocols.iter().any(|it| it == name);
    [("TLSv1.3", &TLS13), ("TLSv1.2", &TLS12)]
        .into_iter()
        .filter(|(name, _)| is_wanted(name))
        .map(|(_, it)| it)
        .collect()
}

fn provider(config: &Config) -> Result<Arc<CryptoProvider>, Mistake> {
    // The other provider adds post-quantum key exchange, and a large C library to the build.
    #[expect(deprecated)]
    let mut provider = ring::default_provider();
    if !config.tls_ciphersuites.is_empty() {
        let (newer, older): (Vec<_>, Vec<_>) = provider.cipher_suites.iter().partition(|suite| suite.tls13().is_some());
        let find = |name: &str| {
            let name = name.replacen("TLS_", "TLS13_", 1);
            newer.iter().copied().find(|suite: &rustls::SupportedCipherSuite| suite.suite().as_str() == Some(&name))
        };
        provider.cipher_suites =
            String::from_utf8_lossy(&config.tls_ciphersuites).split(':').filter_map(find).collect();
        if provider.cipher_suites.is_empty() {
            let known = "TLS_AES_256_GCM_SHA384, TLS_AES_128_GCM_SHA256 and TLS_CHACHA20_POLY1305_SHA256";
            return Err(("tls-ciphersuites", format!("it names none of {known}")));
        }
        provider.cipher_suites.extend(older);
    }
    Ok(provider.into())
}
