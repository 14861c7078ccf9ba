//! The ten nodes: their pool file, their processes and their firewalls.

use std::fmt::Write;
use std::fs;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::Child;
use std::thread::{self, sleep};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process};

use crate::common::namespaces::{Host, Switch};
use crate::common::pool::write_certificate_for;
use crate::common::wait::{DEADLINE, until, until_within};
use crate::condition::Condition;
use crate::pages::Site;

pub(crate) const SHIELD: &str = "home";
pub(crate) const NAME_SERVERS: [&str; 2] = ["ns1", "ns2"];
/// No fault restarts these, so that a leak has time to show.
pub(crate) const NEVER_RESTARTED: [&str; 3] = ["ns1", "p1", "p2"];
const NAMES: [&str; 10] = [SHIELD, "ns1", "ns2", "p1", "p2", "p3", "p4", "p5", "p6", "p7"];
/// Four of their six shards are enough, so one fault of each series leaves every file readable.
const STORE_NODES: [&str; 6] = ["p2", "p3", "p4", "p5", "p6", "p7"];
/// A restart may drain for a minute.
const RESTART_DEADLINE: Duration = DEADLINE.saturating_add(Duration::from_secs(60));

pub(crate) struct Nodes {
    pub(crate) all: Vec<Node>,
    /// From the first kill of a crash of all nodes, until the last runs again.
    pub(crate) all_down: Condition,
    pub(crate) split: Condition,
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
        let (all, (all_down, split)) =
            (NAMES.into_iter().zip(10..).map(node).collect(), Default::default());
        let nodes = Self { all, all_down, split, origin };
        let hosts = Vec::from_iter(nodes.all.iter().map(|node| &node.host).chain([operator]));
        for host in &hosts {
            host.write("pool.secret", "a secret that is long enough for a pool");
            host.run("chmod 600 pool.secret");
            host.write("floodway.yaml", &nodes.pool_file(0));
        }
        // A hand-over leads to `<node>.<site>`.
        let names = Site::ALL.map(|site| [site.name().into(), format!("*.{}", site.name())]);
        write_certificate_for(names.as_flattened(), &hosts);
        nodes.start_all();
        nodes.await_meeting(operator);
        nodes
    }

    pub(crate) fn await_meeting(&self, operator: &Host) {
        until("the nodes have met", || {
            let status = operator.command("floodway status --json").output().unwrap().stdout;
            String::from_utf8_lossy(&status).matches("\"up\": true").count() == NAMES.len()
        });
    }

    /// Kills every node, and starts them again after `meanwhile`.
    pub(crate) fn crash_all(&self, meanwhile: impl FnOnce()) {
        self.all_down.during(|| {
            self.all.iter().for_each(|node| node.signal(Signal::KILL));
            self.all.iter().for_each(|node| _ = node.end(Signal::KILL));
            meanwhile();
            self.start_all();
        });
    }

    fn start_all(&self) {
        thread::scope(|scope| self.all.iter().for_each(|node| _ = scope.spawn(|| node.start())));
    }

    pub(crate) fn named(&self, name: &str) -> &Node {
        self.all.iter().find(|node| node.host.name == name).unwrap()
    }

    pub(crate) fn proxies(&self) -> &[Node] {
        &self.all[1..]
    }

    /// The nodes that keep the site's mirror.
    pub(crate) fn keepers(&self, site: Site) -> &[Node] {
        if site == Site::Shielded { &self.all } else { self.proxies() }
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
                _ if STORE_NODES.contains(name) => "[proxy, store]",
                _ => "proxy",
            };
            let limits = "cache: 8MiB, disk: 16MiB, uplink: 40Mbit/s, slots: 2";
            writeln!(text, "  {name}: {{address: {address}, roles: {roles}, {limits}}}").unwrap();
        }
        let fanout = 2 + revision % 2;
        writeln!(
            text,
            "overlay: {{search: {{fanout: {fanout}}}}}\nstore: {{large: 64KiB}}\nsites:"
        )
        .unwrap();
        let origin = format!("origin: 'http://{}'", self.origin);
        for site in Site::ALL {
            let mut keys = vec!["ttl: 2s".to_owned()];
            if site.has_tls() {
                keys.push("tls: {cert: site.crt, key: site.key, redirect: true}".into());
            }
            if site == Site::Shielded {
                keys.push(format!("monitor: {{node: {SHIELD}}}, trigger: {{rate: 10}}"));
            }
            if Site::MIRRORED.contains(&site) {
                let limit = site.origin_limit();
                keys.push(format!("{origin}, origin_limit: {{in_flight: {limit}}}, mirror: true"));
            }
            writeln!(text, "  {}: {{{}}}", site.name(), keys.join(", ")).unwrap();
        }
        if revision % 2 == 1 {
            writeln!(text, "  third.example: {{{origin}, ttl: 2s}}").unwrap();
        }
        text
    }
}

impl Node {
    /// Returns once the node handles signals.
    pub(crate) fn start(&self) {
        let (mut process, name) = (self.process.lock(), self.host.name);
        let before = self.starts();
        let parent = self.host.spawn(&format!("floodway run --node {name}"));
        until(&format!("{name} runs"), || self.starts() > before);
        let child = fs::read_to_string(format!("/proc/{0}/task/{0}/children", parent.id()));
        *process = Some((parent, Pid::from_raw(child.unwrap().trim().parse().unwrap()).unwrap()));
    }

    /// Has the node drain and run its program again. Returns once it does.
    pub(crate) fn restart(&self) {
        let (before, what) = (self.starts(), format!("{} has restarted", self.host.name));
        self.signal(Signal::USR2);
        until_within(RESTART_DEADLINE, &what, || self.starts() > before);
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

    fn starts(&self) -> usize {
        self.output().matches(&format!("node {} runs as", self.host.name)).count()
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
