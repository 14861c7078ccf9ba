//! The one cookie that Floodway sets. It is taken out of each request before anything else sees it.

use std::time::Duration;

use bytes::Bytes;
use floodway_http::policy::url::Scheme;
use floodway_http::policy::{cookies, fields};
use http::header::COOKIE;
use http::{HeaderMap, HeaderValue};

/// A browser lets no plain HTTP response replace a `Secure` cookie, so each scheme has its own name.
const NAME: &str = "floodway";
const SECURE_NAME: &str = "__Host-floodway";

/// Removes the cookie under both its names, and returns its value. The secure one comes first.
pub(crate) fn take(request: &mut HeaderMap) -> Option<Bytes> {
    let mentions = |line: &HeaderValue| memchr::memmem::find(line.as_bytes(), NAME.as_bytes());
    request.get_all(COOKIE).iter().find_map(mentions)?;
    let (mut own, mut others) = (None, Vec::new());
    for cookie in cookies::pairs(request) {
        match fields::cut(cookie, b'=') {
            (name, Some(value)) if name == SECURE_NAME.as_bytes() => own = Some(value),
            (name, Some(value)) if name == NAME.as_bytes() => own = own.or(Some(value)),
            _ => others.push(cookie),
        }
    }
    let (own, others) = (Bytes::copy_from_slice(own?), others.join(&b"; "[..]));
    match HeaderValue::try_from(others) {
        Ok(others) if !others.is_empty() => request.insert(COOKIE, others),
        _ => request.remove(COOKIE),
    };
    Some(own)
}

/// Returns a value for `Set-Cookie`.
pub(crate) fn set(token: &str, scheme: Scheme, lifetime: Duration) -> HeaderValue {
    let (name, secure) =
        if scheme == Scheme::Https { (SECURE_NAME, "; Secure") } else { (NAME, "") };
    let mut seconds = itoa::Buffer::new();
    let seconds = seconds.format(lifetime.as_secs());
    fields::value(
        [name, "=", token, "; Max-Age=", seconds, "; Path=/; HttpOnly; SameSite=Lax", secure]
            .concat(),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_our_own_cookie_is_taken_and_the_others_keep_their_order() {
        for (lines, own, left) in [
            (&["a=1;floodway=x; b=2"][..], Some("x"), &["a=1; b=2"][..]),
            (&["floodway=x"], Some("x"), &[]),
            (&["floodway=x", "__Host-floodway=y", "floodway=z; a"], Some("y"), &["a"]),
            (&["my_floodway=1;a=floodway", "b=2"], None, &["my_floodway=1;a=floodway", "b=2"]),
        ] {
            let mut request =
                HeaderMap::from_iter(lines.iter().map(|it| (COOKIE, it.parse().unwrap())));
            assert_eq!(take(&mut request), own.map(Bytes::from), "{lines:?}");
            assert_eq!(Vec::from_iter(request.get_all(COOKIE)), left);
        }
    }
}
