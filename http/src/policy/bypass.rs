//! The reasons why a response is not shared.

/// Why a request went to the origin for one visitor alone. `Cache-Status` gives it as `detail`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BypassReason {
    Method,
    RequestBody,
    Upgrade,
    Precondition,
    RequestNoStore,
    Rule,
    Challenge,
    Cookie,
    Credentials,
    Private,
    NoStore,
    NoCache,
    SetCookie,
    Vary,
    VaryByAddress,
    Status,
    Denied,
    SelfRedirect,
    Stream,
    TooLarge,
    Variants,
    Changed,
}

impl BypassReason {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Method => "method",
            Self::RequestBody => "request-body",
            Self::Upgrade => "upgrade",
            Self::Precondition => "precondition",
            Self::RequestNoStore => "request-no-store",
            Self::Rule => "rule",
            Self::Challenge => "acme-challenge",
            Self::Cookie => "cookie",
            Self::Credentials => "credentials",
            Self::Private => "private",
            Self::NoStore => "no-store",
            Self::NoCache => "no-cache",
            Self::SetCookie => "set-cookie",
            Self::Vary | Self::VaryByAddress => "vary",
            Self::Status => "status",
            Self::Denied => "denied",
            Self::SelfRedirect => "self-redirect",
            Self::Stream => "stream",
            Self::TooLarge => "too-large",
            Self::Variants => "variants",
            Self::Changed => "changed",
        }
    }

    /// Whether the origin no longer lets this URL be shared. An old copy must then not be served
    /// stale either.
    pub fn forbids_stale(self) -> bool {
        matches!(self, Self::Private | Self::NoStore | Self::NoCache)
    }

    /// Whether the response may be caused by something that a fill leaves out, such as the
    /// visitor's address. It then does not answer even the visitor who began the fill.
    pub fn may_be_caused_by_fill(self) -> bool {
        matches!(self, Self::Denied | Self::SelfRedirect | Self::VaryByAddress)
    }
}
