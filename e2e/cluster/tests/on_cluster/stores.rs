//! A store that namespaces share, one that refuses to delete, and MinIO with Object Lock, SSE-KMS and its own CA.

use std::fs;
use std::net::SocketAddr;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use redoubt_harness::peer;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::backups::await_metric;
use crate::harness::http::{Listener, Request, certificate, reply};
use crate::harness::{Bucket, Instance, Namespace, eventually, on_control_host, run};

/// Its schedule takes no backup during a test, and keeps one.
fn scheduling<'a>(ns: &'a Namespace, destination: &Value) -> Instance<'a> {
    Instance::with_data(ns, json!({"backup": {"schedule": "@yearly", "keep": 1, "destination": destination}})).0
}

/// Takes a backup as the schedule would, and gives its status.
fn back_up_on_schedule(instance: &Instance, name: &str) -> Value {
    let labels = json!({"redoubt.dev/scheduled-for": instance.resource()["metadata"]["uid"]});
    instance.back_up(name, json!({"metadata": {"labels": labels}}))
}

#[track_caller]
fn await_backups(ns: &Namespace, expected: &[&str]) {
    eventually("retention", || match ns.names("RedoubtBackup") {
        names if names == expected => Ok(()),
        names => Err(names),
    });
}

#[test]
fn latest_takes_neither_a_wiped_backup_nor_another_namespaces() {
    let shop = Namespace::new();
    let other = shop.sibling();
    let bucket = Bucket::start();
    let destination = bucket.grant(&shop, Bucket::KEY);
    bucket.grant(&other, Bucket::KEY);
    let cache = scheduling(&shop, &destination);
    cache.query::<()>(&["EVAL", "for key = 1, 99 do redis.call('SET', key, key) end", "0"]);
    let good = back_up_on_schedule(&cache, "good")["id"].take();

    let restore = |backup| json!({"bootstrap": {"backup": backup}});
    let namesake = Instance::create(&other, "cache", restore(json!({"destination": destination, "optional": true})));
    let from_shop = json!({"destination": destination, "namespace": shop.name, "instance": "cache"});
    let clone = Instance::create(&other, "clone", restore(from_shop));
    for (instance, keys) in [(namesake, 0), (clone, 100)] {
        instance.wait_ready();
        assert_eq!(instance.query::<u32>(&["DBSIZE"]), keys);
    }

    cache.query::<()>(&["FLUSHALL"]);
    cache.query::<()>(&["SET", "one", "key"]);
    back_up_on_schedule(&cache, "wiped-1");
    assert_eq!(back_up_on_schedule(&cache, "wiped-2")["keptBeforeFall"], json!([good]));
    await_backups(&shop, &["good", "wiped-2"]);
    let mut choice = json!({"destination": destination, "instance": "cache", "optional": true});
    let copy = Instance::create(&shop, "copy", restore(choice.clone()));
    let refusal = copy.wait_for("Stalled", "BootstrapFailed");
    assert!(refusal.contains(&format!("{} before it has 100", good.as_str().unwrap())), "{refusal}");
    choice["id"] = good;
    choice["optional"] = json!(false);
    copy.set_spec(restore(choice));
    copy.wait_ready();
    assert_eq!(copy.query::<u32>(&["DBSIZE"]), 100);

    cache.back_up("meant", json!({"spec": {"acceptFall": true}}));
    back_up_on_schedule(&cache, "small");
    await_backups(&shop, &["meant", "small"]);
    assert_eq!(bucket.files("cache").len(), 4);
}

#[test]
fn a_store_that_refuses_to_delete_is_a_condition_and_a_metric() {
    let ns = Namespace::new();
    let bucket = Bucket::start();
    let store: SocketAddr = bucket.endpoint.trim_start_matches("http://").parse().unwrap();
    let may_delete = Arc::new(AtomicBool::new(false));
    let is_allowed = Arc::clone(&may_delete);
    let gateway = Listener::start(move |mut client| {
        let request = Request::read(&mut client)?;
        let is_bulk_delete = request.head.contains("?delete");
        if is_bulk_delete || (request.head.starts_with("DELETE ") && !is_allowed.load(Relaxed)) {
            return reply(&mut client, "403 Forbidden", "");
        }
        request.forward(store, &mut client)
    });
    let mut destination = bucket.grant(&ns, Bucket::KEY);
    destination["endpoint"] = json!(format!("http://{}", gateway.address));
    let cache = scheduling(&ns, &destination);
    back_up_on_schedule(&cache, "a");
    back_up_on_schedule(&cache, "b");
    eventually("the condition", || match cache.condition("RetentionSucceeded") {
        it if it["status"] == "False" && it["message"].to_string().contains("cannot remove") => Ok(()),
        other => Err(other),
    });
    cache.wait_for("BackupSucceeded", "Stored");
    cache.wait_for_event("Warning", "RetentionFailed", "403");
    await_metric(&ns, "retention_failing", "1");

    may_delete.store(true, Relaxed);
    back_up_on_schedule(&cache, "c");
    cache.wait_for("RetentionSucceeded", "Pruned");
    await_metric(&ns, "retention_failing", "0");
    await_backups(&ns, &["c"]);
    assert_eq!(bucket.files("cache").len(), 2);
}

