//! A bucket or a folder, through `object_store`. Paths are relative to the destination.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use object_store::aws::AmazonS3Builder;
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{
    BackoffConfig, Certificate, ClientOptions, Error, GetResult, MultipartUpload, ObjectStore, ObjectStoreExt,
    RetryConfig,
};

use super::{Failure, Place, Result, read_secret};

/// The key of the credentials Secret that holds more certificate authorities to trust.
const AUTHORITIES: &str = "ca.crt";
const GOOGLE_KEY: &str = "GOOGLE_SERVICE_ACCOUNT_KEY";
const MAX_SMALL_BYTES: u64 = 16 << 20;
/// For any one request to make progress.
const PATIENCE: Duration = Duration::from_secs(120);

/// For each kind of store: the start of its settings' names, and the sets of them that are credentials.
const S3: (&str, &[&[&str]]) = ("AWS_", &[&["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"]]);
const GCS: (&str, &[&[&str]]) = ("GOOGLE_", &[&[GOOGLE_KEY]]);
const AZURE: (&str, &[&[&str]]) = (
    "AZURE_",
    &[
        &["AZURE_STORAGE_ACCOUNT_KEY"],
        &["AZURE_STORAGE_SAS_KEY"],
        &["AZURE_CLIENT_ID", "AZURE_CLIENT_SECRET", "AZURE_TENANT_ID"],
    ],
);

pub struct Store {
    objects: Box<dyn ObjectStore>,
    folder: Option<PathBuf>,
}

type Secret = BTreeMap<String, String>;

fn hopeless(cause: impl ToString) -> Failure {
    Failure::Hopeless(cause.to_string())
}

/// No store's key or address has spaces around it, though a password may.
fn read_folder(folder: &std::path::Path) -> Result<Secret> {
    let paths = std::fs::read_dir(folder).map_err(hopeless)?.flatten().map(|entry| entry.path());
    let entry = |path: PathBuf| {
        Ok((path.file_name().unwrap_or_default().to_string_lossy().into(), read_secret(&path)?.trim().into()))
    };
    paths.filter(|path| path.is_file()).map(entry).collect()
}

/// A Secret that lacks credentials is a mistake. Going on would use the node's identity in their place.
fn settings<K: std::str::FromStr>(secret: Option<&Secret>, kind: (&str, &[&[&str]])) -> Result<Vec<(K, String)>> {
    let (Some(secret), (prefix, sets)) = (secret, kind) else { return Ok(Vec::new()) };
    let has = |key: &&str| secret.get(*key).is_some_and(|value| !value.is_empty());
    if !sets.iter().any(|set| set.iter().all(has)) {
        let sets: Vec<_> = sets.iter().map(|set| set.join(" and ")).collect();
        return Err(hopeless(format!("the credentials Secret needs {}", sets.join(", or "))));
    }
    let ours = secret.iter().filter(|(key, _)| key.starts_with(prefix));
    let known = ours.filter_map(|(key, value)| Some((key, key.to_lowercase().parse().ok()?, value)));
    // The library panics on what it cannot put in a header. Only Google's key, which is JSON, has several lines.
    let checked = known.map(|(key, setting, value)| match value.contains(char::is_control) && key != GOOGLE_KEY {
        true => Err(hopeless(format!("{key} in the credentials Secret has a line break or another control character"))),
        false => Ok((setting, value.clone())),
    });
    checked.collect()
}

