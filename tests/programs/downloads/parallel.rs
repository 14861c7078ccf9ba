//! Chromium downloads a file over several connections, with `If-Match` on all but the first.

use super::RELEASE;
use super::browser::Browser;
use super::origin::Server;
use super::site::{self, Scheme, Site};
use crate::common::wait::until;

/// By default it splits only a download that has seconds to go.
const PARALLEL: &str = "--enable-features=ParallelDownloading:remaining_time/0";

/// The uplink keeps the first connection from finishing before the others begin.
fn start(scheme: Scheme) -> Site {
    let site = Site::start_with(Server::Nginx, scheme, "uplink: 200Mbit/s");
    site.origin.add_file("release.zip", RELEASE);
    site
}

#[track_caller]
fn download(site: &Site) {
    let mut browser = Browser::open(&[PARALLEL], &site.lisbon.visitors, &site.url(""));
    let copy = browser.download("href=release.zip", "release.zip");
    site.origin.assert_is_copy("release.zip", &copy);
    until("the proxy has logged ranges", || site.lisbon.count(206, "release.zip") > 0);
    site.origin.assert_sent_once("release.zip");
}

#[test]
fn chromiums_parallel_download_of_a_new_file_costs_one_copy() {
    if site::is_possible(&["chromium"]) {
        download(&start(Scheme::Http));
    }
}

#[test]
fn chromiums_parallel_download_of_a_warm_file_costs_nothing_more() {
    if site::is_possible(&["chromium"]) {
        let site = start(Scheme::Https);
        site.fetch(&site.lisbon, "release.zip");
        download(&site);
    }
}
