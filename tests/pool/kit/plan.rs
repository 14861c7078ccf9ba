//! Describes a pool, and writes its pool file.
//!
//! Lists of nodes are names with spaces between. Settings are YAML as an operator would write it
//! between braces: `"ttl: 1s, trigger: {rate: 20}"`.

use std::net::SocketAddr;

use super::network::{ADMIN_PORT, DNS_PORT, HTTP_PORT, HTTPS_PORT, OVERLAY_PORT};
use super::node::Node;
use super::{Pool, SITE};

pub(crate) struct Plan {
    top: Vec<String>,
    pub(super) nodes: Vec<NodePlan>,
    /// Names and settings. The first is [`SITE`].
    sites: Vec<(String, Vec<String>)>,
    has_origin: bool,
}

#[derive(Default)]
pub(super) struct NodePlan {
    pub(super) name: String,
    pub(super) roles: Vec<&'static str>,
    settings: Vec<String>,
}

impl Plan {
    pub(super) fn new() -> Self {
        let sites = vec![(SITE.into(), Vec::new())];
        Self { top: Vec::new(), nodes: Vec::new(), sites, has_origin: true }
    }

    /// Makes a node the monitor of [`SITE`], in front of the origin.
    pub(crate) fn shield(self, name: &str) -> Self {
        self.role("monitor", name).site(&format!("monitor: {{node: {name}}}"))
    }

    /// Makes a node the monitor of [`SITE`], with more of the monitor's keys. With `access_log` it
    /// is no shield, and only watches the log.
    pub(crate) fn monitor(self, name: &str, settings: &str) -> Self {
        self.role("monitor", name).site(&format!("monitor: {{node: {name}, {settings}}}"))
    }

    pub(crate) fn dns(self, names: &str) -> Self {
        self.role("dns", names)
    }

    pub(crate) fn proxies(self, names: &str) -> Self {
        self.role("proxy", names)
    }

    pub(crate) fn stores(self, names: &str) -> Self {
        self.role("store", names)
    }

    pub(crate) fn node(mut self, name: &str, settings: &str) -> Self {
        self.node_named(name).settings.push(settings.into());
        self
    }

    /// Adds settings to [`SITE`].
    pub(crate) fn site(mut self, settings: &str) -> Self {
        self.sites[0].1.push(settings.into());
        self
    }

    /// Leaves `origin` out of the pool file.
    pub(crate) fn only_published(self) -> Self {
        Self { has_origin: false, ..self }
    }

    /// Adds a site with the same origin, which can tell them apart by `Host`.
    pub(crate) fn another_site(mut self, name: &str) -> Self {
        self.sites.push((name.into(), Vec::new()));
        self
    }

    pub(crate) fn another_site_with(mut self, name: &str, settings: &str) -> Self {
        self.sites.push((name.into(), vec![settings.into()]));
        self
    }

    /// Adds a line to the top level.
    pub(crate) fn top(mut self, line: &str) -> Self {
        self.top.push(line.into());
        self
    }

    /// Writes the files and starts the origin, but no node.
    pub(crate) fn write(self) -> Pool {
        Pool::lay_out(&self)
    }

    /// Starts every node, and waits until each sees the others.
    #[track_caller]
    pub(crate) fn start(self) -> Pool {
        let pool = self.write();
        pool.nodes().for_each(Node::spawn);
        pool.settle();
        pool
    }

    fn role(mut self, role: &'static str, names: &str) -> Self {
        names.split(' ').for_each(|name| self.node_named(name).roles.push(role));
        self
    }

    fn node_named(&mut self, name: &str) -> &mut NodePlan {
        if !self.nodes.iter().any(|node| node.name == name) {
            self.nodes.push(NodePlan { name: name.into(), ..NodePlan::default() });
        }
        self.nodes.iter_mut().find(|node| node.name == name).unwrap()
    }

    pub(super) fn pool_file(&self, nodes: &[Node], origin: SocketAddr) -> String {
        let entry = |name: &str, first: Option<String>, rest: &[String]| {
            format!("  {name}: {{{}}}", [first.as_slice(), rest].concat().join(", "))
        };
        let mut lines = vec![
            "secret_file: pool.secret".into(),
            format!(
                "ports: {{dns: {DNS_PORT}, http: {HTTP_PORT}, https: {HTTPS_PORT}, \
                 overlay: {OVERLAY_PORT}, admin: {ADMIN_PORT}}}"
            ),
        ];
        lines.extend(self.top.iter().cloned());
        lines.push("nodes:".into());
        for (NodePlan { name, roles, settings }, node) in self.nodes.iter().zip(nodes) {
            let first = format!("address: {}, roles: [{}]", node.ip, roles.join(", "));
            lines.push(entry(name, Some(first), settings));
        }
        lines.push("sites:".into());
        for (name, settings) in &self.sites {
            lines.push(entry(
                name,
                self.has_origin.then(|| format!("origin: 'http://{origin}'")),
                settings,
            ));
        }
        lines.join("\n") + "\n"
    }
}
