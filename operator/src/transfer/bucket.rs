//! Making the client of a bucket from a destination and its Secret.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use object_store::aws::{AmazonS3Builder, Checksum};
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::prefix::PrefixStore;
use object_store::{BackoffConfig, Certificate, ClientOptions, ObjectStore, RetryConfig};

use super::store::{hopeless, path};
use super::{Result, read_secret};

/// The key of the credentials Secret that holds more certificate authorities to trust.
const AUTHORITIES: &str = "ca.crt";
const GOOGLE_KEY: &str = "GOOGLE_SERVICE_ACCOUNT_KEY";
/// Where a workload identity gets its tokens. These are on the pod's node, so no proxy can reach them.
const NEVER_PROXIED: &str = "169.254.0.0/16,fd00:ec2::/32,metadata.google.internal";
/// For any one request to make progress.
const PATIENCE: Duration = Duration::from_secs(120);

/// For each kind of store: the start of its settings' names, and the sets of them that are credentials.
type Kind = (&'static str, &'static [&'static [&'static str]]);
const S3: Kind = ("AWS_", &[&["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"]]);
const GCS: Kind = ("GOOGLE_", &[&[GOOGLE_KEY]]);
const AZURE: Kind = (
    "AZURE_",
    &[
        &["AZURE_STORAGE_ACCOUNT_KEY"],
        &["AZURE_STORAGE_SAS_KEY"],
        &["AZURE_CLIENT_ID", "AZURE_CLIENT_SECRET", "AZURE_TENANT_ID"],
    ],
);

pub type Secret = BTreeMap<String, String>;

pub struct Bucket<'a> {
    pub url: &'a str,
    pub endpoint: &'a str,
    pub region: &'a str,
    pub secret: Option<Secret>,
    /// The destination names a ServiceAccount.
    pub has_identity: bool,
}

/// No store's key or address has spaces around it, though a password may.
pub fn read_folder(folder: &std::path::Path) -> Result<Secret> {
    let paths = std::fs::read_dir(folder).map_err(hopeless)?.flatten().map(|entry| entry.path());
    let entry = |path: PathBuf| {
        Ok((path.file_name().unwrap_or_default().to_string_lossy().into(), read_secret(&path)?.trim().into()))
    };
    paths.filter(|path| path.is_file()).map(entry).collect()
}

/// How a setting goes into the address of a request.
#[derive(Clone, Copy)]
enum AddressPart {
    Endpoint,
    InHost,
}

impl AddressPart {
    fn of_secret_key(key: &str) -> Option<Self> {
        key.contains("ENDPOINT").then_some(Self::Endpoint).or(key.ends_with("REGION").then_some(Self::InHost))
    }

    fn check(self, name: &str, value: &str) -> Result {
        let (url, kind) = match self {
            Self::Endpoint => (format!("{value}/key"), "a URL such as https://host:9000"),
            Self::InHost => (format!("https://{value}.example"), "a plain name"),
        };
        if value.is_empty() || (url.parse::<hyper::Uri>().is_ok() && url.parse::<reqwest::Url>().is_ok()) {
            return Ok(());
        }
        Err(hopeless(format!("{name} must be {kind}, and is {value:?}")))
    }
}

/// The library panics on an address that it cannot parse.
fn check_addresses(bucket: &str, endpoint: &str, region: &str, secret: Option<&Secret>) -> Result {
    AddressPart::InHost.check("the bucket's name", bucket)?;
    AddressPart::Endpoint.check("endpoint", endpoint)?;
    AddressPart::InHost.check("region", region)?;
    secret.into_iter().flatten().try_for_each(|(key, value)| {
        AddressPart::of_secret_key(key).map_or(Ok(()), |part| part.check(&key.to_lowercase(), value))
    })
}

