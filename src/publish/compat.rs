//! Old names, until their callers have moved.

impl super::manifest::Root {
    pub(crate) fn of_nothing() -> floodway_overlay::ContentHash {
        Self::empty_release()
    }
}
