//! Reading the files that the `tls-` settings name, into what rustls takes.

use std::{fs, path::Path, sync::Arc};

use redoubt_node::config::{ClientCertificates, Config};
use redoubt_pki::{IdentityError, KeyError, Listed, Trust};
use rustls::{ClientConfig, ServerConfig, crypto::CryptoProvider, pki_types::UnixTime, sign::SingleCertAndKey};

use super::{
    Mistake,
    ciphers::{provider, versions},
    sessions,
};
use crate::files;

/// The settings that make up one certificate with its key.
struct IdentitySettings {
    certificate: &'static str,
    key: &'static str,
    passphrase: &'static str,
}

const OWN: IdentitySettings =
    IdentitySettings { certificate: "tls-cert-file", key: "tls-key-file", passphrase: "tls-key-file-pass" };
const AS_CLIENT: IdentitySettings = IdentitySettings {
    certificate: "tls-client-cert-file",
    key: "tls-client-key-file",
    passphrase: "tls-client-key-file-pass",
};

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

    /// There is at least one.
    fn certificates(&self) -> Result<Vec<Listed>, Mistake> {
        Listed::all_in(&self.contents).ok_or_else(|| self.mistake("holds no certificate in PEM form, or a damaged one"))
    }

    /// A message for each certificate in which `fault_of` finds something.
    fn warnings(&self, fault_of: impl Fn(&Listed) -> Option<String>) -> Vec<String> {
        let warning = |(index, listed): (usize, &Listed)| {
            let fault = fault_of(listed)?;
            Some(format!("{}: certificate {} in {} ({}) {fault}", self.setting, index + 1, self.name, listed.name()))
        };
        self.certificates().unwrap_or_default().iter().enumerate().filter_map(warning).collect()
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
        let own = identity(&self.own, &OWN, &config.tls_key_file_pass)?;
        let own = own.ok_or(("tls-cert-file", "TLS needs a certificate".into()))?;
        let builder = ServerConfig::builder_with_provider(provider.clone()).with_protocol_versions(&versions(config));
        let builder = builder.map_err(|error| ("tls-protocols", error.to_string()))?;
        let builder = match config.tls_auth_clients {
            ClientCertificates::No => builder.with_no_client_auth(),
            wanted => {
                let mut trust = self.trust(&provider)?;
                trust.is_optional = wanted == ClientCertificates::Optional;
                builder.with_client_cert_verifier(Arc::new(trust))
            }
        };
        let mut server = builder.with_cert_resolver(own);
        server.ignore_client_order = config.tls_prefer_server_ciphers;
        server.session_storage = sessions::storage(config);
        Ok(server.into())
    }

    pub fn client(&self, config: &Config) -> Result<Arc<ClientConfig>, Mistake> {
        let provider = provider(config)?;
        let own = match identity(&self.as_client, &AS_CLIENT, &config.tls_client_key_file_pass)? {
            None => identity(&self.own, &OWN, &config.tls_key_file_pass)?,
            some => some,
        };
        let trust = self.trust(&provider)?;
        let builder = ClientConfig::builder_with_provider(provider).with_protocol_versions(&versions(config));
        let builder = builder.map_err(|error| ("tls-protocols", error.to_string()))?;
        let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(trust));
        Ok(Arc::new(match own {
            Some(own) => builder.with_client_cert_resolver(own),
            None => builder.with_no_client_auth(),
        }))
    }

    /// The certificates that are loaded, as Redis loads them, and that will make handshakes fail.
    pub fn warnings(&self, config: &Config, now: UnixTime) -> Vec<String> {
        let own = self.own[0].iter().chain(self.as_client[0].iter().filter(|_| config.dials_with_tls()));
        let checks_peers = config.tls_auth_clients != ClientCertificates::No || config.dials_with_tls();
        let authorities = self.authorities.iter().chain(&self.folder).filter(|_| checks_peers);
        let of_own = own.flat_map(|file| file.warnings(|listed| listed.fault_of_dates(now)));
        of_own.chain(authorities.flat_map(|file| file.warnings(|listed| listed.fault_as_authority(now)))).collect()
    }

    fn trust(&self, provider: &CryptoProvider) -> Result<Trust, Mistake> {
        let mut certificates = self.authorities.as_ref().map(File::certificates).transpose()?.unwrap_or_default();
        certificates.extend(self.folder.iter().flat_map(|file| file.certificates().unwrap_or_default()));
        Trust::new(certificates, provider.signature_verification_algorithms)
            .ok_or(("tls-ca-cert-file", "checking the other side's certificate needs that of a CA".into()))
    }
}

fn identity(
    pair: &[Option<File>; 2],
    settings: &IdentitySettings,
    passphrase: &[u8],
) -> Result<Option<Arc<SingleCertAndKey>>, Mistake> {
    let (certificate, key) = match pair {
        [None, None] => return Ok(None),
        [None, Some(_)] => return Err((settings.certificate, format!("{} needs it", settings.key))),
        [Some(_), None] => return Err((settings.key, format!("{} needs it", settings.certificate))),
        [Some(certificate), Some(key)] => (certificate, key),
    };
    let own =
        redoubt_pki::identity(certificate.certificates()?, &key.contents, passphrase).map_err(|error| match error {
            IdentityError::Key(error @ (KeyError::NoPassphrase | KeyError::WrongPassphrase)) => {
                (settings.passphrase, format!("{} {error}", key.name))
            }
            IdentityError::Key(error) => key.mistake(error),
            IdentityError::DamagedCertificate => certificate.mistake("holds a damaged certificate"),
            IdentityError::Mismatch => key.mistake(format!("is not the key of {}", certificate.name)),
        })?;
    Ok(Some(Arc::new(own.into())))
}