/// It has the KMS key `backups`, and a certificate that no public authority has signed.
struct Minio {
    endpoint: String,
    certificate: String,
    folder: TempDir,
    server: Child,
}

impl Minio {
    fn start() -> Self {
        let folder = TempDir::new().unwrap();
        let address = on_control_host();
        let identity = certificate();
        fs::write(folder.path().join("public.crt"), identity.cert.pem()).unwrap();
        fs::write(folder.path().join("private.key"), identity.signing_key.serialize_pem()).unwrap();
        let kms_key = format!("backups:{}=", "A".repeat(43));
        let mut command = Command::new(peer("minio"));
        command.args(["server", "--certs-dir=.", &format!("--address={address}"), "data"]);
        command.current_dir(folder.path()).env_clear().env("HOME", folder.path()).envs([
            ("MINIO_ROOT_USER", Bucket::KEY_ID),
            ("MINIO_ROOT_PASSWORD", Bucket::KEY),
            ("MINIO_KMS_SECRET_KEY", &kms_key),
            ("MINIO_BROWSER", "off"),
            ("MINIO_UPDATE", "off"),
        ]);
        let server = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        Self { endpoint: format!("https://{address}"), certificate: identity.cert.pem(), folder, server }
    }

    fn request(&self, flags: &str, path: &str) -> Result<String, String> {
        let trust = format!("--cacert {}/public.crt", self.folder.path().display());
        let login = format!("--aws-sigv4 aws:amz:us-east-1:s3 --user {}:{}", Bucket::KEY_ID, Bucket::KEY);
        let common = "--silent --show-error --fail --noproxy * --header x-amz-content-sha256:UNSIGNED-PAYLOAD";
        run(&format!("curl {common} {trust} {login} {flags} {}/{path}", self.endpoint))
    }
}

impl Drop for Minio {
    fn drop(&mut self) {
        _ = self.server.kill();
        _ = self.server.wait();
    }
}

/// Unlike S3, MinIO does not demand checksums under Object Lock, so the Secret asks for them. MinIO verifies them.
#[test]
fn minio_takes_locked_and_encrypted_backups_with_checksums_over_its_own_ca() {
    let ns = Namespace::new();
    let minio = Minio::start();
    eventually("MinIO", || minio.request("--request PUT --header x-amz-bucket-object-lock-enabled:true", "locked"));
    let lock = "<ObjectLockConfiguration><ObjectLockEnabled>Enabled</ObjectLockEnabled><Rule><DefaultRetention>\
                <Mode>COMPLIANCE</Mode><Days>1</Days></DefaultRetention></Rule></ObjectLockConfiguration>";
    minio.request(&format!("--request PUT --data-binary {lock}"), "locked?object-lock=").unwrap();
    let secret = json!({
        "AWS_ACCESS_KEY_ID": Bucket::KEY_ID,
        "AWS_SECRET_ACCESS_KEY": Bucket::KEY,
        "AWS_SSE_KMS_KEY_ID": "backups",
        "AWS_CHECKSUM_ALGORITHM": "sha256",
        "ca.crt": minio.certificate,
    });
    ns.apply("Secret", "s3", json!({"stringData": secret})).unwrap();
    let destination = json!({"url": "s3://locked", "endpoint": minio.endpoint, "credentialsSecret": {"name": "s3"}});
    let cache = scheduling(&ns, &destination);
    let manifest = |status: Value| status["location"].as_str().unwrap().replace("s3://", "") + "/manifest.json";
    let expired = manifest(back_up_on_schedule(&cache, "a"));
    let kept = manifest(back_up_on_schedule(&cache, "b"));
    assert!(minio.request("--head", &expired).unwrap_err().contains("404"));
    let headers = minio.request("--head --header x-amz-checksum-mode:ENABLED", &kept).unwrap().to_lowercase();
    for header in ["object-lock-mode: compliance", "server-side-encryption: aws:kms", "checksum-sha256: "] {
        assert!(headers.contains(header), "{headers}");
    }

    let bootstrap = json!({"backup": {"destination": destination, "instance": "cache"}});
    let copy = Instance::create(&ns, "copy", json!({"bootstrap": bootstrap}));
    copy.wait_ready();
    copy.assert_has_data();
}
