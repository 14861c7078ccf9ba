//! An application with a shield on its machine, two proxies, and a host for its visitors.

use std::fs;

use crate::common::namespaces::{Host, Switch};
use crate::common::pool::{self, Node, SITE};
use crate::common::wait::until;
use crate::common::web_servers;
use crate::guide;

/// Where the guide's pool file expects the web server.
pub(crate) const ORIGIN_PORT: u16 = 8080;

/// The site is `https://` or `http://` to its visitors. The web server has only HTTP.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Scheme {
    Http,
    Https,
}

impl Scheme {
    pub(crate) fn url(self, path: &str) -> String {
        format!("{}://{SITE}{path}", if self == Self::Https { "https" } else { "http" })
    }
}

pub(crate) struct Site {
    pub(crate) scheme: Scheme,
    nodes: Vec<Node>,
    /// The shield and the web server.
    pub(crate) home: Host,
    pub(crate) proxies: [Host; 2],
    pub(crate) visitors: Host,
    _switch: Switch,
}

impl Site {
    /// `install` starts the application. `keys` are added to the guide's pool file.
    pub(crate) fn start(
        app: &str,
        scheme: Scheme,
        keys: &[&str],
        install: impl FnOnce(&mut Host),
    ) -> Self {
        let switch = Switch::new();
        let (mut home, visitors) = (switch.plug("home", 2), switch.plug("visitors", 100));
        let (lisbon, quito) = (switch.plug("lisbon", 3), switch.plug("quito", 4));
        install(&mut home);

        let recipe = guide::recipe("floodway.yaml", &home).replace("wordpress", app);
        let tls = "tls: {cert: site.crt, key: site.key, redirect: true}";
        let tls = (scheme == Scheme::Https).then_some(tls);
        let keys = Vec::from_iter(recipe.lines().chain(tls).chain(keys.iter().copied()));
        let roles = [(&home, "monitor"), (&lisbon, "proxy"), (&quito, "proxy")];
        pool::write_pool_files(&roles, &keys.join(", "));
        pool::write_certificate(&[&home, &lisbon, &quito, &visitors]);
        let nodes = pool::start([&home, &lisbon, &quito]).into();

        visitors.set_hosts(SITE, &[&lisbon, &quito]);
        until("the link is up", || visitors.run("ip link show eth0").contains("state UP"));
        Self { scheme, nodes, home, proxies: [lisbon, quito], visitors, _switch: switch }
    }

    /// Starts the nodes again, without `key` in their pool files.
    pub(crate) fn restart_without(&mut self, key: &str) {
        self.nodes.clear();
        let hosts = [&self.home, &self.proxies[0], &self.proxies[1]];
        let file = self.read("floodway.yaml").replace(&format!("{key}, "), "");
        hosts.iter().for_each(|host| host.write("floodway.yaml", &file));
        self.nodes = pool::start(hosts).into();
    }

    /// Ends TLS on the visitors' own host, and passes their requests straight to the web server.
    pub(crate) fn open_way_round_the_pool(&mut self) {
        let server = format!(
            "listen 443 ssl; ssl_certificate site.crt; ssl_certificate_key site.key;
             proxy_set_header Host $host; proxy_set_header X-Forwarded-Proto https;
             location / {{ proxy_pass http://{}:{ORIGIN_PORT}; }}",
            self.home.address
        );
        web_servers::nginx(&mut self.visitors, 80, &server);
    }

    /// Sends `kill -9` to every node and to all else on the web server's host, and starts only the
    /// proxies again.
    pub(crate) fn lose_home_and_crash_the_proxies(&mut self) {
        self.nodes.drain(..).for_each(Node::kill);
        self.home.power_off();
        self.nodes = pool::start(self.proxies.each_ref()).into();
    }

    /// Returns the status of each GET for `path` in the web server's log.
    pub(crate) fn origin_statuses(&self, path: &str) -> Vec<u16> {
        let request = format!("\"GET {path} HTTP/1.1\" ");
        let status = |line: &str| line.split_once(&request)?.1.get(..3)?.parse().ok();
        self.read("access.log").lines().filter_map(status).collect()
    }

    /// Reads a file on the web server, which may not have been written yet.
    pub(crate) fn read(&self, name: &str) -> String {
        fs::read_to_string(self.home.path(name)).unwrap_or_default()
    }

    /// Kills the process group that `application.pid` names, and leaves the web server running.
    pub(crate) fn kill_application(&self) {
        let script = "kill -s KILL -- -$(cat application.pid)";
        assert!(self.home.command("sh -c").arg(script).status().unwrap().success());
    }
}

/// Copies what is in `tests/apps/<folder>/files` to the host's folder.
pub(crate) fn copy_files(host: &Host, folder: &str) {
    let files = format!("{}/tests/apps/{folder}/files/.", env!("CARGO_MANIFEST_DIR"));
    assert!(host.command("cp -r").args([&files, "."]).status().unwrap().success());
}
