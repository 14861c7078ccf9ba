//! The keys of session tickets reach every node that may serve visitors, and no other.

use floodway_overlay::protocol::ticket_keys::TicketKey;

use crate::driver::Pool;
use crate::{roster, seconds};

fn rotate(pool: &mut Pool, name: &str, byte: u8) {
    pool.call(name, |member, now| member.rotate_ticket_key(now, TicketKey([byte; 32])));
}

fn accepted(pool: &Pool, name: &str) -> Vec<u8> {
    pool.member(name).ticket_keys().accepted.iter().map(|key| key.0[0]).collect()
}

#[test]
fn proxies_and_monitors_accept_each_others_keys_and_a_dns_node_gets_none() {
    let mut pool = Pool::settled(1, roster(2));
    for (name, byte) in [("home", 1), ("p0", 2), ("p1", 3)] {
        rotate(&mut pool, name, byte);
    }
    let all_have_all =
        |pool: &Pool| ["home", "p0", "p1"].iter().all(|it| accepted(pool, it) == [1, 2, 3]);
    pool.until(seconds(1.0), all_have_all);
    assert_eq!(pool.member("p0").ticket_keys().issuing, Some(TicketKey([2; 32])));
    assert_eq!(accepted(&pool, "ns"), [0; 0]);
}

#[test]
fn a_node_that_restarts_gets_the_others_keys_and_they_keep_its_old_one() {
    let mut pool = Pool::settled(2, roster(2));
    rotate(&mut pool, "p0", 1);
    rotate(&mut pool, "p1", 2);
    pool.run(seconds(1.0));
    pool.crash("p1");
    pool.start("p1");
    rotate(&mut pool, "p1", 3);
    pool.until(seconds(5.0), |pool| {
        accepted(pool, "p0") == [1, 2, 3] && accepted(pool, "p1") == [1, 3]
    });
}
