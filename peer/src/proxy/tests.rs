//! What one peer decides without its group.

use std::future::pending;

use futures_util::FutureExt;

use super::cipher::TAG;
use super::visit::Visit;
use super::*;
use crate::directory::{BodyId, Card};

struct Silent;

impl Group for Silent {
    fn ask(&self, _: ObjectId, _: Duration) -> BoxFuture<'_, Verdict> {
        pending().boxed()
    }

    fn tell(&self, _: ObjectId, _: Word) {}

    fn is_there(&self, _: Contact) -> BoxFuture<'_, bool> {
        pending().boxed()
    }

    fn call(&self, _: Contact, _: Bytes) -> BoxFuture<'_, io::Result<Bytes>> {
        pending().boxed()
    }
}

fn peer(region: &str) -> Arc<Peer> {
    let (address, region) = (([192, 0, 2, 1], 7947).into(), region.parse().ok());
    Peer::new(Contact::new(address, region.as_ref()), region, 1 << 30, Arc::new(Silent))
}

fn visit(peer: &Peer, url: &str) -> Visit {
    Visit::of(peer, http::Request::get(url).body(()).unwrap().into_parts().0, false).unwrap()
}

fn key(region: &str, url: &str) -> Option<ObjectId> {
    let peer = peer(region);
    Some(visit(&peer, url).secret(&peer, &[])?.key)
}

#[test]
fn a_url_is_shared_as_far_as_it_means_the_same() {
    for own in [
        "http://localhost./",
        "http://127.0.0.2/",
        "http://[::ffff:127.0.0.1]/",
        "http://[fe80::1]/",
    ] {
        assert_eq!(key("east", own), None, "{own}");
    }
    for nearby in ["http://192.168.1.1/", "http://router/", "http://nas.local/"] {
        assert_ne!(key("east", nearby), key("west", nearby), "{nearby}");
    }
    assert_eq!(key("east", "http://Example.org:80"), key("west", "http://example.org/"));
    for other in ["http://example.org:81/", "http://example.org/?utm_source=x"] {
        assert_ne!(key("east", other), key("east", "http://example.org/"), "{other}");
    }
}

#[test]
fn a_fetch_for_other_machines_may_not_end_on_this_one_whatever_its_name() {
    let peer = peer("east");
    let visit = visit(&peer, "http://app.example.org/");
    assert!(!visit.to.is_for_others && visit.to_for_all(&peer).is_for_others);
}

#[tokio::test]
async fn small_bodies_push_out_each_other_and_not_a_large_one() {
    let peer = peer("east");
    let key = |n: u128| ObjectId::of(&n.to_string());
    for n in 0..300 {
        let (head, length, hashes, [delay, age, minor, major]) = Default::default();
        let card = Card { head, body: BodyId(n), length, hashes, delay, age, minor, major };
        let (chunks, _) = peer.hoard.enter(key(n), &card).unwrap();
        let size = if n == 0 { Card::CHUNK + TAG } else { 250_000 };
        chunks.add(&peer.hoard, vec![0; size].into()).await.unwrap();
    }
    assert_eq!(
        [0, 1, 299].map(|n| peer.hoard.body(key(n), BodyId(n)).is_some()),
        [true, false, true]
    );
}
