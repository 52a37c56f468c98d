//! A memory control group, in which the kernel kills a server as it would in a container. Making one needs root.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

const ROOT: &str = "/sys/fs/cgroup";

/// It is removed when this is dropped.
pub struct Container {
    folder: PathBuf,
    is_version_1: bool,
}

impl Container {
    pub fn new(limit_bytes: usize) -> Self {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let name = format!("redoubt-test-{}-{}", std::process::id(), COUNT.fetch_add(1, Relaxed));
        let memberships = fs::read_to_string("/proc/self/cgroup").expect("Linux has control groups");
        let own_group = memberships.lines().find_map(|line| Some(line.split_once(":memory:/")?.1));
        // In version 2 a group with processes can have no children with limits, unless it is the root.
        let parent = own_group.map_or(ROOT.into(), |group| Path::new(ROOT).join("memory").join(group));
        let container = Self { folder: parent.join(name), is_version_1: own_group.is_some() };
        fs::create_dir(&container.folder)
            .unwrap_or_else(|error| panic!("cannot make {}, which takes root: {error}", container.folder.display()));
        container.set_limit(limit_bytes);
        let swap = if container.is_version_1 { "memory.swappiness" } else { "memory.swap.max" };
        // A kernel without swap has no such file.
        let _ = fs::write(container.folder.join(swap), "0");
        container
    }

    pub fn set_limit(&self, bytes: usize) {
        let file = if self.is_version_1 { "memory.limit_in_bytes" } else { "memory.max" };
        fs::write(self.folder.join(file), bytes.to_string()).expect("the group takes a memory limit");
    }

    /// The words to put before a command, so that it runs in the group.
    pub(crate) fn wrapper(&self) -> [String; 4] {
        let members = self.folder.join("cgroup.procs").display().to_string();
        ["sh".into(), "-c".into(), r#"echo $$ >"$0" && exec "$@""#.into(), members]
    }

    /// How many processes the kernel has killed in it.
    pub fn kills(&self) -> u64 {
        let file = if self.is_version_1 { "memory.oom_control" } else { "memory.events" };
        let events = fs::read_to_string(self.folder.join(file)).expect("the group is there");
        events
            .lines()
            .find_map(|line| line.strip_prefix("oom_kill ")?.parse().ok())
            .expect("the group counts its kills")
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        // A server's forked child may outlive it for a moment.
        for _ in 0..500 {
            if fs::remove_dir(&self.folder).is_ok() {
                return;
            }
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
    }
}
