//! An S3 server on the control host, and backups as their user handles them.

use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use redoubt_harness::{Launch, peer};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Instance, Namespace, eventually, run};

/// An unused address that pods can reach.
pub fn on_control_host() -> SocketAddr {
    (Ipv4Addr::new(10, 200, 0, 1), Launch::unused_address().port()).into()
}

/// The bucket `backups`. Its server checks signatures, and keeps each object as a file.
pub struct Bucket {
    pub endpoint: String,
    folder: TempDir,
    server: Child,
}

impl Bucket {
    pub const KEY_ID: &str = "tester";
    pub const KEY: &str = "a/made+up/key";

    pub fn start() -> Self {
        let (folder, address) = (TempDir::new().unwrap(), on_control_host());
        std::fs::create_dir(folder.path().join("backups")).unwrap();
        let mut command = Command::new(peer("rclone"));
        command.args(["serve", "s3", "--config=", "--dir-cache-time=200ms", &format!("--addr={address}")]);
        command.arg(format!("--auth-key={},{}", Self::KEY_ID, Self::KEY)).arg(folder.path());
        let server = command.stderr(Stdio::null()).spawn().unwrap();
        eventually("the S3 server", || TcpStream::connect(address));
        Self { endpoint: format!("http://{address}"), folder, server }
    }

    /// Gives a namespace the credentials, as `echo` would leave them, and returns a destination that uses them.
    pub fn grant(&self, ns: &Namespace, key: &str) -> Value {
        let credentials = json!({"AWS_ACCESS_KEY_ID": Self::KEY_ID, "AWS_SECRET_ACCESS_KEY": format!("{key}\n")});
        ns.apply("Secret", "s3", json!({"stringData": credentials})).unwrap();
        json!({"url": "s3://backups/shop", "endpoint": self.endpoint, "credentialsSecret": {"name": "s3"}})
    }

    /// Of what is under that destination.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join("backups/shop").join(name)
    }

    /// The files under a folder there, in order.
    pub fn files(&self, folder: &str) -> Vec<PathBuf> {
        let found = run(&format!("find {} -type f", self.path(folder).display())).unwrap_or_default();
        let mut files: Vec<_> = found.lines().map(PathBuf::from).collect();
        files.sort();
        files
    }
}

impl Drop for Bucket {
    fn drop(&mut self) {
        _ = self.server.kill();
        _ = self.server.wait();
    }
}

impl Instance<'_> {
    /// `more` is merged into the resource.
    pub fn request_backup(&self, name: &str, mut more: Value) {
        more["spec"]["instance"] = json!(self.name);
        self.namespace.apply("RedoubtBackup", name, more).unwrap();
    }

    /// Waits until a backup has ended in `phase`, and returns its status.
    #[track_caller]
    pub fn await_backup(&self, name: &str, phase: &str) -> Value {
        let status = eventually("the backup to end", || {
            match self.namespace.get("RedoubtBackup", name).unwrap_or_default()["status"].take() {
                status if status["completionTime"].is_string() => Ok(status),
                status => Err(status),
            }
        });
        assert_eq!(status["phase"], phase, "{status}");
        status
    }

    #[track_caller]
    pub fn back_up(&self, name: &str, more: Value) -> Value {
        self.request_backup(name, more);
        self.await_backup(name, "Succeeded")
    }
}

impl Namespace {
    /// Deletes it, and waits until it has gone.
    pub fn destroy(self) {
        let name = self.name.clone();
        drop(self);
        run(&format!("kubectl wait namespace/{name} --for delete --timeout 10m")).unwrap();
    }
}
