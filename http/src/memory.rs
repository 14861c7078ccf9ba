//! How much memory this process may use: the machine's, or less if a control group limits it.

use std::fs;
use std::path::{Path, PathBuf};

/// In bytes.
pub fn limit() -> u64 {
    // A sandbox may hide /proc/meminfo.
    let info = rustix::system::sysinfo();
    let machine = (info.totalram as u64).saturating_mul(info.mem_unit.into());
    let [groups, mounts] = ["/proc/self/cgroup", "/proc/self/mountinfo"].map(read);
    cgroup_limit(&groups, &mounts).map_or(machine, |limit| limit.min(machine))
}

/// The least of the limits on the process's group and on those above it, in either version of
/// cgroups. The arguments are the files that cgroups(7) and proc_pid_mountinfo(5) describe.
fn cgroup_limit(groups: &str, mounts: &str) -> Option<u64> {
    let limit_in = |mount: Mount| {
        let own = mount.own_folder(groups)?;
        let visible = own.ancestors().take_while(|folder| folder.starts_with(&mount.point));
        visible.filter_map(|folder| mount.version.limit_of(folder)).min()
    };
    mounts.lines().filter_map(Mount::parse).filter_map(limit_in).min()
}

#[derive(Clone, Copy)]
enum Version {
    V1,
    V2,
}

impl Version {
    /// A group with no limit has `max`, or a number larger than any machine.
    fn limit_of(self, group: &Path) -> Option<u64> {
        match self {
            // This one also covers the groups above, which a container cannot see.
            Self::V1 => read(group.join("memory.stat"))
                .lines()
                .find_map(|line| line.strip_prefix("hierarchical_memory_limit ")?.parse().ok()),
            // Above `memory.high` a process is not killed, but is slowed until it is useless.
            Self::V2 => ["memory.max", "memory.high"]
                .into_iter()
                .filter_map(|name| read(group.join(name)).trim().parse().ok())
                .min(),
        }
    }
}

/// A mounted hierarchy that can limit memory.
struct Mount {
    version: Version,
    /// The group that is mounted. In a container it may be the container's own.
    root: PathBuf,
    point: PathBuf,
}

impl Mount {
    fn parse(line: &str) -> Option<Self> {
        let (mount, file_system) = line.split_once(" - ")?;
        let version = match Vec::from_iter(file_system.split(' '))[..] {
            ["cgroup2", ..] => Version::V2,
            ["cgroup", _, options] if lists_memory(options) => Version::V1,
            _ => return None,
        };
        let mut paths = mount.split(' ').skip(3).map(unescape);
        Some(Self { version, root: paths.next()?, point: paths.next()? })
    }

    fn own_folder(&self, groups: &str) -> Option<PathBuf> {
        let group = groups.lines().find_map(|line| {
            let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
            match self.version {
                Version::V1 => lists_memory(controllers).then_some(group),
                Version::V2 => controllers.is_empty().then_some(group),
            }
        })?;
        Some(self.point.join(Path::new(group).strip_prefix(&self.root).ok()?))
    }
}

fn lists_memory(controllers: &str) -> bool {
    controllers.split(',').any(|name| name == "memory")
}

/// systemd's names of groups often have a backslash.
fn unescape(path: &str) -> PathBuf {
    path.replace(r"\040", " ").replace(r"\134", r"\").into()
}

/// A file that cannot be read sets no limit.
fn read(path: impl AsRef<Path>) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The limit of a process in `groups`, if `root` is mounted as `file_system` and has `files`.
    fn limit_with(
        groups: &str,
        root: &str,
        file_system: &str,
        files: &[(&str, &str)],
    ) -> Option<u64> {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("memory.max"), "1").unwrap();
        let point = folder.path().join("the groups");
        for (name, text) in files {
            fs::create_dir_all(point.join(name).parent().unwrap()).unwrap();
            fs::write(point.join(name), format!("{text}\n")).unwrap();
        }
        let point = point.display().to_string().replace(' ', r"\040");
        let other = "22 1 8:1 / / rw - ext4 /dev/sda1 rw";
        cgroup_limit(
            groups,
            &format!("{other}\n35 24 0:30 {root} {point} rw shared:9 - {file_system}"),
        )
    }

    #[test]
    fn in_version_2_the_least_limit_on_the_way_up_counts() {
        let limit = |slice, max, high| {
            let files = [
                ("a.slice/memory.max", slice),
                ("a.slice/b.service/memory.max", max),
                ("a.slice/b.service/memory.high", high),
                ("a.slice/other.service/memory.max", "2"),
            ];
            limit_with("0::/a.slice/b.service\n", "/", "cgroup2 cgroup2 rw", &files)
        };
        assert_eq!(limit("max", "max", "max"), None);
        assert_eq!(limit("max", "500", "max"), Some(500));
        assert_eq!(limit("300", "500", "max"), Some(300));
        assert_eq!(limit("300", "500", "200"), Some(200));
    }

    #[test]
    fn a_container_finds_its_own_group_at_the_mount_point() {
        assert_eq!(
            limit_with("0::/\n", "/", "cgroup2 cgroup2 rw", &[("memory.max", "700")]),
            Some(700)
        );

        let groups = "5:cpu,cpuacct:/other\n4:memory:/lxc/a\\x2db\n0::/\n";
        let files = [("memory.stat", "rss 4\nhierarchical_memory_limit 900")];
        let limit = |file_system| limit_with(groups, r"/lxc/a\134x2db", file_system, &files);
        assert_eq!(limit("cgroup cgroup rw,memory"), Some(900));
        assert_eq!(limit("cgroup cgroup rw,cpu,cpuacct"), None);
    }
}
