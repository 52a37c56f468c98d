//! The operator as a process.

use std::fs;
use std::net::TcpListener;
use std::process::Command;

use serde_json::json;

#[test]
fn it_takes_all_the_open_files_that_it_may() {
    let api_server = TcpListener::bind("127.0.0.1:0").unwrap();
    let kubeconfig = format!("{}/kubeconfig", env!("CARGO_TARGET_TMPDIR"));
    let config = json!({
        "current-context": "test",
        "contexts": [{"name": "test", "context": {"cluster": "test"}}],
        "clusters": [{"name": "test", "cluster": {"server": format!("http://{}", api_server.local_addr().unwrap())}}],
    });
    fs::write(&kubeconfig, config.to_string()).unwrap();
    let mut command = Command::new("prlimit");
    command.args(["--nofile=100:900", env!("CARGO_BIN_EXE_redoubt-operator"), "--default-image", "localhost/none"]);
    let mut operator = command.env_clear().env("KUBECONFIG", kubeconfig).spawn().unwrap();

    api_server.set_nonblocking(true).unwrap();
    while api_server.accept().is_err() {
        assert_eq!(operator.try_wait().unwrap(), None, "it ended before it called the API server");
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    let limits = fs::read_to_string(format!("/proc/{}/limits", operator.id())).unwrap();
    operator.kill().unwrap();
    operator.wait().unwrap();
    let files = limits.lines().find_map(|line| line.strip_prefix("Max open files")).unwrap();
    assert_eq!(files.split_whitespace().collect::<Vec<_>>(), ["900", "900", "files"]);
}
