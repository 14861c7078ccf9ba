//! A response together with how it came about, which `Cache-Status` (RFC 9211) and the metrics tell.

use floodway_http::body::Body;
use floodway_http::policy::bypass::BypassReason;
use floodway_http::policy::{fields, sharing};
use floodway_http::refusal::Refusal;
use floodway_overlay::NodeId;
use http::{HeaderValue, Response};

use crate::metrics::Source;

pub(crate) struct Reply {
    pub response: Response<Body>,
    pub story: Story,
    /// The seconds that the copy has left to live, if it came from one.
    pub ttl: Option<i64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Story {
    Hit,
    /// Stale, while a fill runs.
    Revalidating,
    /// Stale, in place of a failing origin.
    Covering,
    Filled(Filled),
    Published,
    Passed(BypassReason),
    SentToHttps,
    HandedOver,
    Purged,
    Refused(Refusal),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Filled {
    pub miss: Miss,
    pub from_peer: bool,
    pub stored: bool,
    /// Another visitor began the fill.
    pub collapsed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Miss {
    Url,
    Variant,
    Stale,
}

impl Reply {
    pub(crate) fn new(response: Response<Body>, story: Story) -> Self {
        Self { response, story, ttl: None }
    }

    /// Whether another proxy could give the same without asking the origin.
    pub(crate) fn is_from_a_lasting_copy(&self) -> bool {
        match self.story {
            Story::Hit | Story::Published => true,
            Story::Filled(filled) => filled.stored && self.ttl.is_some_and(|ttl| ttl > 0),
            _ => false,
        }
    }

    pub(crate) fn is_failure(&self) -> bool {
        sharing::is_failure(self.response.status())
    }

    pub(crate) fn cache_status(&self, node: &NodeId) -> HeaderValue {
        let mut text = String::with_capacity(96);
        // A token cannot begin with a digit (RFC 9651 §3.3.4).
        let quote = if node.as_str().starts_with(|c: char| c.is_ascii_digit()) { "\"" } else { "" };
        let (action, detail) = self.story.words();
        text.extend([quote, node.as_str(), quote, action]);
        if let Story::Filled(filled) = self.story {
            text.extend(filled.stored.then_some("; stored"));
            text.extend(filled.collapsed.then_some("; collapsed"));
        }
        if let Some(ttl) = self.ttl {
            text.extend(["; ttl=", itoa::Buffer::new().format(ttl)]);
        }
        if let Some(detail) = detail {
            text.extend(["; detail=", detail]);
        }
        fields::value(text)
    }
}

impl From<Refusal> for Reply {
    fn from(refusal: Refusal) -> Self {
        Self::new(refusal.response(), Story::Refused(refusal))
    }
}

impl Story {
    fn words(self) -> (&'static str, Option<&'static str>) {
        match self {
            Self::Hit => ("; hit", None),
            Self::Published => ("; hit", Some("release")),
            Self::Revalidating => ("; hit", Some("revalidating")),
            Self::Covering => ("; hit", Some("origin-failing")),
            Self::Filled(Filled { miss, from_peer, .. }) => {
                let action = match miss {
                    Miss::Url => "; fwd=uri-miss",
                    Miss::Variant => "; fwd=vary-miss",
                    Miss::Stale => "; fwd=stale",
                };
                (action, from_peer.then_some("peer"))
            }
            Self::Passed(why) => {
                let action = match why {
                    BypassReason::Method => "; fwd=method",
                    BypassReason::Rule => "; fwd=bypass",
                    BypassReason::RangeAhead => "; fwd=partial",
                    BypassReason::RequestBody
                    | BypassReason::Upgrade
                    | BypassReason::Precondition
                    | BypassReason::RequestNoStore
                    | BypassReason::Cookie
                    | BypassReason::Credentials => "; fwd=request",
                    _ => "; fwd=miss",
                };
                (action, Some(why.as_str()))
            }
            Self::SentToHttps => ("", Some("https-redirect")),
            Self::HandedOver => ("", Some("handover")),
            Self::Purged => ("", Some("purged")),
            Self::Refused(refusal) => ("", Some(refusal.as_str())),
        }
    }

    pub(crate) fn source(self) -> Source {
        match self {
            Self::Hit | Self::Published | Self::SentToHttps => Source::Hit,
            Self::Revalidating | Self::Covering => Source::Stale,
            Self::Filled(Filled { from_peer: true, .. }) => Source::Peer,
            Self::Filled(_) => Source::Origin,
            Self::Passed(_) | Self::Purged => Source::Bypass,
            Self::HandedOver => Source::Handover,
            Self::Refused(_) => Source::Error,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cache_status_is_a_structured_list_that_tells_the_story() {
        let filled = Filled { miss: Miss::Stale, from_peer: true, stored: true, collapsed: true };
        for (node, story, ttl, wanted) in [
            ("kyoto", Story::Hit, Some(5), "kyoto; hit; ttl=5"),
            ("1st", Story::Covering, Some(-3), "\"1st\"; hit; ttl=-3; detail=origin-failing"),
            (
                "a",
                Story::Filled(filled),
                Some(9),
                "a; fwd=stale; stored; collapsed; ttl=9; detail=peer",
            ),
            ("a", Story::Passed(BypassReason::Cookie), None, "a; fwd=request; detail=cookie"),
            ("a", Story::Refused(Refusal::Busy), None, "a; detail=origin-busy"),
        ] {
            let reply = Reply { response: Response::new(Body::empty()), story, ttl };
            let field = reply.cache_status(&node.parse().unwrap());
            assert_eq!(field, wanted);
            assert_eq!(sfv::Parser::new(&field).parse::<sfv::List>().unwrap().len(), 1);
        }
    }
}
