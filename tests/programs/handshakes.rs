//! A handshake takes one round trip, and a session resumes at any node.

use std::collections::BTreeMap;
use std::fs;
use std::process::Stdio;

use serde_json::Value;

use crate::common::namespaces::{self, Host, Switch};
use crate::common::wait::until;
use crate::common::web_servers;
use crate::{SITE, start, write_certificate, write_pool_files};

const X25519_MLKEM_768: u64 = 0x11ec;
const CLIENT_HELLO: u64 = 1;

/// Keeps asking, until another node answers than at first.
const PAGE: &str = r#"<!doctype html><body><script>
    const node = () => {
        const request = new XMLHttpRequest();
        request.open("POST", "/ping", false);
        try { request.send(); } catch { return; }
        return request.getResponseHeader("cache-status").split(";")[0];
    };
    const nodes = new Set(), deadline = Date.now() + 30000;
    while (nodes.size < 2 && Date.now() < deadline) nodes.add(node() ?? [...nodes][0]);
    document.body.textContent = [...nodes].join(" then ");
</script>"#;

/// Two proxies with a certificate, their origin, and a visitor who knows both by the site's name.
fn hosts(switch: &Switch) -> [Host; 4] {
    let (lisbon, quito) = (switch.plug("lisbon", 2), switch.plug("quito", 3));
    let (mut web, visitor) = (switch.plug("web", 4), switch.plug("visitor", 100));
    web.write("index.html", PAGE);
    web_servers::nginx(&mut web, 80, "location = /ping { return 204; }");
    let site = format!("origin: 'http://{}', tls: {{cert: site.crt, key: site.key}}", web.address);
    write_pool_files(&[(&lisbon, "proxy"), (&quito, "proxy")], &site);
    write_certificate(&[&lisbon, &quito]);
    visitor.set_hosts(SITE, &[&lisbon, &quito]);
    [lisbon, quito, web, visitor]
}

#[derive(Debug, Default, PartialEq)]
struct Handshake {
    /// A HelloRetryRequest would make it two.
    hellos: usize,
    group: Option<u64>,
    is_resumed: bool,
}

/// The handshakes that Chromium has finished, by its own NetLog.
fn handshakes(net_log: &Value) -> Vec<Handshake> {
    let kind = |name: &str| &net_log["constants"]["logEventTypes"][name];
    let mut by_socket = BTreeMap::<i64, Handshake>::new();
    for event in net_log["events"].as_array().unwrap() {
        let params = &event["params"];
        let handshake = by_socket.entry(event["source"]["id"].as_i64().unwrap()).or_default();
        if event["type"] == *kind("SSL_HANDSHAKE_MESSAGE_SENT") && params["type"] == CLIENT_HELLO {
            handshake.hellos += 1;
        } else if event["type"] == *kind("SSL_CONNECT") {
            handshake.group = params["key_exchange_group"].as_u64();
            handshake.is_resumed = params["is_resumed"] == true;
        }
    }
    by_socket.into_values().filter(|handshake| handshake.group.is_some()).collect()
}

#[test]
fn chromium_needs_one_round_trip_and_resumes_at_another_proxy() {
    if !namespaces::is_possible(&["chromium", "curl", "mount", "nginx"]) {
        return;
    }
    let switch = Switch::new();
    let [lisbon, quito, web, visitor] = hosts(&switch);
    let [first, _second] = start([&lisbon, &quito]);
    until("the link is up", || visitor.run("ip link show eth0").contains("state UP"));
    // Making namespaces takes root, and as root Chromium does not start with its sandbox.
    // Its own resolver takes only a name's first line in /etc/hosts.
    let mut chromium = visitor.logged(&format!(
        "chromium --headless --no-sandbox --disable-gpu --disable-quic --no-first-run \
         --disable-background-networking --disable-component-update --disable-sync \
         --disable-features=AsyncDns \
         --disable-dev-shm-usage --user-data-dir=profile --ignore-certificate-errors \
         --log-net-log=net-log.json --dump-dom https://{SITE}/"
    ));
    let chromium = chromium.env("HOME", visitor.path("")).stdout(Stdio::piped()).spawn().unwrap();
    let log = || fs::read_to_string(web.path("access.log")).unwrap();
    until("the page is asking", || log().matches("POST /ping").count() > 1);
    drop(first);
    let page = String::from_utf8(chromium.wait_with_output().unwrap().stdout).unwrap();
    assert!(page.contains("lisbon then quito"), "{page}");

    let net_log = serde_json::from_slice(&fs::read(visitor.path("net-log.json")).unwrap());
    let all = handshakes(&net_log.unwrap());
    assert!(all.iter().all(|it| (it.hellos, it.group) == (1, Some(X25519_MLKEM_768))), "{all:?}");
    assert!(!all[0].is_resumed && all.last().unwrap().is_resumed, "{all:?}");
}

#[test]
fn openssl_gets_the_group_that_it_puts_first_and_resumes_after_hundreds_of_others() {
    if !namespaces::is_possible(&["curl", "mount", "nginx", "openssl"]) {
        return;
    }
    let switch = Switch::new();
    let [lisbon, quito, _web, visitor] = hosts(&switch);
    let _nodes = start([&lisbon, &quito]);
    visitor.write("request", &format!("HEAD / HTTP/1.0\r\nHost: {SITE}\r\n\r\n"));
    let visit = |node: &Host, options: &str| {
        let address = node.address;
        let line =
            format!("openssl s_client -ign_eof -msg -servername {SITE} {options} {address}:443");
        let request = fs::File::open(visitor.path("request")).unwrap();
        String::from_utf8(visitor.command(&line).stdin(request).output().unwrap().stdout).unwrap()
    };
    for (groups, wanted) in [
        ("X25519:P-256:P-384", "X25519"),
        ("P-256:P-384:X25519", "prime256v1"),
        ("P-384:P-256", "secp384r1"),
        ("P-384", "secp384r1"),
    ] {
        let said = visit(&lisbon, &format!("-groups {groups}"));
        assert_eq!(said.matches("ClientHello").count(), 1, "{groups}");
        let key = said.lines().find(|line| line.contains(" Temp Key: "));
        assert!(key.is_some_and(|line| line.contains(wanted)), "{groups}: {key:?}");
    }
    for version in ["-tls1_2", "-tls1_3"] {
        let resumes =
            |node| visit(node, &format!("{version} -sess_in session")).contains("Reused, ");
        until("a session resumes at the other proxy", || {
            visit(&lisbon, &format!("{version} -sess_out session"));
            resumes(&quito)
        });
        visitor
            .run(&format!("curl -ksS --http1.0 --no-sessionid -I https://{SITE}/?utm_id=[1-300]"));
        assert!(resumes(&lisbon), "{version}");
    }
}
