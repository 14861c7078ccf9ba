//! The fields that nodes send each other mean what they say, survive being passed on, and never
//! reach a visitor.

use floodway_http::body::Body;
use floodway_http::checks::heads::text;
use http::{HeaderMap, Response};
use tokio::time::Instant;

use crate::message::node_fields::{self, FetchMode, Provenance};

pub(super) fn check(request: &HeaderMap, response: &HeaderMap) {
    let (mode, mark) = (FetchMode::read(request), node_fields::read_purge_mark(request));
    let mut passed_on = HeaderMap::new();
    mode.write(&mut passed_on);
    mark.iter().for_each(|mark| node_fields::write_purge_mark(&mut passed_on, mark));
    assert_eq!(FetchMode::read(&passed_on), mode);
    assert_eq!(node_fields::read_purge_mark(&passed_on), mark.filter(|mark| !mark.is_empty()));
    if let Some(moment) = node_fields::read_outdated(request) {
        assert!(moment.elapsed().as_millis() >= numbers(request, "floodway-outdated")[0]);
    }
    unwraps_to_what_the_origin_sent(response);
}

fn unwraps_to_what_the_origin_sent(head: &HeaderMap) {
    let mut response = Response::new(Body::empty());
    *response.headers_mut() = head.clone();
    let unwrapped = node_fields::unwrap_response(response);
    assert_eq!(unwrapped.is_err(), head.contains_key("floodway-refusal"));
    let Ok(unwrapped) = unwrapped else { return };
    let others = head.iter().filter(|(name, _)| !name.as_str().starts_with("floodway-"));
    let others = others.map(|(name, value)| (name.clone(), value.clone()));
    assert_eq!(*unwrapped.headers(), HeaderMap::from_iter(others));
    if let Some(provenance) = unwrapped.extensions().get::<Provenance>() {
        let numbers = numbers(head, "floodway-provenance");
        assert_eq!([provenance.age.as_millis(), provenance.lifetime.as_millis()], numbers[..2]);
        assert!(
            provenance.fetched <= Instant::now()
                && provenance.fetched.elapsed().as_millis() >= numbers[2]
        );
    }
}

fn numbers(head: &HeaderMap, name: &str) -> Vec<u128> {
    let list = text(head, name);
    let digits = list.split(|c: char| !c.is_ascii_digit()).filter(|digits| !digits.is_empty());
    digits.map(|digits| digits.parse().unwrap_or(u64::MAX).into()).collect()
}
