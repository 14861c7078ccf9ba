//! One proxy's copies, all of one size, under a choice of eviction.

use std::collections::BTreeMap;

use floodway_overlay::Time;

use super::site::Object;

/// Which copy makes room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Eviction {
    /// The least recently used, as in the daemon.
    Lru,
    /// The least often used since it was stored, and of those the least recently.
    Lfu,
    /// The first stored.
    Fifo,
}

/// A copy's place in the line for eviction: its uses, if they count, and then a turn.
type Place = (u64, u64);

struct Copy {
    expires: Time,
    place: Place,
}

pub(super) struct Cache {
    eviction: Eviction,
    room: usize,
    turns: u64,
    copies: BTreeMap<Object, Copy>,
    line: BTreeMap<Place, Object>,
}

impl Cache {
    pub(super) fn new(eviction: Eviction, room: usize) -> Self {
        Self { eviction, room, turns: 0, copies: BTreeMap::new(), line: BTreeMap::new() }
    }

    /// Whether there is a fresh copy. Asking is not a use.
    pub(super) fn holds(&self, now: Time, object: Object) -> bool {
        self.copies.get(&object).is_some_and(|copy| now < copy.expires)
    }

    /// Uses a fresh copy, and says when it expires.
    pub(super) fn read(&mut self, now: Time, object: Object) -> Option<Time> {
        let copy = self.copies.get_mut(&object).filter(|copy| now < copy.expires)?;
        self.turns += 1;
        let place = match self.eviction {
            Eviction::Lru => (0, self.turns),
            Eviction::Lfu => (copy.place.0 + 1, self.turns),
            Eviction::Fifo => return Some(copy.expires),
        };
        self.line.remove(&std::mem::replace(&mut copy.place, place));
        self.line.insert(place, object);
        Some(copy.expires)
    }

    /// A copy that replaces an older one inherits its uses.
    pub(super) fn store(&mut self, object: Object, expires: Time) {
        let older = self.copies.remove(&object).map(|older| older.place);
        if let Some(place) = older {
            self.line.remove(&place);
        } else if self.copies.len() >= self.room
            && let Some((_, evicted)) = self.line.pop_first()
        {
            self.copies.remove(&evicted);
        }
        self.turns += 1;
        let place = (older.map_or(0, |(uses, _)| uses), self.turns);
        self.copies.insert(object, Copy { expires, place });
        self.line.insert(place, object);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn each_kind_of_eviction_picks_its_own_victim() {
        let (now, later) = (Time::START, Time::START + Duration::from_secs(1));
        for (eviction, victim) in [(Eviction::Fifo, 0), (Eviction::Lru, 1), (Eviction::Lfu, 2)] {
            let mut cache = Cache::new(eviction, 3);
            (0..3).for_each(|object| cache.store(object, later));
            for object in [1, 1, 0, 2, 0] {
                assert_eq!(cache.read(now, object), Some(later));
            }
            cache.store(3, later);
            let gone: Vec<_> = (0..4).filter(|&object| !cache.holds(now, object)).collect();
            assert_eq!(gone, [victim], "{eviction:?}");
            assert_eq!(cache.read(later, 3), None);
        }
    }
}
