//! How a response came about, as `Cache-Status` (RFC 9211) and the metrics report it.

use floodway_http::policy::bypass::BypassReason;
use floodway_http::refusal::Refusal;
use floodway_overlay::names::NodeId;
use http::HeaderValue;

use crate::metrics::Source;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CacheStatus {
    Hit,
    /// Stale, while a fill runs.
    StaleWhileRevalidate,
    /// Stale, in place of a failing origin.
    StaleIfError,
    /// What anonymous visitors get, in place of a personal page that the origin could not make.
    PublicCopy,
    Filled(Filled),
    /// From the site's release.
    Published,
    /// Fetched from upstream for this request alone.
    Passed(BypassReason),
    RedirectedToHttps,
    HandedOver,
    Purged,
    /// The waiting page.
    Waiting,
    /// A page that ends a wait, or the answer to a staff link.
    Admitted,
    Refused(Refusal),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Filled {
    pub miss: Miss,
    pub from_node: bool,
    pub stored: bool,
    /// Another visitor began the fill.
    pub collapsed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Miss {
    Url,
    Variant,
    Stale,
    /// The copy lacked the part that the response begins with.
    Part,
}

impl CacheStatus {
    /// This node's entry in `Cache-Status`.
    pub(crate) fn field(self, node: &NodeId, ttl: Option<i64>) -> HeaderValue {
        let mut text = Vec::with_capacity(96);
        self.write(node, ttl, &mut text);
        HeaderValue::try_from(text).expect("a node's name holds no control characters")
    }

    /// Appends that entry to `text`.
    pub(crate) fn write(self, node: &NodeId, ttl: Option<i64>, text: &mut Vec<u8>) {
        let mut add =
            |pieces: &[&str]| pieces.iter().for_each(|it| text.extend_from_slice(it.as_bytes()));
        // A token cannot begin with a digit (RFC 9651 §3.3.4).
        let quote = if node.as_str().starts_with(|c: char| c.is_ascii_digit()) { "\"" } else { "" };
        let (action, detail) = self.parameters();
        add(&[quote, node.as_str(), quote, action]);
        if let Self::Filled(filled) = self {
            add(filled.stored.then_some("; stored").as_slice());
            add(filled.collapsed.then_some("; collapsed").as_slice());
        }
        if let Some(ttl) = ttl {
            add(&["; ttl=", itoa::Buffer::new().format(ttl)]);
        }
        if let Some(detail) = detail {
            add(&["; detail=", detail]);
        }
    }

    /// The `hit` or `fwd` parameter, and the value of `detail`.
    fn parameters(self) -> (&'static str, Option<&'static str>) {
        match self {
            Self::Hit => ("; hit", None),
            Self::Published => ("; hit", Some("release")),
            Self::StaleWhileRevalidate => ("; hit", Some("revalidating")),
            Self::StaleIfError => ("; hit", Some("origin-failing")),
            Self::PublicCopy => ("; hit", Some("public-copy")),
            Self::Filled(Filled { miss, from_node, .. }) => {
                let action = match miss {
                    Miss::Url => "; fwd=uri-miss",
                    Miss::Variant => "; fwd=vary-miss",
                    Miss::Stale => "; fwd=stale",
                    Miss::Part => "; fwd=partial",
                };
                (action, from_node.then_some("peer"))
            }
            Self::Passed(reason) => {
                let action = match reason {
                    BypassReason::Method => "; fwd=method",
                    BypassReason::Rule => "; fwd=bypass",
                    BypassReason::Changed => "; fwd=partial",
                    BypassReason::RequestBody
                    | BypassReason::Upgrade
                    | BypassReason::Precondition
                    | BypassReason::RequestNoStore
                    | BypassReason::Cookie
                    | BypassReason::Credentials => "; fwd=request",
                    _ => "; fwd=miss",
                };
                (action, Some(reason.as_str()))
            }
            Self::RedirectedToHttps => ("", Some("https-redirect")),
            Self::HandedOver => ("", Some("handover")),
            Self::Purged => ("", Some("purged")),
            Self::Waiting => ("", Some(Refusal::WaitingRoom.as_str())),
            Self::Admitted => ("", Some("admitted")),
            Self::Refused(refusal) => ("", Some(refusal.as_str())),
        }
    }

    pub(crate) fn source(self) -> Source {
        match self {
            Self::Hit | Self::Published | Self::RedirectedToHttps => Source::Hit,
            Self::StaleWhileRevalidate | Self::StaleIfError | Self::PublicCopy => Source::Stale,
            Self::Filled(Filled { from_node: true, .. }) => Source::Node,
            Self::Filled(_) => Source::Origin,
            Self::Passed(_) | Self::Purged => Source::Bypass,
            Self::HandedOver => Source::Handover,
            Self::Waiting | Self::Admitted => Source::WaitingRoom,
            Self::Refused(_) => Source::Error,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cache_status_is_a_structured_list_that_says_how_the_response_came_about() {
        let filled = Filled { miss: Miss::Stale, from_node: true, stored: true, collapsed: true };
        for (node, cache_status, ttl, wanted) in [
            ("kyoto", CacheStatus::Hit, Some(5), "kyoto; hit; ttl=5"),
            (
                "1st",
                CacheStatus::StaleIfError,
                Some(-3),
                "\"1st\"; hit; ttl=-3; detail=origin-failing",
            ),
            (
                "a",
                CacheStatus::Filled(filled),
                Some(9),
                "a; fwd=stale; stored; collapsed; ttl=9; detail=peer",
            ),
            ("a", CacheStatus::Passed(BypassReason::Cookie), None, "a; fwd=request; detail=cookie"),
            ("a", CacheStatus::Refused(Refusal::Busy), None, "a; detail=origin-busy"),
        ] {
            let field = cache_status.field(&node.parse().unwrap(), ttl);
            assert_eq!(field, wanted);
            assert_eq!(sfv::Parser::new(&field).parse::<sfv::List>().unwrap().len(), 1);
        }
    }
}
