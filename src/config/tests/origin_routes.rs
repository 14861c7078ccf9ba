//! Origins that parse but cannot work, and similar ones that can.

use super::{Folder, POOL, with};
use crate::config::ResolvedNames;

const SHIELD: &str = "monitor: {node: home}";
const WATCHER: &str = "monitor: {node: home, access_log: access.log}";
const TLS: &str = "monitor: {node: home}\n    tls: {cert: cert.pem, key: key.pem}";

/// [`POOL`] with another origin and monitor, and with a second DNS node and proxy.
fn pool(origin: &str, monitor: &str) -> String {
    let osaka = "  osaka: {address: [203.0.113.9, '2001:db8::9'], roles: [dns, proxy]}\nsites:";
    with("http://127.0.0.1:8080", origin).replace(SHIELD, monitor).replace("sites:", osaka)
}

fn listening(pool: &str, listen: &str) -> String {
    pool.replace("[monitor]", &format!("[monitor], listen: '{listen}'"))
}

fn extra_warnings(pool: &str, resolved: &ResolvedNames) -> Vec<String> {
    let folder = Folder::new();
    let warnings = folder.load(pool).extra_warnings(&folder.path("floodway.yaml"), resolved);
    warnings.iter().map(|warning| folder.shorten(warning)).collect()
}

#[test]
fn an_origin_that_is_the_pool_or_is_out_of_the_proxies_reach_is_refused() {
    let with_alias = format!("{SHIELD}\n    aliases: [example.org]");
    let folder = Folder::new();
    for (pool, problem) in [
        (pool("http://192.0.2.10", SHIELD), "where `home` listens"),
        (pool("https://192.0.2.10", TLS), "where `home` listens"),
        (pool("http://198.51.100.7", WATCHER), "where `kyoto` listens"),
        (pool("http://[::ffff:198.51.100.7]", SHIELD), "where `kyoto` listens"),
        (pool("http://[2001:db8:0::9]", SHIELD), "where `osaka` listens"),
        (pool("http://kyoto.www.example.org.", SHIELD), "where `kyoto` listens"),
        (pool("http://192.0.2.10:81", SHIELD) + "ports: {http: 81}", "where `home` listens"),
        (listening(&pool("http://10.0.0.5", SHIELD), "10.0.0.5"), "where `home` listens"),
        (listening(&pool("http://127.0.0.1", SHIELD), "0.0.0.0"), "where `home` listens"),
        (listening(&pool("http://localhost", SHIELD), "::"), "where `home` listens"),
        (pool("https://WWW.example.org.", WATCHER), "own proxies while it is diverted"),
        (pool("http://example.org:8080", &with_alias), "own proxies while it is diverted"),
        (pool("http://127.0.0.1:8080", WATCHER), "remove `monitor.access_log`"),
        (pool("http://[::1]:8080", ""), "each would reach only itself"),
        (pool("http://0.0.0.0:8080", ""), "each would reach only itself"),
        (pool("http://app.localhost:8080", ""), "add `monitor: {node: NAME}`"),
    ] {
        let message = folder.error(&pool);
        let start = "floodway.yaml:10: sites.www.example.org.origin: ";
        assert!(message.starts_with(start) && message.contains(problem), "{pool}\n{message}");
    }
}

#[test]
fn an_origin_beside_the_pool_is_allowed_without_a_warning() {
    let on_one_machine = |pool: String| {
        let pool = pool.replace("192.0.2", "127.0.1").replace("198.51.100", "127.0.1");
        pool.replace("203.0.113", "127.0.1").replace("2001:db8::9", "::1")
    };
    for pool in [
        pool("http://192.0.2.10", WATCHER),
        pool("http://192.0.2.10:8080", SHIELD),
        pool("https://192.0.2.10", SHIELD),
        pool("http://127.0.0.1", SHIELD),
        pool("http://origin.example.org", ""),
        pool("http://127.0.0.1", SHIELD).replace("7\n", "7\n    listen: 0.0.0.0\n"),
        pool("http://localhost:8000", SHIELD).replace("www.example.org", "localhost"),
        on_one_machine(pool("http://127.0.0.1:8080", WATCHER)),
        on_one_machine(pool("http://localhost:8080", "")),
    ] {
        assert_eq!(extra_warnings(&pool, &ResolvedNames::new()), [""; 0], "{pool}");
    }
}

#[test]
fn a_name_is_looked_up_only_where_its_port_could_make_a_loop() {
    let to_resolve = |origin| Folder::new().load(pool(origin, SHIELD)).origin_names_to_resolve();
    assert_eq!(to_resolve("http://web.example.net"), ["web.example.net"]);
    for origin in ["http://web.example.net:8080", "http://localhost", "http://192.0.2.99"] {
        assert_eq!(to_resolve(origin), [""; 0], "{origin}");
    }

    let resolving = |ip: &str| {
        let resolved = [("web.example.net".into(), vec![ip.parse().unwrap()])];
        extra_warnings(&pool("http://web.example.net", SHIELD), &resolved.into()).concat()
    };
    assert!(resolving("192.0.2.10").contains("resolves here to 192.0.2.10, where `home` listens"));
    assert_eq!(resolving("192.0.2.99"), "");
}

#[test]
fn a_lone_dns_node_and_a_lone_proxy_with_a_loopback_origin_get_warnings() {
    let [dns, origin] = &extra_warnings(&POOL.replace(SHIELD, ""), &ResolvedNames::new())[..]
    else {
        panic!("not two warnings")
    };
    assert!(dns.starts_with("floodway.yaml:2: nodes: `kyoto` is the only DNS node"), "{dns}");
    assert!(origin.contains("`kyoto` will look for the origin on its own machine"), "{origin}");
}
