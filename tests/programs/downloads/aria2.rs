//! Download managers, each with several connections, come for a new file all at once.

use super::RELEASE;
use super::origin::Server;
use super::site::{self, Site, run_together};
use crate::common::pool::SITE;
use crate::common::wait::until;

/// It never tries again, which would hide a failure.
const ARIA2: &str = "aria2c --no-conf --async-dns=false --file-allocation=none --max-tries=1 \
    --console-log-level=warn --show-console-readout=false --stop=120 \
    --split=4 --max-connection-per-server=4 --min-split-size=1M";

/// Runs that many download managers at each proxy.
fn download(server: Server, managers: usize) -> Site {
    let site = Site::start(server);
    site.origin.add_file("release.zip", RELEASE);
    let at_each = |number| site.proxies().map(|proxy| (&proxy.visitors, format!("{number}.zip")));
    let copies = Vec::from_iter((0..managers).flat_map(at_each));
    run_together(copies.iter().map(|(host, copy)| {
        host.command(&format!("{ARIA2} --out={copy} http://{SITE}/release.zip"))
    }));

    for (host, copy) in copies {
        site.origin.assert_is_copy("release.zip", &host.path(&copy));
    }
    site.origin.assert_sent_once("release.zip");
    site
}

#[track_caller]
fn assert_ranges_were_served(site: &Site) {
    for proxy in site.proxies() {
        until("the proxy has logged ranges", || proxy.count(206, "release.zip") >= 3);
    }
}

#[test]
fn twelve_download_managers_on_a_new_file_cost_nginx_one_copy() {
    if site::is_possible(&["aria2c"]) {
        assert_ranges_were_served(&download(Server::Nginx, 6));
    }
}

#[test]
fn download_managers_on_a_new_file_cost_apache_one_copy() {
    if site::is_possible(&["apache2", "aria2c"]) {
        assert_ranges_were_served(&download(Server::Apache, 2));
    }
}

#[test]
fn download_managers_cost_an_origin_that_ignores_ranges_one_copy() {
    if site::is_possible(&["aria2c"]) {
        download(Server::NginxWithoutRanges, 2);
    }
}
