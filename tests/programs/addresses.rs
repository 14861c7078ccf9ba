//! No visitor gains anything from a node's address, with the settings that `doctor` prints.

use crate::common::namespaces::{self, Host, Switch};
use crate::common::web_servers;
use crate::{SITE, doctor, start, status, write_pool_files};

const PROGRAMS: [&str; 3] = ["apache2", "curl", "nginx"];
const PAGES: [&str; 2] = ["/staff.html", "/private.html"];

/// A web server that admits its own machine and the office's network. The nodes are in that network
/// too.
struct WebServer {
    name: &'static str,
    start: fn(&mut Host, u16, &str),
    rules: &'static str,
    status_page: &'static str,
}

const NGINX: WebServer = WebServer {
    name: "nginx",
    start: web_servers::nginx,
    rules: "location ~ ^/(staff|private) { allow 127.0.0.1; allow 198.18.0.0/28; deny all;
                location ~ ^/private { add_header Cache-Control private; } }
            location = /status { stub_status; allow 127.0.0.1; deny all; }",
    status_page: "/status",
};

const APACHE: WebServer = WebServer {
    name: "Apache",
    start: web_servers::apache,
    rules: "<LocationMatch ^/(staff|private)>\nRequire ip 127.0.0.1 198.18.0.0/28\n</LocationMatch>
            <Location /private.html>\nHeader set Cache-Control private\n</Location>
            <Location /server-status>\nSetHandler server-status\nRequire local\n</Location>",
    status_page: "/server-status",
};

impl WebServer {
    /// The shield `home` has the web server beside it.
    fn set_up(&self, switch: &Switch, restores_addresses: bool) -> [Host; 2] {
        let (mut home, proxy) = (switch.plug("home", 2), switch.plug("lisbon", 3));
        let site = "origin: 'http://127.0.0.1:8080', monitor: {node: home}";
        write_pool_files(&[(&home, "monitor"), (&proxy, "proxy")], site);
        for page in PAGES.iter().chain(&["/index.html"]) {
            home.write(&page[1..], page);
        }
        let printed = doctor(&home);
        let (_, settings) = printed.split_once(&format!("# {}", self.name)).unwrap();
        let (settings, _) = settings.split_once("\n\n").unwrap();
        let settings = if restores_addresses { settings } else { "" };
        (self.start)(&mut home, 8080, &format!("{}\n#{settings}", self.rules));
        [home, proxy]
    }

    fn keeps_an_outsider_out(&self) {
        let switch = Switch::new();
        let [home, proxy] = self.set_up(&switch, true);
        let _nodes = start([&home, &proxy]);
        let (office, outsider) = (switch.plug("office", 9), switch.plug("outsider", 100));
        let at_each_node = |visitor, page| [&proxy, &home].map(|node| status(visitor, node, page));
        assert_eq!(at_each_node(&outsider, "/"), ["200"; 2]);
        assert_eq!(at_each_node(&outsider, self.status_page), ["403"; 2]);
        for page in PAGES {
            assert_eq!(at_each_node(&outsider, page), ["403"; 2], "{page}");
            assert_eq!(at_each_node(&office, page), ["200"; 2], "{page}");
            for command in ["warm", "refresh"] {
                let refusal = home.attempt(&format!("floodway {command} http://{SITE}{page}"));
                assert!(refusal.unwrap_err().contains("denied"));
                assert_eq!(at_each_node(&outsider, page), ["403"; 2], "{page} after {command}");
            }
        }
        // Diverting pushes what the shield's visitors have asked for.
        home.run(&format!("floodway pin {SITE} diverted"));
        assert_eq!(PAGES.map(|page| status(&outsider, &proxy, page)), ["403"; 2]);
        let report = doctor(&home);
        assert!(report.contains("ok    home: opens none of the web server's status"), "{report}");
    }

    fn is_found_out_without_the_settings(&self) {
        let switch = Switch::new();
        let [home, proxy] = self.set_up(&switch, false);
        let _nodes = start([&home, &proxy]);
        assert_eq!(status(&switch.plug("outsider", 100), &proxy, self.status_page), "200");
        let (report, page) = (doctor(&home), self.status_page);
        assert!(report.contains(&format!("FAIL  home: shows {page} to any visitor.")), "{report}");
    }
}

#[test]
fn a_page_for_the_nodes_network_stays_shut_to_outsiders() {
    if namespaces::is_possible(&PROGRAMS) {
        [NGINX, APACHE].iter().for_each(WebServer::keeps_an_outsider_out);
    }
}

#[test]
fn doctor_fails_when_the_web_server_takes_every_visitor_for_the_shield() {
    if namespaces::is_possible(&PROGRAMS) {
        [NGINX, APACHE].iter().for_each(WebServer::is_found_out_without_the_settings);
    }
}