/// The image has no file of authorities, so the public ones are built in.
fn client_options(secret: Option<&Secret>, endpoint: &str) -> object_store::Result<ClientOptions> {
    let public = webpki_root_certs::TLS_SERVER_ROOT_CERTS.iter().map(|root| Certificate::from_der(root));
    let own = secret.and_then(|secret| secret.get(AUTHORITIES)).map(|pem| Certificate::from_pem_bundle(pem.as_bytes()));
    let options = ClientOptions::new()
        .with_allow_http(endpoint.starts_with("http://"))
        .with_no_system_certificates(true)
        .with_timeout_disabled()
        .with_read_timeout(PATIENCE);
    let mut roots = public.chain(own.transpose()?.into_iter().flatten().map(Ok));
    roots.try_fold(options, |options, root| Ok(options.with_root_certificate(root?)))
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

fn bucket(url: &str, endpoint: &str, region: &str, secret: Option<&Secret>) -> Result<Box<dyn ObjectStore>> {
    #[expect(deprecated, reason = "the Kubernetes client uses ring too, and the alternative is a second C library")]
    let provider = rustls::crypto::ring::default_provider();
    _ = provider.install_default();
    let (scheme, rest) = url.split_once("://").unwrap_or_default();
    let (name, prefix) = rest.split_once('/').unwrap_or((rest, ""));
    check_addresses(name, endpoint, region, secret)?;
    let options = client_options(secret, endpoint).map_err(|error| hopeless(format!("{AUTHORITIES}: {error}")))?;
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
            let mut all = settings(secret, $kind)?;
            let given = [$(($key, $value)),*].into_iter().filter(|(_, value)| !value.is_empty());
            all.extend(given.filter_map(|(key, value)| Some((key.parse().ok()?, value.trim_end_matches('/').into()))));
            let builder = $builder.with_client_options(options).with_retry(retry);
            let store = all.into_iter().fold(builder, |builder, (key, value)| builder.with_config(key, value)).build();
            Box::new(PrefixStore::new(store.map_err(hopeless)?, path(prefix)?))
        }};
    }
    Ok(match scheme {
        "s3" => {
            build!(AmazonS3Builder::from_env().with_bucket_name(name), S3, "endpoint" = endpoint, "region" = region)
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

/// A doubled slash counts as one.
fn path(text: &str) -> Result<Path> {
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
                Ok(Self { objects: Box::new(files), folder: Some(folder.clone()) })
            }
            Place::Bucket { url, endpoint, region, credentials } => {
                let secret = credentials.as_deref().map(read_folder).transpose()?;
                Ok(Self { objects: bucket(url, endpoint, region, secret.as_ref())?, folder: None })
            }
        }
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

    pub async fn write_small(&self, name: &str, bytes: Vec<u8>) -> Result {
        self.objects.put(&path(name)?, bytes.into()).await.map(drop).map_err(cannot("write", name))
    }

    pub async fn write(&self, name: &str) -> Result<Box<dyn MultipartUpload>> {
        self.objects.put_multipart(&path(name)?).await.map_err(cannot("write", name))
    }

    pub async fn remove_file(&self, name: &str) -> Result {
        let deleted = self.objects.delete_stream(futures::stream::iter([Ok(path(name)?)]).boxed());
        deleted.try_collect::<Vec<_>>().await.map(drop).map_err(cannot("remove", name))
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
mod tests {
    use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
    use tokio::net::TcpListener;
    use tokio::time::{Instant, sleep};

    use super::*;

    /// With these the library looks for no other credentials.
    fn static_keys() -> Secret {
        Secret::from(["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"].map(|key| (key.into(), "x y".into())))
    }

    /// Reads from a store that refuses its first requests. Gives the outcome, and when each request came.
    async fn read_through_outage(refusals: usize) -> (Result<Option<Vec<u8>>>, Vec<Instant>) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let endpoint = format!("http://{}", listener.local_addr().unwrap());
        let store = Store { objects: bucket("s3://b", &endpoint, "", Some(&static_keys())).unwrap(), folder: None };
        let mut requests = Vec::new();
        let serve = async {
            loop {
                let mut lines = BufReader::new(listener.accept().await.unwrap().0).lines();
                while lines.next_line().await.unwrap().is_some_and(|line| !line.is_empty()) {}
                requests.push(Instant::now());
                let status = if requests.len() > refusals { "200 OK" } else { "503 Service Unavailable" };
                let reply = format!("HTTP/1.1 {status}\r\nconnection: close\r\ncontent-length: 4\r\n\r\ndata");
                lines.get_mut().write_all(reply.as_bytes()).await.unwrap();
            }
        };
        // A paused clock leaps to the next timer while a socket is awaited, and that must not be the client's timeout.
        let tick = async {
            loop {
                sleep(Duration::from_millis(1)).await;
            }
        };
        let outcome = tokio::select! {
            outcome = store.read_small("file") => outcome,
            never = serve => never,
            never = tick => never,
        };
        (outcome, requests)
    }

    #[tokio::test(start_paused = true)]
    async fn a_store_gets_twelve_more_tries_at_least_half_a_second_apart() {
        let (outcome, requests) = read_through_outage(12).await;
        assert_eq!(outcome.unwrap().unwrap(), b"data");
        assert!(requests.windows(2).all(|pair| pair[1] - pair[0] >= Duration::from_millis(500)), "{requests:?}");
    }

    #[tokio::test(start_paused = true)]
    async fn a_store_that_stays_down_is_given_up_before_a_server_drops_its_snapshot() {
        let started = Instant::now();
        let (outcome, requests) = read_through_outage(usize::MAX).await;
        assert!(matches!(outcome, Err(Failure::Passing(_))), "{outcome:?}");
        assert_eq!(requests.len(), 13);
        assert!(started.elapsed() < crate::transfer::wire::PATIENCE, "{:?}", started.elapsed());
    }

    #[tokio::test]
    async fn keys_and_urls_mean_the_same_as_editors_and_shells_leave_them() {
        let folder = std::env::temp_dir().join(format!("redoubt-credentials-{}", std::process::id()));
        std::fs::create_dir_all(&folder).unwrap();
        for (key, value) in [("AWS_ACCESS_KEY_ID", "\u{feff}the-id \r\n"), ("AWS_SECRET_ACCESS_KEY", " the-key\n")] {
            std::fs::write(folder.join(key), value).unwrap();
        }
        let secret = read_folder(&folder).unwrap();
        std::fs::remove_dir_all(folder).unwrap();
        assert_eq!(secret.values().collect::<Vec<_>>(), ["the-id", "the-key"]);

        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let endpoint = format!("http://{}/", listener.local_addr().unwrap());
        let store = Store { objects: bucket("s3://b//shop//", &endpoint, "", Some(&secret)).unwrap(), folder: None };
        let request = async { BufReader::new(listener.accept().await.unwrap().0).lines().next_line().await.unwrap() };
        tokio::select! {
            outcome = store.read_small("file") => panic!("{outcome:?}"),
            line = request => assert_eq!(line.as_deref(), Some("GET /b/shop/file HTTP/1.1")),
        }
    }

    #[test]
    fn a_key_that_was_wrapped_is_named_and_not_shown() {
        for key in ["AWS_ACCESS_KEY_ID", "AWS_SESSION_TOKEN"] {
            let mut secret = static_keys();
            secret.insert(key.into(), "hush\nhush".into());
            let refusal = bucket("s3://b", "http://127.0.0.1:1", "", Some(&secret)).unwrap_err().to_string();
            assert!(
                refusal.starts_with(key) && refusal.contains("line break") && !refusal.contains("hush"),
                "{refusal}"
            );
        }
        let google = Secret::from([(GOOGLE_KEY.into(), "{\n}".into())]);
        assert_eq!(settings::<String>(Some(&google), GCS).unwrap(), [(GOOGLE_KEY.to_lowercase(), "{\n}".into())]);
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
        let secret = static_keys();
        let open =
            |url, endpoint, region| bucket(url, endpoint, region, Some(&secret)).map(drop).map_err(|it| it.to_string());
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
            let refusal = bucket(url, "http://127.0.0.1:1", "", Some(&secret)).unwrap_err().to_string();
            assert!(refusal.starts_with("the credentials Secret needs") && refusal.contains(needed), "{refusal}");
        }
    }
}
