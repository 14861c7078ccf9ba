//! Origins with a dead address or a wrong clock.

use std::fs;

use crate::common::namespaces::{self, Switch};
use crate::common::wait::until;
use crate::common::web_servers;
use crate::{SITE, doctor, start, status, write_pool_files};

#[test]
fn an_origin_whose_first_address_is_dead_passes_its_probes() {
    if !namespaces::is_possible(&["curl", "mount", "nft", "nginx"]) {
        return;
    }
    let switch = Switch::new();
    let (home, dead, mut web) =
        (switch.plug("home", 2), switch.plug("dead", 3), switch.plug("web", 200));
    dead.run("nft add table inet firewall");
    dead.run(
        "nft add chain inet firewall input { type filter hook input priority 0 ; policy drop ; }",
    );
    web_servers::nginx(&mut web, 80, "return 200;");
    home.set_hosts("web.test", &[&dead, &web]);
    assert!(home.run("getent ahostsv4 web.test").starts_with(&format!("{} ", dead.address)));
    write_pool_files(&[(&home, "monitor")], "origin: 'http://web.test', monitor: {node: home}");
    let _node = start([&home]);

    let log = || fs::read_to_string(web.path("access.log")).unwrap();
    until("a probe has reached the web server", || log().contains("Floodway/"));
    assert_eq!(status(&web, &home, "/news"), "200");
}

#[test]
fn an_origin_whose_clock_is_two_minutes_off_is_cached_and_named() {
    if !namespaces::is_possible(&["curl", "faketime", "mount", "nginx"]) {
        return;
    }
    for (offset, side) in [("-120", "behind"), ("+120", "ahead of")] {
        let switch = Switch::new();
        let (proxy, mut web) = (switch.plug("lisbon", 2), switch.plug("web", 3));
        let server = r#"expires 60s; add_header Alt-Svc 'h3=":443"'; return 200;"#;
        // faketime names a semaphore after its process ID, which is the same in every namespace.
        web.run("mount --no-mtab -t tmpfs tmpfs /dev/shm");
        web_servers::nginx_under(&format!("faketime -f {offset}"), &mut web, 80, server);
        write_pool_files(&[(&proxy, "proxy")], &format!("origin: 'http://{}'", web.address));
        let _node = start([&proxy]);

        let head = || web.run(&format!("curl -sSI -H Host:{SITE} http://{}/news", proxy.address));
        let [_, second] = [head(), head()];
        assert!(second.contains("lisbon; hit") && !second.contains("alt-svc"), "{second}");
        let report = doctor(&proxy);
        let named = report.lines().find(|line| line.contains("warn  The web server's clock is "));
        assert!(named.is_some_and(|line| line.contains(side)), "{report}");
    }
}
