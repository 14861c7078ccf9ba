//! The values that pass between the stages of a request.
//!
//! - `request` says what is asked for, and by whom.
//! - `reply` is a response together with its `cache_status`, which says how it came about.
//! - `standing` is a request's priority, which its `cookie` may decide.
//! - `node_fields` reads and writes the `floodway-*` fields that nodes send each other.

mod cache_status;
pub(crate) mod cookie;
pub(crate) mod node_fields;
mod reply;
mod request;
mod standing;

pub(crate) use self::cache_status::{CacheStatus, Filled, Miss};
pub(crate) use self::reply::Reply;
pub(crate) use self::request::{Caller, RequestContext};
pub(crate) use self::standing::Standing;
