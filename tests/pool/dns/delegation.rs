//! `floodway delegation`.

use super::pool_with_zone;
use crate::kit::{Pool, SITE};

#[test]
fn only_zone_file_lines_go_to_standard_output() {
    let pool = Pool::plan().dns("ns1 ns2").proxies("a").write();
    let (ran, one, two) = (pool.run("delegation"), pool["ns1"].ip, pool["ns2"].ip);
    let records = format!(
        "; In the zone above www.example.test, in place of its present records:\n\
         www.example.test.     3600 IN NS   ns1.www.example.test.\n\
         www.example.test.     3600 IN NS   ns2.www.example.test.\n\
         ns1.www.example.test. 3600 IN A    {one}\n\
         ns2.www.example.test. 3600 IN A    {two}\n"
    );
    assert_eq!((ran.code, ran.out), (Some(0), records));
    assert!(ran.err.contains("www.example.test loses its mail"), "{}", ran.err);
    assert!(ran.err.contains("resolvers ask only at 53"), "{}", ran.err);
    assert!(!ran.err.contains("one DNS node"), "{}", ran.err);
}

#[test]
fn each_outermost_name_is_delegated_in_ascii() {
    let aliases = "aliases: [example.test, xn--bcher-kva.test]";
    let ran = Pool::plan().dns("ns").proxies("a").site(aliases).write().run("delegation");
    let servers = ran.out.lines().filter(|line| line.contains(" NS "));
    let servers: Vec<_> = servers.filter_map(|line| line.split(' ').next_back()).collect();
    assert_eq!(servers, ["ns.example.test.", "ns.xn--bcher-kva.test."]);
    assert!(ran.err.contains("with one DNS node"), "{}", ran.err);
}

#[test]
fn a_pool_without_a_dns_node_has_nothing_to_print() {
    let ran = Pool::plan().proxies("a").write().run("delegation");
    assert_eq!((ran.code, &*ran.out), (Some(2), ""));
    assert!(ran.err.contains("no DNS node"), "{}", ran.err);
}

#[test]
fn a_zone_file_is_delegated_whole_and_never_to_its_former_servers() {
    let ran = pool_with_zone("ttl: 20s", "@ NS ns.former.test.\n").run("delegation");
    let servers = ran.out.lines().filter(|line| line.contains(" NS "));
    let expected = [1, 2].map(|n| format!("example.test.         3600 IN NS   ns{n}.{SITE}."));
    assert_eq!(servers.collect::<Vec<_>>(), expected);
    let warning = "example.zone:14: ns.former.test is not known to be a DNS node";
    assert!(ran.err.contains(warning) && !ran.err.contains("loses its mail"), "{}", ran.err);
}
