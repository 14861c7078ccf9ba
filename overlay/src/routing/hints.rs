//! Who has lately searched for an object, and so is likely to have a copy by now.
//!
//! A proxy hears about as many others' searches as its own search reaches. So for an object that is
//! much asked for, a hint names a holder as often as a search finds one, and costs no wait.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::names::{NodeId, ObjectId};
use crate::time::Time;

/// After this the copy may well have expired or been evicted, and a wrong hint costs a round trip.
/// An object that no neighbour asks for in this time is no burden to its home.
const LIFETIME: Duration = Duration::from_secs(10);

/// Visitors cause searches, so there must be a limit. The oldest hint goes first.
const MAX_HINTS: usize = 8192;

#[derive(Default)]
pub(super) struct Hints {
    /// The latest for each object, with the time of its search.
    latest: BTreeMap<ObjectId, (Time, NodeId)>,
    /// The oldest first, including those that a later one has replaced.
    order: VecDeque<(Time, ObjectId)>,
}

impl Hints {
    pub(super) fn note(&mut self, searched: Time, object: ObjectId, asker: NodeId) {
        while let Some(&(oldest, of)) = self.order.front()
            && (searched - oldest > LIFETIME || self.order.len() >= MAX_HINTS)
        {
            self.order.pop_front();
            if self.latest.get(&of).is_some_and(|(latest, _)| *latest == oldest) {
                self.latest.remove(&of);
            }
        }
        self.latest.insert(object, (searched, asker));
        self.order.push_back((searched, object));
    }

    /// Returns the proxy that last searched for `object`, if it did so at most `max_age` ago.
    pub(super) fn holder(&self, now: Time, object: ObjectId, max_age: Duration) -> Option<&NodeId> {
        let (searched, asker) = self.latest.get(&object)?;
        (now - *searched <= max_age.min(LIFETIME)).then_some(asker)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::at;

    #[test]
    fn a_hint_names_the_latest_asker_until_it_is_too_old() {
        let (mut hints, object) = (Hints::default(), ObjectId::of("http://a/"));
        hints.note(at(0), object, "first".parse().unwrap());
        hints.note(at(5000), object, "second".parse().unwrap());
        hints.note(at(12_000), ObjectId::of("http://b/"), "third".parse().unwrap());
        let holder = |now, max_age| hints.holder(at(now), object, max_age).map(NodeId::as_str);
        assert_eq!(holder(12_000, Duration::MAX), Some("second"));
        assert_eq!(holder(12_000, Duration::from_secs(6)), None);
        assert_eq!(holder(15_001, Duration::MAX), None);
    }

    #[test]
    fn a_flood_of_searches_leaves_a_bounded_number_of_hints() {
        let mut hints = Hints::default();
        for n in 0..3 * MAX_HINTS {
            hints.note(at(0), ObjectId::of(&format!("http://a/{n}")), "b".parse().unwrap());
        }
        assert_eq!((hints.latest.len(), hints.order.len()), (MAX_HINTS, MAX_HINTS));
    }
}
