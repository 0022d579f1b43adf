//! The memory limit of the process's control group, as a container or a systemd unit sets it.

use std::fs::read_to_string;
use std::path::Path;

use crate::config::Config;

pub fn warn_if_too_small(config: &Config) {
    let membership = read_to_string("/proc/self/cgroup").unwrap_or_default();
    let limit = memory_limit(&membership, Path::new("/sys/fs/cgroup"));
    if let Some(limit) = limit.filter(|&limit| limit < config.peak_memory()) {
        tracing::warn!(
            "-m and the buffers need up to {} MiB, but the cgroup's memory limit is {} MiB, so the kernel may \
             kill the server: lower -m or --buffer-limit, or raise the limit",
            config.peak_memory() >> 20,
            limit >> 20
        );
    }
}

/// The lowest limit of the group and its ancestors, in either version of cgroups. In a container the group's
/// path may not exist, since the group is mounted as the root.
fn memory_limit(membership: &str, mount: &Path) -> Option<usize> {
    let limit_of = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (root, file) = match controllers {
            "" => (mount.to_owned(), "memory.max"),
            _ if controllers.split(',').any(|name| name == "memory") => {
                (mount.join("memory"), "memory.limit_in_bytes")
            }
            _ => return None,
        };
        let groups = Path::new(group.trim_start_matches('/')).ancestors();
        groups.filter_map(|group| read_to_string(root.join(group).join(file)).ok()?.trim().parse().ok()).min()
    };
    membership.lines().filter_map(limit_of).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_limit_of_any_ancestor_counts_in_both_versions() {
        let mount = tempfile::tempdir().unwrap();
        for (file, text) in [
            ("a/memory.max", "500\n"),
            ("a/b/memory.max", "max\n"),
            ("memory/memory.limit_in_bytes", "700\n"),
        ] {
            let path = mount.path().join(file);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        }
        let limits = ["0::/a/b\n", "0::/\n", "3:cpu:/a\n2:memory:/docker/1\n"]
            .map(|membership| memory_limit(membership, mount.path()));
        assert_eq!(limits, [Some(500), None, Some(700)]);
    }
}
