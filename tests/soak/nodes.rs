//! The ten nodes: their pool file, their processes and their firewalls.

use std::fmt::Write;
use std::fs;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::Child;
use std::thread::sleep;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process};

use crate::common::namespaces::{Host, Switch};
use crate::common::wait::until;
use crate::pages::Site;

pub(crate) const SHIELD: &str = "home";
pub(crate) const NAME_SERVERS: [&str; 2] = ["ns1", "ns2"];
/// These are never restarted, so that a leak has the whole run to show.
pub(crate) const NEVER_RESTARTED: [&str; 3] = ["ns1", "p1", "p2"];
const NAMES: [&str; 10] = [SHIELD, "ns1", "ns2", "p1", "p2", "p3", "p4", "p5", "p6", "p7"];

pub(crate) struct Nodes {
    pub(crate) all: Vec<Node>,
    origin: Ipv4Addr,
}

pub(crate) struct Node {
    pub(crate) host: Host,
    /// The `nsenter` that waits for the node, and the node itself.
    process: Mutex<Option<(Child, Pid)>>,
}

impl Nodes {
    /// Returns when all nodes are up. `operator` gets the pool's files too.
    pub(crate) fn start(switch: &Switch, origin: Ipv4Addr, operator: &Host) -> Self {
        let node = |(name, number)| Node { host: switch.plug(name, number), process: None.into() };
        let nodes = Self { all: NAMES.into_iter().zip(10..).map(node).collect(), origin };
        for host in nodes.all.iter().map(|node| &node.host).chain([operator]) {
            host.write("pool.secret", "a secret that is long enough for a pool");
            host.run("chmod 600 pool.secret");
            host.write("floodway.yaml", &nodes.pool_file(0));
        }
        nodes.all.iter().for_each(Node::start);
        until("the nodes have met", || {
            let status = operator.attempt("floodway status --json").unwrap_or_default();
            status.matches("\"up\": true").count() == NAMES.len()
        });
        nodes
    }

    pub(crate) fn named(&self, name: &str) -> &Node {
        self.all.iter().find(|node| node.host.name == name).unwrap()
    }

    pub(crate) fn proxies(&self) -> &[Node] {
        &self.all[1..]
    }

    /// Gives every node another pool file, and has the running ones reload it.
    pub(crate) fn reload(&self, revision: usize) {
        for node in &self.all {
            node.host.write("draft.yaml", &self.pool_file(revision));
            fs::rename(node.host.path("draft.yaml"), node.host.path("floodway.yaml")).unwrap();
            node.signal(Signal::HUP);
        }
    }

    pub(crate) fn violations(&self) -> Vec<String> {
        self.all.iter().filter_map(Node::violation).collect()
    }

    /// Every other revision has one more site, and a wider search.
    fn pool_file(&self, revision: usize) -> String {
        let mut text = String::from("secret_file: pool.secret\nnodes:\n");
        for Node { host: Host { name, address, .. }, .. } in &self.all {
            let roles = match *name {
                SHIELD => "monitor",
                _ if NAME_SERVERS.contains(name) => "[dns, proxy]",
                _ => "proxy",
            };
            let limits = "cache: 8MiB, disk: 8MiB, uplink: 40Mbit/s, slots: 2";
            writeln!(text, "  {name}: {{address: {address}, roles: {roles}, {limits}}}").unwrap();
        }
        writeln!(text, "overlay: {{search: {{fanout: {}}}}}\nsites:", 2 + revision % 2).unwrap();
        let common = format!("origin: 'http://{}', ttl: 2s", self.origin);
        for site in Site::ALL {
            let (name, limit) = (site.name(), site.origin_limit());
            let monitor = format!("monitor: {{node: {SHIELD}}}, trigger: {{rate: 10}}, ");
            let monitor = if site == Site::Shielded { monitor.as_str() } else { "" };
            writeln!(text, "  {name}: {{{monitor}{common}, origin_limit: {{in_flight: {limit}}}}}")
                .unwrap();
        }
        if revision % 2 == 1 {
            writeln!(text, "  third.example: {{{common}}}").unwrap();
        }
        text
    }
}

impl Node {
    /// Returns once the node handles signals.
    pub(crate) fn start(&self) {
        let (mut process, name) = (self.process.lock(), self.host.name);
        let starts = || self.output().matches(&format!("node {name} runs as")).count();
        let before = starts();
        let parent = self.host.spawn(&format!("floodway run --node {name}"));
        until(&format!("{name} runs"), || starts() > before);
        let child = fs::read_to_string(format!("/proc/{0}/task/{0}/children", parent.id()));
        *process = Some((parent, Pid::from_raw(child.unwrap().trim().parse().unwrap()).unwrap()));
    }

    /// Waits until the node has exited, and returns whether its status was 0.
    pub(crate) fn end(&self, signal: Signal) -> bool {
        let (mut parent, node) = self.process.lock().take().unwrap();
        // After an earlier signal it may have ended already.
        let _ = kill_process(node, signal);
        parent.wait().unwrap().success()
    }

    pub(crate) fn freeze(&self, span: Duration) {
        self.signal(Signal::STOP);
        sleep(span);
        // `nsenter` stops when its child does, and wakes it in turn.
        kill_process(Pid::from_child(&self.process.lock().as_ref().unwrap().0), Signal::CONT)
            .unwrap();
    }

    pub(crate) fn lose_disk(&self) {
        fs::remove_dir_all(self.host.path("state")).unwrap();
    }

    /// Its folder in `/proc`.
    pub(crate) fn proc_folder(&self) -> PathBuf {
        format!("/proc/{}", self.process.lock().as_ref().unwrap().1.as_raw_pid()).into()
    }

    /// Drops all packets that come from these addresses.
    pub(crate) fn block_packets_from(&self, others: impl IntoIterator<Item = Ipv4Addr>) {
        let drop = |address| format!("ip saddr {address} drop;");
        let rules = String::from_iter(others.into_iter().map(drop));
        let chain = format!("chain in {{ type filter hook input priority 0; {rules} }}");
        self.host.write("rules", &format!("flush ruleset\ntable ip cuts {{\n{chain}\n}}\n"));
        self.host.run("nft --file rules");
    }

    pub(crate) fn signal(&self, signal: Signal) {
        if let Some((_, node)) = &*self.process.lock() {
            kill_process(*node, signal).unwrap();
        }
    }

    fn output(&self) -> String {
        fs::read_to_string(self.host.path("output")).unwrap_or_default()
    }

    fn violation(&self) -> Option<String> {
        let has_ended = self.process.lock().as_mut().unwrap().0.try_wait().unwrap().is_some();
        let output = self.output();
        let alarm = output.lines().find(|line| line.contains("panicked") || line.contains("ERROR"));
        let alarm = alarm.or(has_ended.then_some("it ended by itself"))?;
        Some(format!("{}: {alarm}", self.host.name))
    }
}
