//! A server's processes: reads their CPU time and memory from `/proc`, and kills them.

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::process::{Pid, Signal, WaitOptions, kill_process_group, waitpgid};

/// A process and all that it forks. They are killed when this is dropped.
pub(crate) struct ProcessGroup(Pid);

/// Nanoseconds on a core, by thread.
pub(crate) struct CpuTimes(HashMap<PathBuf, u64>);

impl ProcessGroup {
    pub(crate) fn spawn(command: &mut Command) -> Result<Self> {
        let child = command.process_group(0).spawn();
        let child = child.with_context(|| format!("cannot run {:?}", command.get_program()))?;
        Ok(Self(Pid::from_child(&child)))
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.processes().iter().all(|process| fs::read_link(process.join("exe")).is_err())
    }

    pub(crate) fn cpu_times(&self) -> CpuTimes {
        let threads = self.processes().into_iter().flat_map(|it| entries(&it.join("task")));
        let time = |thread: PathBuf| {
            let schedstat = fs::read_to_string(thread.join("schedstat")).ok()?;
            Some((thread, schedstat.split(' ').next()?.parse().ok()?))
        };
        CpuTimes(threads.filter_map(time).collect())
    }

    /// Resident memory, shared memory included. A page that two of them map counts twice.
    pub(crate) fn resident_bytes(&self) -> Result<u64> {
        let resident = |process: &PathBuf| {
            let status = fs::read_to_string(process.join("status"))?;
            let unmapped = memfd_bytes(process).saturating_sub(size(&status, "RssShmem")?);
            Ok(size(&status, "VmRSS")? + unmapped)
        };
        self.processes().iter().map(resident).sum()
    }

    /// The kernel's own record of the most that was resident, which misses no brief peak.
    pub(crate) fn high_water_bytes(&self) -> Result<u64> {
        let peak = |process: &PathBuf| size(&fs::read_to_string(process.join("status"))?, "VmHWM");
        self.processes().iter().map(peak).sum()
    }

    /// Their folders in `/proc`.
    fn processes(&self) -> Vec<PathBuf> {
        let (mut found, mut unvisited) = (Vec::new(), vec![self.0.to_string()]);
        while let Some(pid) = unvisited.pop() {
            let process = Path::new("/proc").join(pid);
            for thread in entries(&process.join("task")) {
                let children = fs::read_to_string(thread.join("children")).unwrap_or_default();
                unvisited.extend(children.split_whitespace().map(String::from));
            }
            found.push(process);
        }
        found
    }
}

impl Drop for ProcessGroup {
    /// Returns once all are gone, so that none writes to a folder that is being removed.
    fn drop(&mut self) {
        let _ = kill_process_group(self.0, Signal::KILL);
        while waitpgid(self.0, WaitOptions::empty()).is_ok() {}
    }
}

impl CpuTimes {
    /// Returns the CPU time spent since `before`. It subtracts thread by thread, so that an idle
    /// thread that has ended does not reduce the sum.
    pub(crate) fn since(&self, before: &Self) -> Duration {
        let spent = |(thread, now): (_, &u64)| now - before.0.get(thread).unwrap_or(&0);
        Duration::from_nanos(self.0.iter().map(spent).sum())
    }
}

/// The CPU time of all this process's children that have ended: fields 16 and 17 in proc_pid_stat(5).
pub(crate) fn ended_children_cpu() -> Result<Duration> {
    let stat = fs::read_to_string("/proc/self/stat")?;
    let fields = stat.rsplit(')').next().unwrap_or_default().split_whitespace().skip(13).take(2);
    Ok(Duration::from_millis(10) * fields.map(str::parse::<u32>).sum::<Result<u32, _>>()?)
}

/// A page of a memfd takes memory even if it is never touched through a mapping.
fn memfd_bytes(process: &Path) -> u64 {
    let is_memfd = |fd: &PathBuf| {
        fs::read_link(fd).is_ok_and(|target| target.to_string_lossy().starts_with("/memfd:"))
    };
    let files = entries(&process.join("fd")).into_iter().filter(is_memfd).flat_map(fs::metadata);
    let blocks: HashMap<_, _> = files.map(|file| (file.ino(), file.blocks())).collect();
    blocks.values().sum::<u64>() * 512
}

/// Lists a folder of `/proc`. The list is empty if the process has ended.
fn entries(folder: &Path) -> Vec<PathBuf> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()).collect()
}

fn size(status: &str, field: &str) -> Result<u64> {
    let line = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
    let kib = line.and_then(|line| line.trim().strip_suffix(" kB")?.parse::<u64>().ok());
    Ok(kib.with_context(|| format!("a process has no {field}, so it has ended"))? * 1024)
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use rustix::fs::{MemfdFlags, memfd_create};

    use super::*;

    #[test]
    fn sizes_are_in_kibibytes_and_a_missing_one_is_not_zero() {
        let status = "Name:\tnginx\nVmRSS:\t    5120 kB\nRssShmem:\t       0 kB\n";
        let sizes = ["VmRSS", "RssShmem", "Rss", "VmHWM"].map(|field| size(status, field).ok());
        assert_eq!(sizes, [Some(5 << 20), Some(0), None, None]);
    }

    #[test]
    fn a_new_thread_counts_in_full_and_one_that_ended_not_at_all() {
        let times = |all: [(&str, u64); 2]| CpuTimes(all.map(|(id, ns)| (id.into(), ns)).into());
        let (before, after) = (times([("1", 100), ("2", 900)]), times([("1", 130), ("3", 5)]));
        assert_eq!(after.since(&before), Duration::from_nanos(35));
    }

    #[test]
    fn a_memfd_counts_once_though_it_is_unmapped_and_open_twice() {
        let mut file = fs::File::from(memfd_create("body", MemfdFlags::CLOEXEC).unwrap());
        file.write_all(&vec![1; 2 << 20]).unwrap();
        let _again = file.try_clone().unwrap();
        assert_eq!(memfd_bytes(Path::new("/proc/self")), 2 << 20);
    }
}
