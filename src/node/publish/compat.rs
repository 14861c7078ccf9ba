//! Old names, until their callers have moved.

pub(crate) use super::LocalReleases as Stored;
