//! The keys of session tickets reach every node that may serve visitors, and no other.

use floodway_overlay::TicketKey;

use crate::network::Network;
use crate::{pool, roster, seconds};

fn rotate(network: &mut Network, name: &str, byte: u8) {
    network.act(name, |member, now| member.rotate_ticket_key(now, TicketKey([byte; 32])));
}

fn accepted(network: &Network, name: &str) -> Vec<u8> {
    network.member(name).ticket_keys().accepted.iter().map(|key| key.0[0]).collect()
}

#[test]
fn proxies_and_monitors_accept_each_others_keys_and_a_dns_node_gets_none() {
    let mut network = pool(1, roster(2));
    for (name, byte) in [("home", 1), ("p0", 2), ("p1", 3)] {
        rotate(&mut network, name, byte);
    }
    let all_have_all = |network: &Network| {
        ["home", "p0", "p1"].iter().all(|it| accepted(network, it) == [1, 2, 3])
    };
    network.until(seconds(1.0), all_have_all);
    assert_eq!(network.member("p0").ticket_keys().issuing, Some(TicketKey([2; 32])));
    assert_eq!(accepted(&network, "ns"), [0; 0]);
}

#[test]
fn a_node_that_restarts_gets_the_others_keys_and_they_keep_its_old_one() {
    let mut network = pool(2, roster(2));
    rotate(&mut network, "p0", 1);
    rotate(&mut network, "p1", 2);
    network.run(seconds(1.0));
    network.crash("p1");
    network.start("p1");
    rotate(&mut network, "p1", 3);
    network.until(seconds(5.0), |network| {
        accepted(network, "p0") == [1, 2, 3] && accepted(network, "p1") == [1, 3]
    });
}
