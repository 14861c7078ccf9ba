//! The real servers: NSD as the parent zone, Unbound and BIND as resolvers, and nginx as the
//! origin.

use std::fs;

use crate::common::namespaces::Host;
use crate::common::wait::until;
use crate::common::web_servers::{self, await_port, nginx_command};

pub(crate) const NEWS: &str = "the river is rising";

/// Serves the root, and `example.org` with `delegation` pasted in as it is.
pub(crate) fn nsd(host: &mut Host, delegation: &str) {
    let address = host.address;
    let apex = "$TTL 1h\n@ SOA ns.example.org. hostmaster.example.org. 1 1h 1h 1d 1\n\
                @ NS ns.example.org.\n";
    let glue = format!("ns.example.org. A {address}\n");
    host.write("root.zone", &format!("{apex}example.org. NS ns.example.org.\n{glue}"));
    host.write("parent.zone", &format!("{apex}{glue}{delegation}"));
    let settings = format!(
        r#"server:
            ip-address: {address}
            username: ""
            zonesdir: "{folder}"
            xfrdir: "{folder}"
            database: ""
            pidfile: ""
            xfrdfile: ""
            zonelistfile: "zone.list"
        remote-control:
            control-enable: no
        zone:
            name: "."
            zonefile: "root.zone"
        zone:
            name: "example.org"
            zonefile: "parent.zone"
        "#,
        folder = host.path("").display()
    );
    host.write("nsd.conf", &settings);
    host.run("nsd-checkzone example.org parent.zone");
    host.start("nsd -d -c nsd.conf");
    await_port(host, 53);
}

/// Knows only where the root is, and finds the rest by referrals.
pub(crate) fn unbound(host: &mut Host, root: &Host) {
    unbound_with(host, root, r#"module-config: "iterator""#);
}

/// Like [`unbound`], but tells name servers its clients' subnets, as a public resolver does.
pub(crate) fn unbound_with_subnets(host: &mut Host, root: &Host) {
    let settings = r#"module-config: "subnetcache iterator"
            send-client-subnet: 0.0.0.0/0"#;
    unbound_with(host, root, settings);
}

fn unbound_with(host: &mut Host, root: &Host, modules: &str) {
    write_root_hints(host, root);
    let settings = format!(
        r#"server:
            interface: {address}
            access-control: {address}/24 allow
            username: ""
            chroot: ""
            directory: "{folder}"
            pidfile: ""
            use-syslog: no
            log-servfail: yes
            do-ip6: no
            root-hints: "root.hints"
            {modules}
            # The hardest on a name server: mixed letter case, and no second try with the whole name.
            use-caps-for-id: yes
            qname-minimisation-strict: yes
        "#,
        address = host.address,
        folder = host.path("").display()
    );
    host.write("unbound.conf", &settings);
    host.start("unbound -d -c unbound.conf");
    await_port(host, 53);
}

/// BIND as a resolver. It sends cookies unless it is told not to.
pub(crate) fn named(host: &mut Host, root: &Host) {
    write_root_hints(host, root);
    let settings = r#"options {
            directory ".";
            pid-file none;
            session-keyfile none;
            listen-on-v6 { none; };
            dnssec-validation no;
        };
        controls { };
        zone "." { type hint; file "root.hints"; };"#;
    host.write("named.conf", settings);
    host.start("named -g -4 -n 1 -c named.conf");
    let output = || fs::read_to_string(host.path("output")).unwrap();
    until("BIND is running", || output().contains(" running\n"));
}

fn write_root_hints(host: &Host, root: &Host) {
    let hints = format!(". 3600 NS ns.example.org.\nns.example.org. 3600 A {}\n", root.address);
    host.write("root.hints", &hints);
}

/// Answers every path with the news.
pub(crate) fn nginx(host: &mut Host, port: u16) {
    web_servers::nginx(host, port, &format!(r#"expires 1h; return 200 "{NEWS}";"#));
}

/// Rotates the log as logrotate does.
pub(crate) fn rotate_nginx_log(host: &Host) {
    fs::rename(host.path("access.log"), host.path("access.log.1")).unwrap();
    host.run(&format!("{} -s reopen", nginx_command(host)));
    until("nginx has a new log", || host.path("access.log").exists());
}
