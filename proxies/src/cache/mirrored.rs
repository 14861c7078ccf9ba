//! The objects that are in a site's mirror. Their copies are written to disk at their first use, and
//! are never evicted from it.

use std::sync::LazyLock;

use floodway_http::policy::coding::AcceptEncoding;
use floodway_http::policy::vary::{Selector, Variant};
use floodway_overlay::names::ObjectId;
use foldhash::HashSet;
use http::header::{ACCEPT, USER_AGENT};
use http::{HeaderMap, HeaderValue};
use parking_lot::{Mutex, RwLock};

/// The fields of the mirror's requests. A response may vary on them, so they are the same on all
/// nodes and in all versions. Nearly every visitor takes gzip, and a node can unpack it for the rest.
pub(crate) static MIRROR_FIELDS: LazyLock<HeaderMap> = LazyLock::new(|| {
    let mut fields = AcceptEncoding::Gzip.fields();
    fields.insert(ACCEPT, HeaderValue::from_static("text/html, */*;q=0.8"));
    fields.insert(USER_AGENT, HeaderValue::from_static("Floodway (mirror)"));
    fields
});

pub(super) fn mirror_selector() -> Selector<'static> {
    Selector { headers: &MIRROR_FIELDS, anonymous: true }
}

/// Whether this is the variant that a mirror holds of its URL.
pub(super) fn suits_mirror(variant: &Variant) -> bool {
    variant.suits(mirror_selector())
}

#[derive(Default)]
pub(crate) struct Mirrored {
    objects: RwLock<HashSet<ObjectId>>,
    /// Those of them whose stored copies have changed or gone.
    changed: Mutex<HashSet<ObjectId>>,
}

impl Mirrored {
    pub(crate) fn contains(&self, object: ObjectId) -> bool {
        self.objects.read().contains(&object)
    }

    pub(crate) fn insert(&self, object: ObjectId) {
        self.objects.write().insert(object);
    }

    pub(crate) fn remove(&self, object: ObjectId) {
        self.objects.write().remove(&object);
        self.changed.lock().remove(&object);
    }

    pub(super) fn note_change(&self, object: ObjectId) {
        if self.contains(object) {
            self.changed.lock().insert(object);
        }
    }

    pub(crate) fn take_changed(&self, is_wanted: impl Fn(ObjectId) -> bool) -> Vec<ObjectId> {
        self.changed.lock().extract_if(|&object| is_wanted(object)).collect()
    }
}
