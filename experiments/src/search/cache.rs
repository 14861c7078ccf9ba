//! One proxy's copies, all of one size, under a choice of eviction.

use std::collections::BTreeMap;
use std::time::Duration;

use floodway_overlay::time::Time;

use super::site::Object;

/// Which copy is evicted first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Eviction {
    /// The least recently used, as in the daemon.
    Lru,
    /// The least often used since it was stored, and of those the least recently used.
    Lfu,
    /// The first stored.
    Fifo,
}

/// The copy with the lowest key is evicted. The key is its number of uses, under LFU, and then the
/// `clock` when it was stored or last used.
type EvictionKey = (u64, u64);

struct Entry {
    expires: Time,
    key: EvictionKey,
}

pub(super) struct Cache {
    eviction: Eviction,
    capacity: usize,
    clock: u64,
    copies: BTreeMap<Object, Entry>,
    eviction_order: BTreeMap<EvictionKey, Object>,
}

impl Cache {
    pub(super) fn new(eviction: Eviction, capacity: usize) -> Self {
        Self {
            eviction,
            capacity,
            clock: 0,
            copies: BTreeMap::new(),
            eviction_order: BTreeMap::new(),
        }
    }

    /// Whether there is a fresh copy. Asking is not a use.
    pub(super) fn holds(&self, now: Time, object: Object) -> bool {
        self.copies.get(&object).is_some_and(|copy| now < copy.expires)
    }

    /// How long ago its copy expired, if it has a stale one.
    pub(super) fn expired(&self, now: Time, object: Object) -> Option<Duration> {
        self.copies.get(&object).filter(|copy| copy.expires <= now).map(|copy| now - copy.expires)
    }

    /// Uses a fresh copy, and returns when it expires.
    pub(super) fn read(&mut self, now: Time, object: Object) -> Option<Time> {
        let copy = self.copies.get_mut(&object).filter(|copy| now < copy.expires)?;
        self.clock += 1;
        let key = match self.eviction {
            Eviction::Lru => (0, self.clock),
            Eviction::Lfu => (copy.key.0 + 1, self.clock),
            Eviction::Fifo => return Some(copy.expires),
        };
        self.eviction_order.remove(&std::mem::replace(&mut copy.key, key));
        self.eviction_order.insert(key, object);
        Some(copy.expires)
    }

    /// A copy that replaces an older one inherits its uses.
    pub(super) fn store(&mut self, object: Object, expires: Time) {
        let older = self.copies.remove(&object).map(|older| older.key);
        if let Some(key) = older {
            self.eviction_order.remove(&key);
        } else if self.copies.len() >= self.capacity
            && let Some((_, evicted)) = self.eviction_order.pop_first()
        {
            self.copies.remove(&evicted);
        }
        self.clock += 1;
        let key = (older.map_or(0, |(uses, _)| uses), self.clock);
        self.copies.insert(object, Entry { expires, key });
        self.eviction_order.insert(key, object);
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
