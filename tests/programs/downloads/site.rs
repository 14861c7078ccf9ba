//! An origin, its shield and two proxies, with visitors at each proxy.

use std::fs;
use std::process::{Child, Command, Stdio};

use serde_json::Value;

use super::origin::{Origin, Server};
use crate::common::namespaces::{self, Host, Switch};
use crate::common::pool::{self, Node, SITE};
use crate::common::wait::until;

/// Returns whether this machine can run a [`Site`] and has `programs`. If not, skips the test.
#[track_caller]
pub(super) fn is_possible(programs: &[&str]) -> bool {
    namespaces::is_possible(&[&["cmp", "curl", "mount", "nginx", "ss", "tc"], programs].concat())
}

/// A site has only one, since Chromium changes to HTTPS wherever it can.
#[derive(Clone, Copy)]
pub(super) enum Scheme {
    Http,
    Https,
}

pub(super) struct Site {
    scheme: Scheme,
    pub(super) lisbon: Proxy,
    pub(super) quito: Proxy,
    _shield: (Node, Host),
    pub(super) origin: Origin,
    _switch: Switch,
}

pub(super) struct Proxy {
    pub(super) node: Node,
    host: Host,
    /// Here the site's name leads to this proxy.
    pub(super) visitors: Host,
}

impl Site {
    pub(super) fn start(server: Server) -> Self {
        Self::start_with(server, Scheme::Http, "")
    }

    /// `lisbon_keys` are added to that proxy's entry in the pool file.
    pub(super) fn start_with(server: Server, scheme: Scheme, lisbon_keys: &str) -> Self {
        let switch = Switch::new();
        let origin = Origin::start(&switch, server);
        let (home, lisbon, quito) =
            (switch.plug("home", 2), switch.plug("lisbon", 3), switch.plug("quito", 4));
        let proxy = "roles: [proxy], access_log: {path: access.log, format: json}";
        let nodes = [
            (&home, "roles: [monitor]".to_owned()),
            (&lisbon, format!("{proxy}, {lisbon_keys}")),
            (&quito, proxy.to_owned()),
        ];
        let keys = match scheme {
            Scheme::Http => "monitor: {node: home}",
            Scheme::Https => "monitor: {node: home}, tls: {cert: site.crt, key: site.key}",
        };
        let site = format!("origin: 'http://{}', {keys}", origin.host.address);
        pool::write_pool_files_with(&nodes, &site);
        let hosts = [&home, &lisbon, &quito];
        pool::write_certificate_for(&[SITE.to_owned(), format!("*.{SITE}")], &hosts);
        let [shield, first, second] = pool::start(hosts);

        let [near_lisbon, near_quito] = [(&lisbon, 100), (&quito, 101)].map(|(proxy, number)| {
            let visitors = switch.plug("visitors", number);
            let names = [format!("lisbon.{SITE}"), format!("quito.{SITE}")];
            visitors.set_names(&[(SITE, proxy), (&names[0], &lisbon), (&names[1], &quito)]);
            until("the link is up", || visitors.run("ip link show eth0").contains("state UP"));
            visitors
        });
        Self {
            scheme,
            lisbon: Proxy { node: first, host: lisbon, visitors: near_lisbon },
            quito: Proxy { node: second, host: quito, visitors: near_quito },
            _shield: (shield, home),
            origin,
            _switch: switch,
        }
    }

    pub(super) fn proxies(&self) -> [&Proxy; 2] {
        [&self.lisbon, &self.quito]
    }

    pub(super) fn url(&self, name: &str) -> String {
        match self.scheme {
            Scheme::Http => format!("http://{SITE}/{name}"),
            Scheme::Https => format!("https://{SITE}/{name}"),
        }
    }

    /// Downloads a whole file from a proxy, and checks it.
    #[track_caller]
    pub(super) fn fetch(&self, proxy: &Proxy, name: &str) {
        let curl = "curl -sS --fail --insecure --max-time 60 -o fetched";
        proxy.visitors.run(&format!("{curl} {}", self.url(name)));
        self.origin.assert_is_copy(name, &proxy.visitors.path("fetched"));
    }
}

impl Proxy {
    /// How often this proxy has given that status for a file, with any query.
    pub(super) fn count(&self, status: u16, name: &str) -> usize {
        let log = fs::read_to_string(self.host.path("access.log")).unwrap_or_default();
        let path = format!("/{name}");
        let entries = log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
        entries
            .filter(|entry| entry["target"].as_str().unwrap().split('?').next() == Some(&path))
            .filter(|entry| entry["status"] == status)
            .count()
    }
}

/// Runs programs all at once, and returns what each printed. Panics if one fails.
#[track_caller]
pub(super) fn run_together(commands: impl IntoIterator<Item = Command>) -> Vec<String> {
    let spawn = |mut command: Command| {
        command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
    };
    let finish = |program: Child| {
        let output = program.wait_with_output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    Vec::from_iter(commands.into_iter().map(spawn)).into_iter().map(finish).collect()
}
