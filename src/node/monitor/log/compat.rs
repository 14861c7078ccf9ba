//! Old names, until their callers have moved.

pub(crate) use super::{AccessLog as Log, FollowGuard as Following, LoggedRequest as Line};
