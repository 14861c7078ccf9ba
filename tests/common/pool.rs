//! A pool for one site, with a node on each of some hosts.

use std::process::{Child, Stdio};

use super::namespaces::Host;
use super::wait::until;

pub(crate) const SITE: &str = "www.example.org";

/// Writes the pool file on each host. Each node has its host's name and the given roles.
pub(crate) fn write_pool_files(nodes: &[(&Host, &str)], site: &str) {
    let node = |(host, roles): &(&Host, &str)| {
        format!("  {}: {{address: {}, roles: [{roles}]}}\n", host.name, host.address)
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
    let made = rcgen::generate_simple_self_signed([SITE.to_owned()]).unwrap();
    for host in hosts {
        host.write("site.crt", &made.cert.pem());
        host.write("site.key", &made.signing_key.serialize_pem());
    }
}

/// A running node, which ends when this is dropped.
pub(crate) struct Node(Child);

impl Drop for Node {
    fn drop(&mut self) {
        // Waiting closes the pipe.
        let _ = self.0.wait();
    }
}

/// Starts the hosts' nodes, and waits until each sees them all.
pub(crate) fn start<const N: usize>(hosts: [&Host; N]) -> [Node; N] {
    let nodes = hosts.map(|host| {
        let mut command = host.logged(&format!("floodway run --tethered --node {}", host.name));
        Node(command.stdin(Stdio::piped()).spawn().unwrap())
    });
    for host in hosts {
        let metrics = || host.attempt("curl -sS http://127.0.0.1:9380/metrics").unwrap_or_default();
        until("all nodes are up", || metrics().contains(&format!("floodway_nodes_up {N}\n")));
    }
    nodes
}

/// Returns all that `floodway doctor` prints, with each finding on one line. No resolver answers
/// it.
pub(crate) fn doctor(host: &Host) -> String {
    let output = host.command("floodway doctor --resolver 127.0.0.1").output().unwrap();
    String::from_utf8(output.stdout).unwrap().replace("\n        ", " ")
}
