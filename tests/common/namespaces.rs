//! A small network: hosts in namespaces of their own, on a switch with no route to anywhere else.
//!
//! The namespaces have no names. Each lives as long as its first process, which ends when the
//! test's end of a pipe closes. So even a test that is killed leaves no server or link behind.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::net::Ipv4Addr;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use rustix::thread::move_into_link_name_space;
use tempfile::TempDir;

use super::binary;
use super::skip::{require, require_programs_in};

/// Set aside for tests of networks (RFC 2544).
const SUBNET: &str = "198.18.0.0/24";
/// Debian keeps servers where a user's `PATH` may not look.
const PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
const PROGRAMS: [&str; 3] = ["ip", "nsenter", "unshare"];

/// Returns whether this machine can make namespaces and has `programs`. If not, skips the test.
#[track_caller]
pub(crate) fn is_possible(programs: &[&str]) -> bool {
    require_programs_in(PATH, &[&PROGRAMS[..], programs].concat())
        && require(
            unshare().arg("true").output().unwrap().status.success(),
            "root, with the right to make namespaces",
        )
}

fn unshare() -> Command {
    let mut command = Command::new("unshare");
    command.env_clear().env("PATH", PATH).args(["--net", "--mount", "--pid", "--kill-child"]);
    command
}

pub(crate) struct Switch(Host);

impl Switch {
    pub(crate) fn new() -> Self {
        let switch = Host::new("switch", Ipv4Addr::UNSPECIFIED);
        switch.run("ip link add switch up type bridge");
        Self(switch)
    }

    /// Returns a new host, whose address ends in `number`.
    pub(crate) fn plug(&self, name: &'static str, number: u8) -> Host {
        let host = Host::new(name, Ipv4Addr::new(198, 18, 0, number));
        let (port, far_end) = (format!("port{number}"), host.namespace("net"));
        self.0.run(&format!("ip link add {port} type veth peer name eth0 netns {far_end}"));
        self.0.run(&format!("ip link set {port} master switch up"));
        host.run(&format!("ip address add {}/24 dev eth0", host.address));
        // An IPv6 address would come a moment later, and a browser takes that for a new network.
        host.run("ip link set eth0 addrgenmode none");
        host.run("ip link set eth0 up");
        host.run("ip link set lo up");
        let routes = host.run("ip route show");
        assert!(routes.lines().all(|route| route.starts_with(SUBNET)), "a way out: {routes}");
        host
    }
}

pub(crate) struct Host {
    pub(crate) name: &'static str,
    pub(crate) address: Ipv4Addr,
    /// The host's process 1. When it ends, the kernel kills every other process of the host.
    first: Child,
    servers: Vec<Child>,
    folder: TempDir,
}

impl Host {
    fn new(name: &'static str, address: Ipv4Addr) -> Self {
        let mut first =
            unshare().arg("cat").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        // Until `cat` echoes, its namespaces may still be the machine's own.
        writeln!(first.stdin.as_ref().unwrap(), "ready").unwrap();
        let echo = BufReader::new(first.stdout.take().unwrap()).lines().next();
        assert_eq!(echo.expect("unshare failed").unwrap(), "ready");
        Self { name, address, first, servers: Vec::new(), folder: tempfile::tempdir().unwrap() }
    }

    /// Returns a path in the folder where the host's programs run.
    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, text: &str) {
        fs::write(self.path(name), text).unwrap();
    }

    /// Runs a command, split at spaces, and returns its standard output. Panics if it fails.
    #[track_caller]
    pub(crate) fn run(&self, command: &str) -> String {
        self.attempt(command).unwrap_or_else(|error| panic!("{}: {command}: {error}", self.name))
    }

    pub(crate) fn attempt(&self, command: &str) -> Result<String, String> {
        let output = self.command(command).output().unwrap();
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
    }

    /// Starts a server that stays in the foreground. If the test fails, the server's output is
    /// printed.
    pub(crate) fn spawn(&self, command: &str) -> Child {
        self.logged(command).spawn().unwrap()
    }

    pub(crate) fn logged(&self, line: &str) -> Command {
        let log = File::options().create(true).append(true).open(self.path("output")).unwrap();
        let mut command = self.command(line);
        command.stdout(log.try_clone().unwrap()).stderr(log);
        command
    }

    /// Replaces this host's `/etc/hosts` with a file that gives `name` the addresses of `hosts`.
    pub(crate) fn set_hosts(&self, name: &str, hosts: &[&Self]) {
        self.set_names(&Vec::from_iter(hosts.iter().map(|&host| (name, host))));
    }

    /// Like [`Self::set_hosts`], for several names.
    pub(crate) fn set_names(&self, names: &[(&str, &Host)]) {
        let lines = names.iter().map(|(name, host)| format!("{} {name}\n", host.address));
        self.write("hosts", &String::from_iter(lines));
        self.write("host.conf", "multi on\n");
        for file in ["hosts", "host.conf"] {
            self.run(&format!("mount --no-mtab --bind {file} /etc/{file}"));
        }
    }

    /// Like [`Self::spawn`], for a server that runs as long as the host exists.
    pub(crate) fn start(&mut self, command: &str) {
        self.servers.push(self.spawn(command));
    }

    /// Ends process 1, so the kernel sends SIGKILL to all others. The host's address goes silent.
    pub(crate) fn power_off(&mut self) {
        // Waiting closes the pipe.
        for process in [&mut self.first].into_iter().chain(&mut self.servers) {
            let _ = process.wait();
        }
    }

    /// Runs the test's own code with this host's network.
    pub(crate) fn block_on<F: Future>(&self, work: F) -> F::Output {
        let enter = |network: &File| move_into_link_name_space(network.as_fd(), None).unwrap();
        let home = File::open("/proc/thread-self/ns/net").unwrap();
        enter(&File::open(self.namespace("net")).unwrap());
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let output = runtime.unwrap().block_on(work);
        enter(&home);
        output
    }

    /// Builds a command that runs on this host. The word `floodway` stands for the binary under
    /// test.
    pub(crate) fn command(&self, line: &str) -> Command {
        let mut command = Command::new("nsenter");
        for (flag, kind) in [("net", "net"), ("mount", "mnt"), ("pid", "pid_for_children")] {
            command.arg(format!("--{flag}={}", self.namespace(kind)));
        }
        command.args(["env", "--chdir"]).arg(self.folder.path());
        let floodway = binary();
        let program = |word| if word == "floodway" { floodway.as_str() } else { word };
        command.args(line.split_whitespace().map(program));
        command.env_clear().env("PATH", PATH).stdin(Stdio::null());
        command
    }

    fn namespace(&self, kind: &str) -> String {
        format!("/proc/{}/ns/{kind}", self.first.id())
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        self.power_off();
        if std::thread::panicking()
            && let Ok(output) = fs::read_to_string(self.path("output"))
        {
            eprintln!("---- {} ----\n{output}", self.name);
        }
    }
}
