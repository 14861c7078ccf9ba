//! A pool for one site, with a node on each of some hosts.

use std::fs;
use std::process::{Child, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use super::namespaces::Host;
use super::wait::until;

pub(crate) const SITE: &str = "www.example.org";

/// Writes the pool file on each host. Each node has its host's name and the given roles.
pub(crate) fn write_pool_files(nodes: &[(&Host, &str)], site: &str) {
    let nodes = nodes.iter().map(|&(host, roles)| (host, format!("roles: [{roles}]")));
    write_pool_files_with(&Vec::from_iter(nodes), site);
}

/// Like [`write_pool_files`], with all of each node's keys but its address.
pub(crate) fn write_pool_files_with(nodes: &[(&Host, String)], site: &str) {
    let node = |(host, keys): &(&Host, String)| {
        format!("  {}: {{address: {}, {keys}}}\n", host.name, host.address)
    };
    let listed = String::from_iter(nodes.iter().map(node));
    let text = format!("secret_file: pool.secret\nnodes:\n{listed}sites:\n  {SITE}: {{{site}}}\n");
    for (host, _) in nodes {
        host.write("floodway.yaml", &text);
        host.write("pool.secret", &"secret".repeat(6));
    }
}

/// Writes one self-signed `site.crt`, and its `site.key`, on each host.
pub(crate) fn write_certificate(hosts: &[&Host]) {
    write_certificate_for(&[SITE.to_owned()], hosts);
}

/// Like [`write_certificate`], for other names.
pub(crate) fn write_certificate_for(names: &[String], hosts: &[&Host]) {
    let made = rcgen::generate_simple_self_signed(names).unwrap();
    for host in hosts {
        host.write("site.crt", &made.cert.pem());
        host.write("site.key", &made.signing_key.serialize_pem());
    }
}

/// A running node, which ends when this is dropped.
pub(crate) struct Node(Child);

impl Node {
    pub(crate) fn spawn(host: &Host) -> Self {
        let mut command = host.logged(&format!("floodway run --tethered --node {}", host.name));
        Self(command.stdin(Stdio::piped()).spawn().unwrap())
    }

    /// Ends the node as a crash would.
    pub(crate) fn kill(self) {
        self.signal(Signal::KILL);
    }

    pub(crate) fn has_ended(&mut self) -> bool {
        self.0.try_wait().unwrap().is_some()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        // The node is the one child of `nsenter`.
        let child = fs::read_to_string(format!("/proc/{0}/task/{0}/children", self.0.id()));
        let node = Pid::from_raw(child.unwrap().trim().parse().unwrap()).unwrap();
        kill_process(node, signal).unwrap();
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        // Waiting closes the pipe.
        let _ = self.0.wait();
    }
}

/// Starts the hosts' nodes, and waits until each sees them all.
pub(crate) fn start<const N: usize>(hosts: [&Host; N]) -> [Node; N] {
    let nodes = hosts.map(Node::spawn);
    for host in hosts {
        let metrics = || host.attempt("curl -sS http://127.0.0.1:9380/metrics").unwrap_or_default();
        until("all nodes are up", || metrics().contains(&format!("floodway_nodes_up {N}\n")));
    }
    nodes
}

/// Returns the sum of a metric's series, at the node on `host`.
#[track_caller]
pub(crate) fn metric(host: &Host, name: &str) -> f64 {
    let metrics = host.run("curl -sS http://127.0.0.1:9380/metrics");
    let series = metrics.lines().filter(|line| line.split(['{', ' ']).next() == Some(name));
    let values = series.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap());
    values.reduce(|sum, value| sum + value).expect("there is no such metric")
}

/// Returns all that `floodway doctor` prints, with each finding on one line. No resolver answers
/// it.
pub(crate) fn doctor(host: &Host) -> String {
    let output = host.command("floodway doctor --resolver 127.0.0.1").output().unwrap();
    String::from_utf8(output.stdout).unwrap().replace("\n        ", " ")
}
