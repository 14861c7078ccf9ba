//! DNS cookies in queries and replies, and what they spare a client. No packet is sent.

use hickory_proto::op::ResponseCode::{self, BADCOOKIE, FormErr, NoError};
use hickory_proto::rr::RecordType::A;
use hickory_proto::rr::rdata::opt::EdnsCode;
use prometheus::Registry;

use super::*;
use crate::wire::cookie::CODE;

const RESOLVER: &str = "198.51.100.1";

struct Tester {
    server: Server,
    cache: PacketCache,
}

impl Tester {
    fn new() -> Self {
        Self {
            server: Server::new(varied_catalog(0), &Registry::new()).unwrap(),
            cache: PacketCache::default(),
        }
    }

    fn send(&mut self, client: &str, query: Message, cookies: &[&[u8]]) -> Option<Message> {
        let options = Vec::from_iter(cookies.iter().map(|&cookie| (CODE, cookie)));
        let reply = over_udp(&self.server, &mut self.cache, &with_options(query, &options), client);
        reply.map(|reply| Message::from_vec(&reply).unwrap())
    }

    fn ask(&mut self, client: &str, cookies: &[&[u8]]) -> Option<Message> {
        self.send(client, query("www.z.test", A), cookies)
    }

    /// Returns the response code for a query with no question.
    fn verify(&mut self, client: &str, cookie: &[u8]) -> ResponseCode {
        let mut query = query("www.z.test", A);
        query.queries.clear();
        let reply = self.send(client, query, &[cookie]).unwrap();
        assert!(cookie_in(&reply).starts_with(&cookie[..8]));
        reply.response_code
    }

    /// Sends three times as many queries as the limit allows, and returns how many are answered.
    fn answered(&mut self, client: &str, cookies: &[&[u8]]) -> usize {
        let replies = (0..3 * RATE).filter_map(|_| self.ask(client, cookies));
        replies.filter(|reply| !reply.answers.is_empty()).count()
    }
}

fn cookie_in(reply: &Message) -> Vec<u8> {
    match reply.edns.as_ref().unwrap().option(EdnsCode::Cookie) {
        Some(EdnsOption::Unknown(_, cookie)) => cookie.clone(),
        _ => Vec::new(),
    }
}

#[test]
fn one_cached_reply_serves_every_client_with_a_cookie_of_its_own() {
    let mut tester = Tester::new();
    let clients = [(RESOLVER, b"first..."), (RESOLVER, b"second.."), ("2001:db8::1", b"first...")];
    let cookies =
        clients.map(|(client, cookie)| cookie_in(&tester.ask(client, &[cookie]).unwrap()));
    tester.ask(RESOLVER, &[&cookies[0]]);
    assert_eq!(tester.cache.len(), 1);
    assert_eq!(cookie_in(&tester.ask(RESOLVER, &[]).unwrap()), b"");

    for (cookie, (owner, sent)) in cookies.iter().zip(clients) {
        assert!(cookie.starts_with(sent));
        assert_eq!(tester.verify(owner, cookie), NoError);
        assert_eq!(tester.verify("198.51.100.2", cookie), BADCOOKIE);
    }
}

#[tokio::test(start_paused = true)]
async fn only_a_valid_server_cookie_lifts_the_limit_and_it_leaves_the_allowance_to_others() {
    let mut tester = Tester::new();
    let hello = with_options(query("www.z.test", A), &[(CODE, b"resolver")]);
    let over_tcp = tester.server.reply_over_tcp(&hello, ips(RESOLVER)[0]).unwrap();
    let valid = cookie_in(&Message::from_vec(&over_tcp).unwrap());

    assert_eq!(tester.answered(RESOLVER, &[&valid]), 3 * RATE);
    assert_eq!(tester.answered("198.51.100.2", &[]), RATE);
    assert_eq!(tester.answered(RESOLVER, &[&valid]), 3 * RATE);
    assert_eq!(tester.answered("198.51.100.2", &[&valid]), 0);
    assert_eq!(tester.answered(RESOLVER, &[b"resolver"]), 0);
    assert_eq!(tester.answered(RESOLVER, &[b"resolver", &valid]), 0);
}

#[tokio::test(start_paused = true)]
async fn a_resolver_whose_address_is_being_forged_gets_its_cookie_with_a_truncated_reply() {
    let mut tester = Tester::new();
    tester.answered(RESOLVER, &[b"forger.."]);
    let reply = (0..2).find_map(|_| tester.ask(RESOLVER, &[b"resolver"])).unwrap();
    assert!(reply.truncation);
    assert_eq!(tester.answered(RESOLVER, &[&cookie_in(&reply)]), 3 * RATE);
}

#[test]
fn lengths_other_than_8_and_16_to_40_are_malformed() {
    let mut tester = Tester::new();
    for length in 0..=41 {
        let reply = tester.ask(LOOPBACK, &[&vec![1; length]]).unwrap();
        let expected =
            if matches!(length, 8 | 16..=40) { (NoError, 1, 24) } else { (FormErr, 0, 0) };
        let seen = (reply.response_code, reply.answers.len(), cookie_in(&reply).len());
        assert_eq!(seen, expected, "{length}");
    }
}

#[test]
fn a_query_without_a_question_fetches_a_cookie_or_learns_that_its_own_is_bad() {
    let mut tester = Tester::new();
    assert_eq!(tester.verify(RESOLVER, b"resolver"), NoError);
    assert_eq!(tester.verify(RESOLVER, b"resolver and another server"), BADCOOKIE);
    let of_another = cookie_in(&Tester::new().ask(RESOLVER, &[b"resolver"]).unwrap());
    assert_eq!(tester.verify(RESOLVER, &of_another), BADCOOKIE);
}
