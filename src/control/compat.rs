//! Old names, until their callers have moved.

pub(crate) use super::operator::warn_of_down_nodes as note_down;
