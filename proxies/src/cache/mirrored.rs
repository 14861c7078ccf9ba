//! The objects that are in a site's mirror, and the one copy of each that is *pinned*.
//!
//! A pinned copy is written to disk at once, and is never evicted from it. A newer copy does not
//! replace it either, until the mirror has pinned that. Only a purge removes it.

use std::sync::Arc;

use floodway_overlay::names::ObjectId;
use foldhash::HashSet;
use parking_lot::{Mutex, RwLock};

use super::persistence::Persistence;
use super::{Cache, CachedResponse};

#[derive(Default)]
pub(crate) struct Mirrored {
    objects: RwLock<HashSet<ObjectId>>,
    /// Those of them whose copies have changed or gone.
    changed: Mutex<HashSet<ObjectId>>,
}

impl Mirrored {
    pub(crate) fn contains(&self, object: ObjectId) -> bool {
        self.objects.read().contains(&object)
    }

    pub(crate) fn insert(&self, object: ObjectId) {
        self.objects.write().insert(object);
    }

    pub(crate) fn note_change(&self, object: ObjectId) {
        if self.contains(object) {
            self.changed.lock().insert(object);
        }
    }

    pub(crate) fn take_changed(&self, is_wanted: impl Fn(ObjectId) -> bool) -> Vec<ObjectId> {
        self.changed.lock().extract_if(|&object| is_wanted(object)).collect()
    }
}

impl Cache {
    /// The object's pinned copy, if it is in memory. While its successor arrives, it is still the old one.
    pub(crate) fn pinned(&self, object: ObjectId) -> Option<Arc<CachedResponse>> {
        let pinned =
            self.copies(object).into_iter().filter(|it| it.body.is_pinned() && !it.body.is_lost());
        pinned.max_by_key(|copy| (copy.body.is_complete(), copy.received))
    }

    /// Keeps a copy while `completing` gets the rest of its body. If that succeeds, it becomes the
    /// object's only pinned copy. Returns whether it has.
    pub(crate) async fn pin(
        &self,
        object: ObjectId,
        copy: &CachedResponse,
        completing: impl Future<Output = bool>,
    ) -> bool {
        /// Undoes the pin if the caller gives up.
        struct Attempt<'a>(Option<&'a CachedResponse>);
        impl Drop for Attempt<'_> {
            fn drop(&mut self) {
                self.0.iter().for_each(|copy| _ = copy.body.set_pinned(false));
            }
        }

        self.mirrored.insert(object);
        let was_pinned = copy.body.set_pinned(true);
        let mut attempt = Attempt((!was_pinned).then_some(copy));
        let is_complete = completing.await;
        let (same, others): (Vec<_>, Vec<_>) =
            self.copies(object).into_iter().partition(|held| held.body.is_same(&copy.body));
        // A purge may have come meanwhile.
        let is_pinned = is_complete && !same.is_empty();
        if is_pinned {
            attempt.0 = None;
            others.iter().for_each(|other| _ = other.body.set_pinned(false));
            self.index.rearrange(object, |_| {});
            self.persistence.iter().for_each(|persistence| persistence.save_pin(object));
        }
        is_pinned
    }

    /// Leaves the object's copies to age and be evicted like any others.
    pub(crate) fn unpin(&self, object: ObjectId) {
        self.mirrored.objects.write().remove(&object);
        self.mirrored.changed.lock().remove(&object);
        self.persistence.iter().for_each(Persistence::note_unpinned);
        self.copies(object).iter().for_each(|copy| _ = copy.body.set_pinned(false));
    }
}
