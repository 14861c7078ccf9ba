//! Which of an origin's alternative services (RFC 7838) still exist for a visitor of the pool.

use std::net::IpAddr;

use http::HeaderMap;
use http::header::ALT_SVC;

use super::{fields, url};

/// Removes the alternatives at or below the site's `names`, such as `h3=":443"`. They lead to a
/// node, which does not have the origin's other ports and protocols. Also removes those with an IP
/// address, which either is a node's or bypasses the pool. `clear` and other hosts stay.
pub fn strip_own<'a>(response: &mut HeaderMap, names: impl Iterator<Item = &'a str> + Clone) {
    if !response.contains_key(ALT_SVC) {
        return;
    }
    let is_elsewhere = |alternative: &&[u8]| match alternative.split(|&byte| byte == b'"').nth(1) {
        Some(authority) => {
            let authority = String::from_utf8_lossy(authority);
            let host = url::host_name(&authority);
            let is_within = |name| {
                host.strip_suffix(name).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
            };
            let is_an_address = host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok();
            !host.is_empty() && !is_an_address && !names.clone().any(is_within)
        }
        None => *alternative == b"clear",
    };
    let kept = Vec::from_iter(fields::members(response, ALT_SVC).filter(is_elsewhere));
    match kept.join(&b", "[..]).try_into() {
        Ok(value) if !kept.is_empty() => response.insert(ALT_SVC, value),
        _ => response.remove(ALT_SVC),
    };
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::head;

    #[test]
    fn only_other_hosts_and_clear_are_passed_on() {
        for (sent, wanted) in [
            (r#"Alt-Svc: h3=":443"; ma=86400, h3-29=":443""#, ""),
            (r#"Alt-Svc: quic=":443"; v="46,43", h2="WWW.example.org:8443""#, ""),
            (r#"Alt-Svc: h3="example.net:443", h3="kyoto.www.example.org:443""#, ""),
            (r#"Alt-Svc: h3="192.0.2.1:443", h3="[2001:db8::1]:443""#, ""),
            (r#"Alt-Svc: h3="myexample.net:443""#, r#"Alt-Svc: h3="myexample.net:443""#),
            ("Alt-Svc: h3=:443", ""),
            ("Alt-Svc: clear", "Alt-Svc: clear"),
            ("Alt-Svc: h3=\":443\"\nAlt-Svc: h2=\"a.onion:443\"", r#"Alt-Svc: h2="a.onion:443""#),
        ] {
            let mut response = head(sent);
            strip_own(&mut response, ["www.example.org", "example.net"].into_iter());
            assert_eq!(response, head(wanted), "{sent}");
        }
    }
}
