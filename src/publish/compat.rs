//! Old names, until their callers have moved.

impl super::manifest::Root {
    pub(crate) fn of_nothing() -> floodway_overlay::content::ContentHash {
        Self::empty_release()
    }
}
