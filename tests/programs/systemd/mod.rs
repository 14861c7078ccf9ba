//! The Debian package and its unit, under a real systemd.

mod machine;
mod visitors;

use std::process::Stdio;

use self::machine::Machine;
use self::visitors::Visitors;
use crate::common::cgroup::Cgroup;
use crate::common::namespaces::{self, Switch};
use crate::common::pool::Node;
use crate::common::wait::{throughout_eq, until, until_eq};
use crate::common::web_servers;
use crate::{SITE, status, write_certificate, write_pool_files};

const PROGRAMS: [&str; 7] = ["curl", "dig", "dpkg-shlibdeps", "make", "nginx", "ss", "systemctl"];
const ORIGIN: &str = "location = /form { return 200 thanks; } location = / { return 200 front; }";

/// Runs `scenario` with the shield `home` under systemd, which is also the pool's DNS node.
fn with_shield_under_systemd(scenario: impl FnOnce(&Machine, &Visitors)) {
    let Some(cgroup) = namespaces::is_possible(&PROGRAMS).then(Cgroup::unified).flatten() else {
        return;
    };
    let switch = Switch::new();
    let [home, lisbon, mut web, visitor] =
        [("home", 2), ("lisbon", 3), ("web", 4), ("visitor", 100)]
            .map(|(name, number)| switch.plug(name, number));
    web_servers::nginx(&mut web, 80, ORIGIN);
    let site = format!(
        "origin: 'http://{}', ttl: 3s, monitor: {{node: home}}, trigger: {{rate: 100000}}, \
         tls: {{cert: site.crt, key: site.key, redirect: false}}",
        web.address
    );
    write_pool_files(&[(&home, "monitor, dns"), (&lisbon, "proxy")], &site);
    write_certificate(&[&home, &lisbon]);
    let machine = Machine::boot(&home, &cgroup);
    let _proxy = Node::spawn(&lisbon);
    scenario(&machine, &Visitors { host: &visitor, shield: &home, proxy: &lisbon, origin: &web });
}

fn open_ports(machine: &Machine) -> usize {
    machine.run("ss -Htuln").lines().count()
}

#[test]
fn a_restart_and_an_upgrade_lose_no_request_and_a_stop_closes_the_ports() {
    with_shield_under_systemd(|machine, visitors| {
        machine.run("systemctl start floodway");
        // DNS over both transports, HTTP, HTTPS, overlay and admin.
        assert_eq!((open_ports(machine), &*machine.property("NFileDescriptorStore")), (6, "6"));
        until_eq("the proxy is served", || status(visitors.host, visitors.proxy, "/form"), "200");

        visitors.lose_nothing_during(|| {
            machine.run("systemctl restart floodway");
            machine.install();
            machine.run("systemctl kill --kill-who=main --signal USR2 floodway");
            until_eq("starts", || machine.times_logged("node home runs as"), 4);
        });
        assert_eq!(machine.property("NFileDescriptorStore"), "6");
        for words in ["leaving DNS", "is diverted", "cutting off", "inherited socket"] {
            assert_eq!(machine.times_logged(words), 0, "{words}");
        }

        // The stop takes longer than this, and must ask for the time.
        machine.configure("TimeoutStopSec=2");
        machine.run("systemctl stop floodway");
        assert_eq!((&*machine.property("Result"), open_ports(machine)), ("success", 0));
    });
}

#[test]
fn the_service_survives_a_hang_an_upgrade_of_an_old_node_and_a_change_of_address() {
    with_shield_under_systemd(|machine, visitors| {
        // Like a node of version 0.1, this one has stored no sockets.
        machine.configure("FileDescriptorStoreMax=0");
        machine.run("systemctl start floodway");
        machine.configure("WatchdogSec=4\nWatchdogSignal=SIGKILL");
        machine.install();
        assert_eq!(["leaving DNS", "restarting"].map(|words| machine.times_logged(words)), [1, 0]);
        assert_eq!(machine.property("RestartKillSignal"), "10");

        let process = machine.property("MainPID");
        throughout_eq(5, "a healthy node's process", || machine.property("MainPID"), &*process);
        machine.run("systemctl kill --signal STOP floodway");
        assert_eq!(status(visitors.host, visitors.shield, "/"), "200");
        assert_eq!(machine.property("NRestarts"), "1");

        machine.run("sed -i 's/home: {address/home: {listen: 0.0.0.0, address/' /etc/floodway/floodway.yaml");
        machine.run("systemctl restart floodway");
        assert_eq!((open_ports(machine), &*machine.property("NRestarts")), (6, "0"));
        assert_eq!(status(visitors.host, visitors.shield, "/"), "200");

        machine.run("echo mistake >> /etc/floodway/floodway.yaml");
        machine.attempt("systemctl restart floodway").unwrap_err();
        until_eq("open ports", || open_ports(machine), 0);
    });
}

#[test]
fn a_node_takes_a_socket_that_systemd_has_opened() {
    if !namespaces::is_possible(&["curl", "nginx", "ss", "systemd-socket-activate"]) {
        return;
    }
    let switch = Switch::new();
    let mut lisbon = switch.plug("lisbon", 3);
    web_servers::nginx(&mut lisbon, 8080, ORIGIN);
    write_pool_files(&[(&lisbon, "proxy")], "origin: 'http://127.0.0.1:8080'");
    let (address, node) = (lisbon.address, "floodway run --tethered --node lisbon");
    let mut activator =
        lisbon.logged(&format!("systemd-socket-activate --listen {address}:80 {node}"));
    let mut activator = activator.stdin(Stdio::piped()).spawn().unwrap();
    until("the port is open", || !lisbon.run("ss -Htln sport = :80").is_empty());
    assert_eq!(
        lisbon.run(&format!("curl -sS --max-time 30 -H Host:{SITE} http://{address}/")),
        "front"
    );
    activator.wait().unwrap();
}
