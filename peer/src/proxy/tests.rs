//! What one peer decides without its group.

use floodway_overlay::names::ObjectId;

use super::request::RequestContext;
use super::*;
use crate::directory::{BodyId, ResponseMeta};
use crate::group::transport::Silent;

fn peer(region: &str) -> Arc<Peer> {
    Peer::new(([192, 0, 2, 1], 7947).into(), region.parse().ok(), &[], 1 << 30, Silent)
}

fn context(peer: &Peer, url: &str) -> RequestContext {
    RequestContext::of(peer, http::Request::get(url).body(()).unwrap().into_parts().0, false)
        .unwrap()
}

fn key(region: &str, url: &str) -> Option<ObjectId> {
    let peer = peer(region);
    Some(context(&peer, url).keys(&peer, &[])?.lookup)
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
    let context = context(&peer, "http://app.example.org/");
    assert!(!context.to.is_for_others && context.shared_destination(&peer).is_for_others);
}

#[tokio::test]
async fn a_request_for_a_chunk_and_its_reply_keep_their_bytes_on_the_wire() {
    let (peer, key) = (peer("east"), ObjectId::of("a"));
    let (head, length, hashes, [delay, age, minor, major]) = Default::default();
    let meta = ResponseMeta { head, body: BodyId(5), length, hashes, delay, age, minor, major };
    let (chunks, _) = peer.cache.insert(key, &meta).unwrap();
    chunks.add(&peer.cache, vec![9; 17].into()).await.unwrap();

    let key = postcard::to_stdvec(&key).unwrap();
    let request = |body: u8| [&[1, key.len() as u8 + 2], &key[..], &[body, 0]].concat();
    assert_eq!(peer.answer_peer(&request(5)).await, [&[0, 17][..], &[9; 17]].concat());
    assert_eq!(peer.answer_peer(&request(6)).await, [2][..], "the body is lacking");
    assert_eq!(peer.answer_peer(&[2]).await, "", "a ping");
}
