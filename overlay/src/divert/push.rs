//! Splits a push of hot objects into messages.

use crate::names::ObjectRef;

/// The most bytes of URLs in one message, so that no message delays a heartbeat.
const MAX_BYTES: usize = 16 * 1024;

pub(crate) fn push_batches(objects: &[ObjectRef]) -> impl Iterator<Item = Vec<ObjectRef>> {
    let longest = objects.iter().map(|object| object.url.len()).fold(1, usize::max);
    objects.chunks((MAX_BYTES / longest).max(1)).map(<[_]>::to_vec)
}
