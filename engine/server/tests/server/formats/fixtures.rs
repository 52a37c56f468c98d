//! Files that released versions wrote must always load. Add a folder for a release that writes something new, and
//! never rewrite one.

use std::{
    fs,
    path::{Path, PathBuf},
};

use super::{data, ours, rewrite_aof, saved, summary, with_aof};

fn folder_of(release: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(release)
}

#[test]
fn the_files_of_every_release_load_to_their_known_contents() {
    for release in ["0.1.0"] {
        let folder = folder_of(release);
        let rdb = ours().file("dump.rdb", fs::read(folder.join("dump.rdb")).unwrap());
        for launch in [rdb, with_aof(ours(), &folder.join("appendonlydir"))] {
            assert_eq!(
                summary(&launch.start()).join("\n") + "\n",
                fs::read_to_string(folder.join("summary.txt")).unwrap()
            );
        }
    }
}

/// The other servers that these files name are on loopback, and need not run.
#[test]
fn so_does_the_state_of_a_cluster_node_and_of_a_sentinel() {
    let file = |name| fs::read(folder_of("0.1.0").join(name)).unwrap();
    ours().in_cluster().file("nodes.conf", file("nodes.conf")).start().client().check(
        "cluster nodes => '8a3b96c084918a7a1fb2c188eb661f296f74aed3 ...myself,master... 0-99...26fc354d...100-16383...'",
    );
    let sentinel = crate::launch().args(["--sentinel", "--sentinel", "state-file", "state"]);
    sentinel.file("state", file("sentinel.state")).start().client().check(
        "sentinel myid => '52db9a6fcf5ad59b70f3828237fd5d74ac832462'
         sentinel get-master-addr-by-name cache => ['127.0.0.1' '1']",
    );
}

#[test]
#[ignore = "it adds the fixtures of this release"]
fn write_the_files_of_this_release() {
    let (server, folder) = (ours().args(["--appendfsync", "always"]).start(), folder_of(redoubt_base::REDOUBT_VERSION));
    data::fill(&mut server.client(), 520);
    rewrite_aof(&server);
    server.client().check(
        "
        select 9
        set late 1 pxat 4102444800789
        select 0
        multi
        rpush list:small last
        sadd set:small last
        zincrby zset:small 2 whole
        hincrby hash:small 1 5
        xadd stream:emptied 6-* f v
        exec
        xreadgroup group readers ann count 1 streams stream:long >
    ",
    );
    fs::create_dir(&folder).expect("this release has no fixtures yet");
    fs::write(folder.join("dump.rdb"), saved(&server)).unwrap();
    fs::write(folder.join("summary.txt"), summary(&server).join("\n") + "\n").unwrap();
    super::copy_files(&server.launch.path("appendonlydir"), &folder.join("appendonlydir"));
}
