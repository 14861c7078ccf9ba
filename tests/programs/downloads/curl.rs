//! A proxy dies during a download, and `curl -C` goes on at the other.

use std::fs::File;
use std::io::{self, Read};
use std::process::Stdio;

use super::RELEASE;
use super::origin::{Origin, Server};
use super::site::{self, Proxy, Site};
use crate::common::pool::SITE;
use crate::common::wait::until;

fn resume(origin: &Origin, dying: Proxy, other: &Proxy) {
    origin.add_file("release.zip", RELEASE);
    let curl = format!("curl -sS --fail --max-time 60 http://{SITE}/release.zip");
    let mut first = dying.visitors.command(&curl);
    let mut first = first.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    // Nothing reads the pipe while the proxy is killed, so curl cannot finish before that.
    let mut pipe = first.stdout.take().unwrap();
    let copy = other.visitors.path("release.zip");
    let mut file = File::create(&copy).unwrap();
    assert_eq!(io::copy(&mut (&mut pipe).take(RELEASE / 4), &mut file).unwrap(), RELEASE / 4);
    dying.node.kill();
    io::copy(&mut pipe, &mut file).unwrap();
    assert!(!first.wait().unwrap().success());

    other.visitors.run(&format!("{curl} -C - -o release.zip"));
    origin.assert_is_copy("release.zip", &copy);
    until("the other proxy has logged a range", || other.count(206, "release.zip") == 1);
    origin.assert_sent_once("release.zip");
}

/// One of the two proxies is the file's home, so each dies in turn.
#[test]
fn curl_resumes_at_another_proxy_when_its_own_is_killed() {
    if !site::is_possible(&[]) {
        return;
    }
    let site = Site::start(Server::Nginx);
    resume(&site.origin, site.lisbon, &site.quito);
    let site = Site::start(Server::Nginx);
    resume(&site.origin, site.quito, &site.lisbon);
}
