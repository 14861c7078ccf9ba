//! Makes the reply to a query, with no I/O.
//!
//! - `reply` decides and encodes a reply, from the zones and the `acme` challenges.
//! - `packet_cache` keeps encoded UDP replies, by their `query_key`.
//! - `rate_limit` limits UDP replies, except to clients that have a valid `server_cookie`.

pub(crate) mod acme;
pub(crate) mod packet_cache;
pub(crate) mod query_key;
pub(crate) mod rate_limit;
pub(crate) mod reply;
pub(crate) mod server_cookie;

pub use self::rate_limit::DEFAULT_RATE_LIMIT;
pub use self::server_cookie::CookieSecrets;
