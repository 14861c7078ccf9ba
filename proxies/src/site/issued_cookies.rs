//! The names of the cookies that a site's origin has been seen to set. Any of them may be a session.

use std::num::NonZeroUsize;

use floodway_http::policy::cookies;
use http::HeaderMap;
use lru::LruCache;
use parking_lot::Mutex;

const MAX_NAMES: NonZeroUsize = NonZeroUsize::new(256).unwrap();
/// Longer names are told apart by their start.
const MAX_NAME: usize = 128;

pub(crate) struct IssuedCookies(Mutex<LruCache<String, ()>>);

impl Default for IssuedCookies {
    fn default() -> Self {
        Self(Mutex::new(LruCache::sparse(MAX_NAMES)))
    }
}

impl IssuedCookies {
    pub(crate) fn note(&self, response: &HeaderMap) {
        for name in cookies::set(response) {
            self.0.lock().get_or_insert_ref(shortened(name), || ());
        }
    }

    /// A name that visitors still send is kept in preference to others.
    pub(crate) fn contains(&self, name: &str) -> bool {
        self.0.lock().get(shortened(name)).is_some()
    }
}

fn shortened(name: &str) -> &str {
    &name[..name.floor_char_boundary(MAX_NAME)]
}
