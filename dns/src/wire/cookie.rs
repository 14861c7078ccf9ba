//! The EDNS COOKIE option (RFC 7873), with server cookies in the form of RFC 9018.

pub(crate) const CODE: u16 = 10;

/// The length of a complete cookie: the client cookie, and then the version, three reserved bytes,
/// the timestamp and the hash.
pub(crate) const LENGTH: usize = 24;
/// The same, with the option's code and length fields.
pub(crate) const OPTION_LENGTH: usize = 4 + LENGTH;
pub(crate) const VERSION: u8 = 1;

/// A query's COOKIE option.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cookie {
    Malformed,
    ClientOnly([u8; 8]),
    /// A client cookie that came with a server cookie of another length or version than ours.
    Foreign([u8; 8]),
    Complete([u8; LENGTH]),
}

impl Cookie {
    /// RFC 7873 section 5.2.2.
    pub(crate) fn read(data: &[u8]) -> Self {
        match (data.split_first_chunk(), data.try_into()) {
            (Some((_, [VERSION, ..])), Ok(whole)) => Self::Complete(whole),
            (Some((&client, [])), _) => Self::ClientOnly(client),
            (Some((&client, server)), _) if matches!(server.len(), 8..=32) => Self::Foreign(client),
            _ => Self::Malformed,
        }
    }

    /// Returns the client cookie. A malformed option has none, and gets no cookie in the reply.
    pub(crate) fn client(&self) -> Option<&[u8; 8]> {
        match self {
            Self::Malformed => None,
            Self::ClientOnly(client) | Self::Foreign(client) => Some(client),
            Self::Complete(whole) => whole.first_chunk(),
        }
    }

    pub(crate) fn has_server_cookie(&self) -> bool {
        matches!(self, Self::Foreign(_) | Self::Complete(_))
    }
}
