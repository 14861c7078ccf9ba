//! Two pool files are compared by what they mean.

use super::{Folder, POOL, plus, with};

const TLS: &str = "    tls: {cert: cert.pem, key: key.pem}";

#[test]
fn another_spelling_is_no_difference() {
    let config = Folder::new().load(plus(TLS));
    let spelled = "\
# The same pool.
Sites:
  WWW.example.org.:
    tls: {KEY: ./key.pem, cert: 'cert.pem', redirect: no}
    monitor: {probe: /, node: Home}
    origin: HTTP://127.0.0.1:8080/
    ttl: 20
    direct: [192.0.2.10]
    trigger: {window: 5000ms}
    cache: {stale: 60m}
    handover: auto
nodes:
  kyoto: {roles: [proxy, dns], address: [198.51.100.7], cache: 262144KiB}
  home: {address: 192.0.2.10, listen: 192.0.2.10, roles: monitor}
ports: {http: 80}
zones: []
state_dir: ./state
secret_file: [pool.secret]
";
    assert_eq!(config.differences(spelled), Some(Vec::new()));
}

#[test]
fn each_difference_is_named_by_its_key() {
    let config = Folder::new().load(POOL);
    for (other, keys) in [
        (plus(TLS), "sites.www.example.org.tls"),
        (plus("    cache: {rules: [{path: /a, bypass: true}]}"), "sites.www.example.org.cache"),
        (plus("    release: {after: 6m}"), "sites.www.example.org.release"),
        (plus("    purge_from: 192.0.2.1"), "sites.www.example.org.purge_from"),
        (plus("  b.test: {origin: 'http://b'}\nzones: a.zone"), "sites.b.test zones"),
        (plus("overlay: {search: {hops: 1}}"), "overlay"),
        (with("kyoto", "osaka"), "nodes.kyoto nodes.osaka"),
        (with("[dns, proxy]", "[proxy]"), "nodes.kyoto.roles"),
        (with("pool.secret", "[pool.secret, new.secret]"), "secret_file"),
    ] {
        assert_eq!(config.differences(&other).unwrap().join(" "), keys);
    }
    assert_eq!(config.differences(&plus("of_a_later_version: 1")), None);
}
