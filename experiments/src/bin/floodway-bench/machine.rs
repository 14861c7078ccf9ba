//! The machine under the benchmark: its two cores, its limits, and the programs that it has.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use anyhow::{Context, Result, bail};
use rustix::process::{Resource, Rlimit, getpid, getrlimit, set_child_subreaper, setrlimit};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::program::Program;

/// The other programs, each with the argument that makes it print its version.
const TOOLS: [(&str, &str); 9] = [
    ("nginx", "-v"),
    ("haproxy", "-v"),
    ("caddy", "version"),
    ("varnishd", "-V"),
    ("gdnsd", "-h"),
    ("knotd", "-V"),
    ("wrk", "-v"),
    ("h2load", "--version"),
    ("dnsperf", "-h"),
];

pub(crate) struct Machine {
    pub(crate) floodway: PathBuf,
    load_core: usize,
    server_core: usize,
}

impl Machine {
    /// Pins this thread to the load's core, and with it every program that it starts.
    pub(crate) fn claim(floodway: &Path) -> Result<Self> {
        let missing = || format!("{} is missing; `make bench` builds it", floodway.display());
        let floodway = floodway.canonicalize().with_context(missing)?;

        // The first and the last are the least likely to be two threads of one core.
        let allowed = sched_getaffinity(None)?;
        let cores: Vec<_> = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).collect();
        let [load_core, .., server_core] = cores[..] else { bail!("this needs two cores") };
        let mut only = CpuSet::new();
        only.set(load_core);
        sched_setaffinity(None, &only)?;

        let maximum = getrlimit(Resource::Nofile).maximum;
        setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?;
        // The workers of a killed server become this process's children, so it can wait for them.
        set_child_subreaper(Some(getpid()))?;
        Ok(Self { floodway, load_core, server_core })
    }

    pub(crate) fn on_server_core(&self, program: impl AsRef<OsStr>) -> Command {
        pinned(&self.server_core.to_string(), program)
    }

    /// The cores of `program` and those of its load, as `taskset` lists them.
    pub(crate) fn cores(&self, program: Program) -> [String; 2] {
        let Self { load_core, server_core, .. } = self;
        match program {
            Program::Threads(1) => [server_core; 2].map(usize::to_string),
            Program::Threads(_) => [(); 2].map(|()| format!("{load_core},{server_core}")),
            _ => [server_core, load_core].map(usize::to_string),
        }
    }

    /// The processor, the kernel and every program's version.
    pub(crate) async fn describe(&self) -> Result<String> {
        let cpuinfo = fs::read_to_string("/proc/cpuinfo")?;
        let model = cpuinfo.lines().find_map(|it| it.strip_prefix("model name")?.split_once(": "));
        let model = model.map_or(env::consts::ARCH, |(_, model)| model);
        let kernel = fs::read_to_string("/proc/sys/kernel/osrelease")?;
        // Congestion control paces large responses, and so changes what they cost.
        let congestion = fs::read_to_string("/proc/sys/net/ipv4/tcp_congestion_control")?;
        let mut versions = vec![format!("floodway {}", version(&self.floodway, "-V").await?)];
        for (tool, argument) in TOOLS {
            versions.push(format!("{tool} {}", version(tool.as_ref(), argument).await?));
        }
        let (kernel, congestion, versions) =
            (kernel.trim(), congestion.trim(), versions.join(", "));
        Ok(format!(
            "Machine: {model}, Linux {kernel}, TCP with {congestion}.\nVersions: {versions}."
        ))
    }
}

pub(crate) fn pinned(cores: &str, program: impl AsRef<OsStr>) -> Command {
    let mut taskset = command("taskset");
    taskset.args(["--cpu-list", cores]).arg(program);
    taskset
}

/// Also looks in `/usr/sbin`, which Debian leaves out of an ordinary user's path.
pub(crate) fn command(program: impl AsRef<OsStr>) -> Command {
    let mut path = env::var_os("PATH").unwrap_or_default();
    path.push(":/usr/local/sbin:/usr/sbin");
    let mut command = Command::new(program);
    command.env("PATH", path).stdin(Stdio::null());
    command
}

async fn version(program: &Path, argument: &str) -> Result<String> {
    let output = tokio::process::Command::from(command(program)).arg(argument).output().await;
    let output = output.with_context(|| {
        format!("cannot run {}; `make bench` installs it, or says what to", program.display())
    })?;
    let text = [output.stdout, output.stderr].concat();
    Ok(version_in(&String::from_utf8_lossy(&text)).unwrap_or("unknown").into())
}

fn version_in(text: &str) -> Option<&str> {
    let mut numbers = text.split(|it: char| !it.is_ascii_digit() && it != '.');
    numbers.find(|it| it.contains('.') && it.split('.').all(|part| !part.is_empty()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_is_the_first_number_with_a_dot_inside() {
        for (text, version) in [
            ("nginx version: nginx/1.22.1", Some("1.22.1")),
            ("HAProxy version 2.6.12-1+deb12u4 2025/10/03 - https://haproxy.org/", Some("2.6.12")),
            ("h2load nghttp2/1.52.0", Some("1.52.0")),
            ("See haproxy.org, page 2.", None),
        ] {
            assert_eq!(version_in(text), version);
        }
    }
}
