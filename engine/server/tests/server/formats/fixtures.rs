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
