//! The memory past which the kernel kills a process in a control group, as it does a container.

use std::{fs, path::Path};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct MemoryLimit {
    pub bytes: usize,
    /// What the kernel's buffers of sockets take of it now. Version 1 of control groups does not count them.
    pub socket_bytes: usize,
}

/// The lowest limit of the process's control group and of those above it.
pub fn of_control_group() -> Option<MemoryLimit> {
    lowest(Path::new("/sys/fs/cgroup"), &fs::read_to_string("/proc/self/cgroup").ok()?)
}

/// A container may see only its own group, mounted at the root, so folders that are missing are passed over.
fn lowest(root: &Path, memberships: &str) -> Option<MemoryLimit> {
    let limit_of = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(":/")?;
        let (mount, file) = match controllers {
            "" => ("", "memory.max"),
            "memory" => ("memory", "memory.limit_in_bytes"),
            _ => return None,
        };
        let read = |group: &Path| {
            let folder = root.join(mount).join(group);
            let bytes = fs::read_to_string(folder.join(file)).ok()?.trim().parse().ok()?;
            let socket_bytes = if controllers.is_empty() { socket_bytes(&folder).unwrap_or(0) } else { 0 };
            Some(MemoryLimit { bytes, socket_bytes })
        };
        Path::new(group).ancestors().filter_map(read).min()
    };
    memberships.lines().filter_map(limit_of).min()
}

fn socket_bytes(folder: &Path) -> Option<usize> {
    let statistics = fs::read_to_string(folder.join("memory.stat")).ok()?;
    statistics.lines().find_map(|line| line.strip_prefix("sock "))?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit(memberships: &str, files: &[(&str, &str)]) -> Option<usize> {
        find(memberships, files).map(|limit| limit.bytes)
    }

    fn find(memberships: &str, files: &[(&str, &str)]) -> Option<MemoryLimit> {
        let root = tempfile::tempdir().unwrap();
        for (path, text) in files {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        lowest(root.path(), memberships)
    }

    #[test]
    fn the_lowest_limit_on_the_way_to_the_root_counts_in_both_versions() {
        assert_eq!(limit("0::/\n", &[("memory.max", "1000\n")]), Some(1000));
        assert_eq!(limit("0::/\n", &[("memory.max", "max\n")]), None);
        let nested = [("a/memory.max", "700\n"), ("a/b/memory.max", "max\n"), ("c/memory.max", "5\n")];
        assert_eq!(limit("0::/a/b\n", &nested), Some(700));
        let old = [("memory/memory.limit_in_bytes", "900\n"), ("memory/c/memory.limit_in_bytes", "5\n")];
        assert_eq!(limit("5:cpu,cpuacct:/c\n4:memory:/pods/one\n0::/\n", &old), Some(900));
        assert_eq!(limit("nonsense", &old), None);
    }

    #[test]
    fn the_buffers_of_sockets_are_read_beside_the_limit() {
        let files = [("memory.max", "1000\n"), ("memory.stat", "anon 5\nsock_throttled 1\nsock 300\nshmem 0\n")];
        assert_eq!(find("0::/\n", &files), Some(MemoryLimit { bytes: 1000, socket_bytes: 300 }));
    }
}
