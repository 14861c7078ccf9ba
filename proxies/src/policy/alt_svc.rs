//! Which of an origin's alternative services (RFC 7838) still exist for a visitor of the pool.

use http::HeaderMap;
use http::header::ALT_SVC;

use super::{fields, url};

/// Removes the alternatives on the site's own host, such as `h3=":443"`. That name leads to a node,
/// which does not have the origin's other ports and protocols. `clear` and other hosts stay.
pub(crate) fn strip_own_host(response: &mut HeaderMap, host: &str) {
    if !response.contains_key(ALT_SVC) {
        return;
    }
    let is_elsewhere = |alternative: &&[u8]| match alternative.split(|&byte| byte == b'"').nth(1) {
        Some(authority) => {
            let authority = String::from_utf8_lossy(authority);
            !["", host].contains(&&*url::host_name(&authority))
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
    use crate::policy::head;

    #[test]
    fn only_other_hosts_and_clear_are_passed_on() {
        for (sent, wanted) in [
            (r#"Alt-Svc: h3=":443"; ma=86400, h3-29=":443""#, ""),
            (r#"Alt-Svc: quic=":443"; v="46,43", h2="WWW.example.org:8443""#, ""),
            ("Alt-Svc: h3=:443", ""),
            ("Alt-Svc: clear", "Alt-Svc: clear"),
            ("Alt-Svc: h3=\":443\"\nAlt-Svc: h2=\"a.onion:443\"", r#"Alt-Svc: h2="a.onion:443""#),
        ] {
            let mut response = head(sent);
            strip_own_host(&mut response, "www.example.org");
            assert_eq!(response, head(wanted), "{sent}");
        }
    }
}
