//! A bucket's client against servers on loopback that behave as particular stores do.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;
use tokio::time::{Instant, sleep};

use super::*;
use crate::transfer::tests::bucket;

/// Reads from a store that refuses its first requests. Gives the outcome, and when each request came.
async fn read_through_outage(refusals: usize) -> (Result<Option<Vec<u8>>>, Vec<Instant>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let endpoint = format!("http://{}", listener.local_addr().unwrap());
    let store = Store::in_bucket(&bucket(&endpoint, &[])).unwrap();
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
    let store =
        Store::in_bucket(&Bucket { url: "s3://b//shop//", secret: Some(secret), ..bucket(&endpoint, &[]) }).unwrap();
    let request = async { BufReader::new(listener.accept().await.unwrap().0).lines().next_line().await.unwrap() };
    tokio::select! {
        outcome = store.read_small("file") => panic!("{outcome:?}"),
        line = request => assert_eq!(line.as_deref(), Some("GET /b/shop/file HTTP/1.1")),
    }
}

/// A server that accepts every write that its rule does not refuse.
struct Mock {
    endpoint: String,
    /// The heads of the requests that it has accepted, in lower case.
    accepted: Arc<Mutex<Vec<String>>>,
}

impl Mock {
    async fn start(refuses: fn(&str) -> bool) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mock = Self { endpoint: format!("http://{}", listener.local_addr().unwrap()), accepted: Arc::default() };
        let accepted = Arc::clone(&mock.accepted);
        tokio::spawn(async move {
            loop {
                let mut stream = BufReader::new(listener.accept().await.unwrap().0);
                let mut head = String::new();
                while stream.read_line(&mut head).await.unwrap() > "\r\n".len() {}
                let head = head.to_lowercase();
                let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
                stream.read_exact(&mut vec![0; length.unwrap_or(0)]).await.unwrap();
                let (status, body) = if refuses(&head) {
                    ("400 Bad Request", "<Error><Code>InvalidRequest</Code></Error>")
                } else {
                    accepted.lock().unwrap().push(head);
                    ("200 OK", "<Result><UploadId>1</UploadId><ETag>1</ETag></Result>")
                };
                let headers = format!("connection: close\r\netag: 1\r\ncontent-length: {}", body.len());
                stream.write_all(format!("HTTP/1.1 {status}\r\n{headers}\r\n\r\n{body}").as_bytes()).await.unwrap();
            }
        });
        mock
    }

    fn accepted(&self, start: &str) -> Vec<String> {
        self.accepted.lock().unwrap().iter().filter(|head| head.starts_with(start)).cloned().collect()
    }
}

/// Makes each kind of write that a backup does.
async fn write_all(bucket: &Bucket<'_>) -> Result {
    let mut store = Store::in_bucket(bucket)?;
    store.try_upload("trial").await?;
    let mut upload = store.write("file").await?;
    upload.put_part(PutPayload::from_static(b"data")).await.map_err(cannot("write", "file"))?;
    upload.complete().await.map_err(cannot("write", "file"))?;
    store.write_small("manifest", b"{}".into()).await?;
    store.remove_file("old").await
}

fn has_checksum(head: &str) -> bool {
    head.contains("\nx-amz-checksum-sha256: ")
}

#[tokio::test]
async fn uploads_have_checksums_only_where_the_store_demands_them() {
    type Rule = fn(&str) -> bool;
    let object_lock: Rule = |head| head.starts_with("put ") && !has_checksum(head);
    let of_whole_objects: Rule = |head| head.starts_with("put /b/manifest") && !has_checksum(head);
    let knows_none: Rule = |head| head.contains("\nx-amz-checksum-");
    for (rule, expected) in [(object_lock, [true, true]), (of_whole_objects, [false, true]), (knows_none, [false; 2])] {
        let mock = Mock::start(rule).await;
        write_all(&bucket(&mock.endpoint, &[])).await.unwrap();
        assert_eq!(["put /b/file", "put /b/manifest"].map(|start| has_checksum(&mock.accepted(start)[0])), expected);
        assert_eq!(mock.accepted("post /b/trial").len(), mock.accepted("delete /b/trial").len());
    }
}

#[tokio::test]
async fn a_store_that_takes_no_upload_fails_the_trial() {
    let mock = Mock::start(|head| head.starts_with("put ")).await;
    let failure = write_all(&bucket(&mock.endpoint, &[])).await.unwrap_err().to_string();
    assert!(failure.starts_with("cannot write trial") && failure.contains("InvalidRequest"), "{failure}");
}

#[tokio::test]
async fn files_are_removed_from_a_store_that_refuses_bulk_deletes() {
    let mock = Mock::start(|head| head.contains("?delete")).await;
    write_all(&bucket(&mock.endpoint, &[])).await.unwrap();
    assert_eq!(mock.accepted("delete /b/old ").len(), 1);
}

#[tokio::test]
async fn a_kms_key_alone_turns_encryption_on() {
    let mock = Mock::start(|head| {
        let is_encrypted = head.contains("\nx-amz-server-side-encryption: aws:kms")
            && head.contains("\nx-amz-server-side-encryption-aws-kms-key-id: alias/backups");
        (head.contains("?uploads") || head.starts_with("put /b/manifest")) && !is_encrypted
    })
    .await;
    write_all(&bucket(&mock.endpoint, &[])).await.unwrap_err();
    write_all(&bucket(&mock.endpoint, &[("AWS_SSE_KMS_KEY_ID", "alias/backups")])).await.unwrap();
}

#[tokio::test]
async fn requests_go_through_the_secrets_proxy_unless_it_excludes_the_store() {
    let store = Mock::start(|_| false).await;
    let proxy = Mock::start(|_| false).await;
    let excluding = [("HTTP_PROXY", proxy.endpoint.as_str()), ("NO_PROXY", "127.0.0.1")];
    write_all(&bucket(&store.endpoint, &excluding[..1])).await.unwrap();
    assert_eq!(proxy.accepted(&format!("put {}/b/manifest", store.endpoint)).len(), 1);
    assert_eq!(store.accepted("").len(), 0);
    write_all(&bucket(&store.endpoint, &excluding)).await.unwrap();
    assert_eq!(store.accepted("put /b/manifest").len(), 1);
}

#[tokio::test]
async fn a_store_with_tls_is_reached_through_a_tunnel() {
    let proxy = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", proxy.local_addr().unwrap());
    let store = Store::in_bucket(&bucket("https://127.0.0.1:1", &[("HTTPS_PROXY", &url)])).unwrap();
    let request = async { BufReader::new(proxy.accept().await.unwrap().0).lines().next_line().await.unwrap() };
    tokio::select! {
        outcome = store.read_small("file") => panic!("{outcome:?}"),
        line = request => assert_eq!(line.as_deref(), Some("CONNECT 127.0.0.1:1 HTTP/1.1")),
    }
}
