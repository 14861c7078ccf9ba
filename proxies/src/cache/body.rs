//! A copy's body: in one piece that is written from its start, or in parts.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::body_file::BodyFile;
use super::index::BodyClass;
use super::spool::Contents;
use super::{PartSet, Spool};

#[derive(Clone)]
pub(crate) enum StoredBody {
    Whole(Arc<Spool>),
    Parts(Arc<PartSet>),
}

impl StoredBody {
    pub(crate) fn as_whole(&self) -> Option<&Arc<Spool>> {
        if let Self::Whole(spool) = self { Some(spool) } else { None }
    }

    /// The length of the whole body, if that is known yet.
    pub(crate) fn length(&self) -> Option<u64> {
        match self {
            Self::Whole(spool) => spool.length(),
            Self::Parts(parts) => Some(parts.version.length),
        }
    }

    pub(crate) fn is_complete(&self) -> bool {
        match self {
            Self::Whole(spool) => spool.is_complete(),
            Self::Parts(parts) => parts.is_complete(),
        }
    }

    /// Whether it is of no use to a new visitor.
    pub(crate) fn is_lost(&self) -> bool {
        match self {
            Self::Whole(spool) => spool.is_lost(),
            Self::Parts(parts) => parts.is_lost(),
        }
    }

    pub(crate) fn is_in_use(&self) -> bool {
        match self {
            Self::Whole(spool) => spool.is_in_use(),
            Self::Parts(parts) => Arc::strong_count(parts) > 1,
        }
    }

    /// Whether a mirror holds it. That belongs to the body, so that it outlives a revalidation.
    pub(crate) fn is_pinned(&self) -> bool {
        self.pin().load(Relaxed)
    }

    /// Returns whether it was pinned.
    pub(super) fn set_pinned(&self, is_pinned: bool) -> bool {
        self.pin().swap(is_pinned, Relaxed)
    }

    fn pin(&self) -> &AtomicBool {
        match self {
            Self::Whole(spool) => &spool.is_pinned,
            Self::Parts(parts) => &parts.is_pinned,
        }
    }

    /// Its files, as far as they are complete.
    pub(super) fn files(&self) -> Vec<Arc<BodyFile>> {
        let file = |spool: &Spool| match spool.contents()? {
            Contents::Disk(file) => Some(file),
            Contents::Memory(_) => None,
        };
        match self {
            Self::Whole(spool) => Vec::from_iter(file(spool)),
            Self::Parts(parts) => {
                parts.complete_parts().iter().filter_map(|(_, body)| file(body)).collect()
            }
        }
    }

    /// Whether an older copy can go. Parts need never all be there, so one is enough.
    pub(super) fn is_established(&self) -> bool {
        match self {
            Self::Whole(spool) => spool.is_complete(),
            Self::Parts(parts) => parts.has_a_complete_part(),
        }
    }

    pub(super) fn is_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Whole(ours), Self::Whole(theirs)) => Arc::ptr_eq(ours, theirs),
            (Self::Parts(ours), Self::Parts(theirs)) => Arc::ptr_eq(ours, theirs),
            _ => false,
        }
    }

    pub(super) fn class(&self) -> BodyClass {
        self.as_whole().map_or(BodyClass::Parts, |spool| spool.class())
    }
}