impl Bucket<'_> {
    pub fn is_s3(&self) -> bool {
        self.url.starts_with("s3://")
    }

    fn value(&self, key: &str) -> Option<&str> {
        self.secret.as_ref()?.get(key).map(String::as_str).filter(|value| !value.is_empty())
    }

    /// A Secret that lacks credentials is a mistake, unless a ServiceAccount is named. Going on would use the node's
    /// identity in their place.
    fn settings<K: std::str::FromStr>(&self, (prefix, sets): Kind) -> Result<Vec<(K, String)>> {
        let Some(secret) = &self.secret else { return Ok(Vec::new()) };
        if !self.has_identity && !sets.iter().any(|set| set.iter().all(|key| self.value(key).is_some())) {
            let sets: Vec<_> = sets.iter().map(|set| set.join(" and ")).collect();
            return Err(hopeless(format!(
                "the credentials Secret needs {}; for a workload identity, give serviceAccountName too",
                sets.join(", or ")
            )));
        }
        let ours = secret.iter().filter(|(key, value)| key.starts_with(prefix) && !value.is_empty());
        let known = ours.filter_map(|(key, value)| Some((key, key.to_lowercase().parse().ok()?, value)));
        // The library panics on what it cannot put in a header. Only Google's key, which is JSON, has several lines.
        let checked = known.map(|(key, setting, value)| {
            if value.contains(char::is_control) && key != GOOGLE_KEY {
                let problem = "has a line break or another control character";
                return Err(hopeless(format!("{key} in the credentials Secret {problem}")));
            }
            Ok((setting, value.clone()))
        });
        checked.collect()
    }

    /// The image has no file of authorities, so the public ones are built in.
    fn with_authorities(&self, options: ClientOptions) -> object_store::Result<ClientOptions> {
        let public = webpki_root_certs::TLS_SERVER_ROOT_CERTS.iter().map(|root| Certificate::from_der(root));
        let own = self.value(AUTHORITIES).map(|pem| Certificate::from_pem_bundle(pem.as_bytes()));
        let mut roots = public.chain(own.transpose()?.into_iter().flatten().map(Ok));
        roots.try_fold(options, |options, root| Ok(options.with_root_certificate(root?)))
    }

    fn client_options(&self) -> Result<ClientOptions> {
        let is_plain = self.endpoint.starts_with("http://");
        let mut options = ClientOptions::new()
            .with_allow_http(is_plain)
            .with_no_system_certificates(true)
            .with_timeout_disabled()
            .with_read_timeout(PATIENCE);
        let key = if is_plain { "HTTP_PROXY" } else { "HTTPS_PROXY" };
        if let Some(proxy) = self.value(key) {
            // The value may hold a password, so it is not shown.
            if !proxy.parse::<reqwest::Url>().is_ok_and(|url| matches!(url.scheme(), "http" | "https")) {
                return Err(hopeless(format!(
                    "{key} in the credentials Secret must be a URL such as http://host:3128"
                )));
            }
            let direct: Vec<_> = [NEVER_PROXIED].into_iter().chain(self.value("NO_PROXY")).collect();
            options = options.with_proxy_url(proxy).with_proxy_excludes(direct.join(","));
        }
        self.with_authorities(options).map_err(|error| hopeless(format!("{AUTHORITIES}: {error}")))
    }

    /// The Secret's settings come after these, and so prevail.
    fn s3_builder(&self, name: &str, with_checksums: bool) -> AmazonS3Builder {
        // Files are removed one at a time anyway, and some stores refuse the request for several.
        let mut builder = AmazonS3Builder::from_env().with_bucket_name(name).with_disable_bulk_delete(true);
        // The library would ignore a key that comes with no kind of encryption.
        if let Some(key) = self.value("AWS_SSE_KMS_KEY_ID") {
            builder = builder.with_sse_kms_encryption(key);
        }
        if with_checksums { builder.with_checksum_algorithm(Checksum::SHA256) } else { builder }
    }

    /// `with_checksums` is for S3 alone.
    pub fn client(&self, with_checksums: bool) -> Result<Box<dyn ObjectStore>> {
        #[expect(deprecated, reason = "the Kubernetes client uses ring too, and the alternative is a second C library")]
        let provider = rustls::crypto::ring::default_provider();
        _ = provider.install_default();
        let Self { url, endpoint, region, .. } = *self;
        let (scheme, rest) = url.split_once("://").unwrap_or_default();
        let (name, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        check_addresses(name, endpoint, region, self.secret.as_ref())?;
        let options = self.client_options()?;
        // The library counts this time from the start of a download, which may take hours and should still resume.
        let retry = RetryConfig {
            max_retries: 12,
            retry_timeout: Duration::from_secs(24 * 3600),
            // About 25 seconds in all, and less than the 60 for which a server waits for a reader of its snapshot.
            backoff: BackoffConfig {
                init_backoff: Duration::from_millis(500),
                max_backoff: Duration::from_secs(4),
                base: 2.0,
            },
        };
        // The builders have the same methods, and no trait.
        macro_rules! build {
        ($builder:expr, $kind:expr, $($key:literal = $value:expr),*) => {{
            let mut all = self.settings($kind)?;
            let given = [$(($key, $value)),*].into_iter().filter(|(_, value)| !value.is_empty());
            all.extend(given.filter_map(|(key, value)| Some((key.parse().ok()?, value.trim_end_matches('/').into()))));
            let builder = $builder.with_client_options(options).with_retry(retry);
            let store = all.into_iter().fold(builder, |builder, (key, value)| builder.with_config(key, value)).build();
            Box::new(PrefixStore::new(store.map_err(hopeless)?, path(prefix)?))
        }};
    }
        Ok(match scheme {
            "s3" => {
                build!(self.s3_builder(name, with_checksums), S3, "endpoint" = endpoint, "region" = region)
            }
            "gs" => build!(GoogleCloudStorageBuilder::from_env().with_bucket_name(name), GCS, "base_url" = endpoint),
            "az" => {
                let (container, account) = name.split_once('@').unwrap_or((name, ""));
                let builder = MicrosoftAzureBuilder::from_env().with_container_name(container);
                build!(builder, AZURE, "endpoint" = endpoint, "account_name" = account)
            }
            _ => return Err(hopeless(format!("{url} does not start with s3://, gs:// or az://"))),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::transfer::tests::bucket;

    #[test]
    fn a_key_that_was_wrapped_is_named_and_not_shown() {
        for key in ["AWS_ACCESS_KEY_ID", "AWS_SESSION_TOKEN"] {
            let refusal = bucket("http://127.0.0.1:1", &[(key, "hush\nhush")]).client(false).unwrap_err().to_string();
            assert!(
                refusal.starts_with(key) && refusal.contains("line break") && !refusal.contains("hush"),
                "{refusal}"
            );
        }
        let google = bucket("http://127.0.0.1:1", &[(GOOGLE_KEY, "{\n}")]);
        assert_eq!(google.settings::<String>(GCS).unwrap(), [(GOOGLE_KEY.to_lowercase(), "{\n}".into())]);
    }

    #[test]
    fn an_address_in_the_secret_is_checked_too() {
        let check = |key: &str| check_addresses("b", "", "", Some(&Secret::from([(key.into(), "x y".into())])));
        assert!(check("AWS_ENDPOINT_URL").unwrap_err().to_string().starts_with("aws_endpoint_url must be a URL"));
        assert!(check("AWS_REGION").unwrap_err().to_string().starts_with("aws_region must be a plain name"));
        assert!(check("AWS_SESSION_TOKEN").is_ok());
    }

    #[test]
    fn an_address_that_cannot_be_parsed_is_named() {
        let open = |url, endpoint, region| {
            Bucket { url, region, ..bucket(endpoint, &[]) }.client(false).map(drop).map_err(|it| it.to_string())
        };
        for (url, endpoint, region, culprit) in [
            ("s3://b", "http://127.0.0.1:90000", "", "endpoint"),
            ("s3://b", "http://${HOST}", "", "endpoint"),
            ("s3://<bucket>/x", "http://127.0.0.1:1", "", "the bucket's name"),
            ("s3://b", "http://127.0.0.1:1", "eu west", "region"),
        ] {
            assert!(open(url, endpoint, region).unwrap_err().starts_with(&format!("{culprit} must be")), "{culprit}");
        }
        assert_eq!(open("s3://My_old.bucket/a b", "http://127.0.0.1:1/", "eu-west-1"), Ok(()));
    }

    #[test]
    fn a_secret_without_credentials_is_refused_before_any_request() {
        let secret = Secret::from([("AWS_ACCESS_KEY_ID".into(), "id".into()), ("secretKey".into(), "key".into())]);
        for (url, needed) in [("s3://b", "AWS_SECRET_ACCESS_KEY"), ("gs://b", "GOOGLE_"), ("az://c@a", "AZURE_")] {
            let bucket = Bucket { url, secret: Some(secret.clone()), ..bucket("http://127.0.0.1:1", &[]) };
            let refusal = bucket.client(false).unwrap_err().to_string();
            assert!(refusal.starts_with("the credentials Secret needs") && refusal.contains(needed), "{refusal}");
        }
    }

    /// It makes no client: one without keys would ask the cloud's metadata service.
    #[test]
    fn a_workload_identity_may_have_a_secret_of_settings_alone() {
        let secret = Some(Secret::from([("AWS_SSE_KMS_KEY_ID".into(), "alias/backups".into())]));
        let bucket = Bucket { secret, has_identity: true, ..bucket("http://127.0.0.1:1", &[]) };
        assert_eq!(bucket.settings::<String>(S3).unwrap(), [("aws_sse_kms_key_id".into(), "alias/backups".into())]);
    }

    #[test]
    fn a_proxy_that_is_no_url_is_named_and_not_shown() {
        let bucket = bucket("https://127.0.0.1:1", &[("HTTPS_PROXY", "me:hush@127.0.0.1:1")]);
        let refusal = bucket.client(false).unwrap_err().to_string();
        assert!(refusal.starts_with("HTTPS_PROXY") && !refusal.contains("hush"), "{refusal}");
    }
}
