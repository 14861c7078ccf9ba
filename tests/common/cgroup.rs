//! A control group beneath the test's own, which is removed when the test ends.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::skip::skip_even_in_ci;
use super::wait::until;

pub(crate) struct Cgroup(PathBuf);

impl Cgroup {
    /// A group of version 2. Skips the test if none can be made.
    pub(crate) fn unified() -> Option<Self> {
        Self::make("--types cgroup2", "").or_else(|| skipped("the right to make a cgroup"))
    }

    /// A group of either version whose processes may use this many bytes. Skips the test if none
    /// can be made.
    pub(crate) fn with_memory(bytes: usize) -> Option<Self> {
        let limited = |group: Option<Self>, file| {
            group.filter(|group| fs::write(group.0.join(file), bytes.to_string()).is_ok())
        };
        limited(Self::make("--types cgroup --options memory", "memory"), "memory.limit_in_bytes")
            .or_else(|| limited(Self::make("--types cgroup2", ""), "memory.max"))
            .or_else(|| skipped("the right to make a cgroup with a memory limit"))
    }

    /// A line of shell that moves its own process into a new group within this one.
    pub(crate) fn entering(&self) -> String {
        let inner = self.0.join("inner").display().to_string();
        format!("mkdir '{inner}' && echo 0 > '{inner}/cgroup.procs'")
    }

    /// The most memory that the group has used. Version 1 leaves sockets' buffers out.
    pub(crate) fn peak_memory(&self) -> Option<usize> {
        let read = |file| fs::read_to_string(self.0.join(file)).ok()?.trim().parse().ok();
        read("memory.max_usage_in_bytes").or_else(|| read("memory.peak"))
    }

    fn make(mount: &str, controller: &str) -> Option<Self> {
        let mut findmnt = Command::new("findmnt");
        findmnt.args(["--first-only", "--noheadings", "--output=TARGET"]).args(mount.split(' '));
        let point = String::from_utf8(findmnt.output().ok()?.stdout).ok()?;
        let groups = fs::read_to_string("/proc/self/cgroup").ok()?;
        let own = groups.lines().find_map(|line| line.split_once(&format!(":{controller}:/")))?.1;
        let name = format!("floodway-test-{:08x}", rand::random::<u32>());
        let folder = Path::new(point.lines().next()?).join(own).join(name);
        fs::create_dir(&folder).is_ok().then(|| Self(folder))
    }
}

fn skipped(missing: &str) -> Option<Cgroup> {
    skip_even_in_ci(missing);
    None
}

/// A group can be removed only once its processes have ended, and its own groups are gone.
fn remove(group: &Path) -> bool {
    let entries = fs::read_dir(group).into_iter().flatten().flatten().map(|entry| entry.path());
    entries.filter(|path| path.is_dir()).all(|inner| remove(&inner))
        && fs::remove_dir(group).is_ok()
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        until("the cgroup is removed", || remove(&self.0));
    }
}
