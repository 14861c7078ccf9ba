//! The process's own metrics, under the names that every Prometheus client gives them.
//!
//! The `prometheus` crate's collector counts CPU in whole seconds, in which a node's load is lost.

use std::fs;
use std::time::SystemTime;

use rustix::process::{Resource, getrlimit};

use super::Readings;

/// `USER_HZ`, which is part of Linux's interface, whatever the kernel's own tick.
const TICKS_PER_SECOND: f64 = 100.0;

pub(super) fn read(started: SystemTime, readings: &mut Readings) {
    let [stat, status] = ["stat", "status"]
        .map(|file| fs::read_to_string(format!("/proc/self/{file}")).unwrap_or_default());
    let size = |key| field(&status, key).map(|kibibytes| kibibytes * 1024.0);
    let open = fs::read_dir("/proc/self/fd").ok().map(|files| files.count() as f64);
    let limit = getrlimit(Resource::Nofile).current.map(|limit| limit as f64);
    let started = started.duration_since(SystemTime::UNIX_EPOCH).ok().map(|at| at.as_secs_f64());
    for (name, help, value) in [
        ("process_resident_memory_bytes", "Memory that is in RAM.", size("VmRSS:")),
        ("process_virtual_memory_bytes", "Address space in use.", size("VmSize:")),
        ("process_threads", "Threads.", field(&status, "Threads:")),
        ("process_open_fds", "Open files and sockets.", open),
        ("process_max_fds", "The limit on open files and sockets.", limit),
        ("process_start_time_seconds", "When the node started, in seconds since 1970.", started),
    ] {
        if let Some(value) = value {
            readings.gauge(name, help).set(&[], value);
        }
    }
    if let Some(seconds) = cpu_seconds(&stat) {
        readings.counter("process_cpu_seconds_total", "User and system time.").set(&[], seconds);
    }
    readings
        .gauge("floodway_build_info", "Always 1. Its label is the node's version.")
        .set(&[("version", env!("CARGO_PKG_VERSION"))], 1);
}

fn field(status: &str, key: &str) -> Option<f64> {
    status.lines().find_map(|line| line.strip_prefix(key))?.split_whitespace().next()?.parse().ok()
}

/// Fields 14 and 15 (proc_pid_stat(5)). The second is the program's name, which may hold anything.
fn cpu_seconds(stat: &str) -> Option<f64> {
    let mut times = stat.rsplit_once(')')?.1.split_whitespace().skip(11);
    let mut ticks = || times.next()?.parse::<f64>().ok();
    Some((ticks()? + ticks()?) / TICKS_PER_SECOND)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cpu_time_is_found_whatever_the_program_is_called() {
        let stat = "7 (flood) way) S 1 7 7 0 -1 4194560 900 0 3 0 125 25 0 0 20 0 5 0";
        assert_eq!((cpu_seconds(stat), cpu_seconds("")), (Some(1.5), None));
    }
}
