//! A peer's own fields mean what they say, survive being passed on, and never reach a visitor.

use floodway_http::body::Body;
use floodway_http::checks::heads::text;
use http::{HeaderMap, Response};
use tokio::time::Instant;

use crate::peer::{self, Errand, Provenance};

pub(super) fn check(request: &HeaderMap, response: &HeaderMap) {
    let (errand, mark) = (Errand::read(request), peer::read_purge_mark(request));
    let mut passed_on = HeaderMap::new();
    errand.write(&mut passed_on);
    mark.iter().for_each(|mark| peer::write_purge_mark(&mut passed_on, mark));
    assert_eq!(Errand::read(&passed_on), errand);
    assert_eq!(peer::read_purge_mark(&passed_on), mark.filter(|mark| !mark.is_empty()));
    if let Some(moment) = peer::read_outdated(request) {
        assert!(moment.elapsed().as_millis() >= numbers(request, "floodway-outdated")[0]);
    }
    opens_to_what_the_origin_sent(response);
}

fn opens_to_what_the_origin_sent(head: &HeaderMap) {
    let mut response = Response::new(Body::empty());
    *response.headers_mut() = head.clone();
    let opened = peer::open(response);
    assert_eq!(opened.is_err(), head.contains_key("floodway-refusal"));
    let Ok(opened) = opened else { return };
    let others = head.iter().filter(|(name, _)| !name.as_str().starts_with("floodway-"));
    let others = others.map(|(name, value)| (name.clone(), value.clone()));
    assert_eq!(*opened.headers(), HeaderMap::from_iter(others));
    if let Some(said) = opened.extensions().get::<Provenance>() {
        let numbers = numbers(head, "floodway-provenance");
        assert_eq!([said.age.as_millis(), said.lifetime.as_millis()], numbers[..2]);
        assert!(said.fetched <= Instant::now() && said.fetched.elapsed().as_millis() >= numbers[2]);
    }
}

fn numbers(head: &HeaderMap, name: &str) -> Vec<u128> {
    let list = text(head, name);
    let digits = list.split(|c: char| !c.is_ascii_digit()).filter(|digits| !digits.is_empty());
    digits.map(|digits| digits.parse().unwrap_or(u64::MAX).into()).collect()
}
