//! Floodway among the browsers and web servers that its users have, each in a namespace of its own.

#![allow(clippy::unwrap_used, reason = "a panic here fails a test, as it should")]

mod addresses;
#[path = "../common/mod.rs"]
mod common;
mod handshakes;
mod origins;
mod waiting_room;

use std::process::{Child, Stdio};

use crate::common::namespaces::Host;
use crate::common::wait::until;

const SITE: &str = "www.example.org";

/// Writes the pool file on each host. Each node has its host's name and the given roles.
fn write_pool_files(nodes: &[(&Host, &str)], site: &str) {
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
fn write_certificate(hosts: &[&Host]) {
    let made = rcgen::generate_simple_self_signed([SITE.to_owned()]).unwrap();
    for host in hosts {
        host.write("site.crt", &made.cert.pem());
        host.write("site.key", &made.signing_key.serialize_pem());
    }
}

/// A running node, which ends when this is dropped.
struct Node(Child);

impl Drop for Node {
    fn drop(&mut self) {
        // Waiting closes the pipe.
        let _ = self.0.wait();
    }
}

/// Starts the hosts' nodes, and waits until each sees them all.
fn start<const N: usize>(hosts: [&Host; N]) -> [Node; N] {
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

/// The status that curl gets for a path at a node.
fn status(visitor: &Host, node: &Host, path: &str) -> String {
    let options = format!("-sS --max-time 30 -o body -w %{{http_code}} -H Host:{SITE}");
    visitor.run(&format!("curl {options} http://{}{path}", node.address))
}

/// Returns all that `floodway doctor` prints, with each finding on one line. No resolver answers
/// it.
fn doctor(host: &Host) -> String {
    let output = host.command("floodway doctor --resolver 127.0.0.1").output().unwrap();
    String::from_utf8(output.stdout).unwrap().replace("\n        ", " ")
}
