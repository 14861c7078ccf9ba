//! What the demo prints: a [`timeline`] during each run, and a [`summary`] before and after.
//! Both write to the [`screen`].

pub(crate) mod screen;
pub(crate) mod summary;
pub(crate) mod timeline;
