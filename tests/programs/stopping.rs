//! Chromium keeps a shield's address for a minute, and loses no request when that shield stops.

use std::time::Duration;

use rustix::process::Signal;
use serde_json::json;

use crate::common::chromium::Chromium;
use crate::common::namespaces::{self, Switch};
use crate::common::wait::{until_eq, until_within};
use crate::common::web_servers;
use crate::{SITE, start, status, write_pool_files};

/// Asks for itself over and over, and notes each node that answers and each error.
const PAGE: &str = r#"<!doctype html><script>
    const seen = [];
    const note = (what) => seen.at(-1) === what || seen.push(what);
    const node = (response) => response.ok ? response.headers.get("cache-status").split(";")[0] : response.status;
    const ask = () => fetch("/", {cache: "no-store"}).then(node, String).then(note).then(() => setTimeout(ask, 500));
    ask();
    </script>"#;

#[test]
fn a_stopping_shield_serves_chromium_until_it_looks_the_name_up_again() {
    if !namespaces::is_possible(&["chromium", "curl", "nginx"]) {
        return;
    }
    let switch = Switch::new();
    let (mut home, lisbon, visitor) =
        (switch.plug("home", 2), switch.plug("lisbon", 3), switch.plug("visitor", 100));
    home.write("index.html", PAGE);
    web_servers::nginx(&mut home, 8080, "expires 1h;");
    let site = "origin: 'http://127.0.0.1:8080', ttl: 1s, monitor: {node: home}";
    write_pool_files(&[(&home, "monitor"), (&lisbon, "dns, proxy")], site);
    let [mut shield, _proxy] = start([&home, &lisbon]);
    assert_eq!(status(&visitor, &lisbon, "/"), "200");
    visitor.write("resolv.conf", &format!("nameserver {}\n", lisbon.address));
    visitor.run("mount --no-mtab --bind resolv.conf /etc/resolv.conf");

    let mut chromium = Chromium::open_on(&visitor, &format!("http://{SITE}/"));
    until_eq("who has answered", || chromium.eval("seen"), json!(["home"]));
    shield.signal(Signal::TERM);
    until_within(Duration::from_secs(120), "the shield has ended", || shield.has_ended());
    until_eq("who has answered", || chromium.eval("seen"), json!(["home", "lisbon"]));
}
