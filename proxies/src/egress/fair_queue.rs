//! The order in which responses get a full uplink. It is self-clocked fair queueing (Golestani
//! 1994) on two levels: among classes by their weights, and within a class among connections.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::class::Class;

/// What a byte of each class costs. Pages go first, and yet no download stands still.
const COSTS: [u64; 3] = [1, 4, 16];

/// The responses of one class on one connection. They get one share between them.
#[derive(Clone, Copy)]
pub(super) struct Flow {
    pub class: Class,
    pub connection: usize,
}

/// An entry's virtual finishing time, and a number that breaks ties.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Tag(u64, u64);

/// It has one entry at most for each response in progress.
pub(super) struct FairQueue<T> {
    classes: [ClassQueue<T>; 3],
    /// The `served` of the class that went last, before its turn.
    virtual_time: u64,
    pushes: u64,
}

struct ClassQueue<T> {
    entries: BTreeMap<Tag, Entry<T>>,
    /// For each connection that has entries: how many, and the latest finishing time.
    connections: HashMap<usize, (usize, u64)>,
    virtual_time: u64,
    /// Bytes times their cost.
    served: u64,
}

struct Entry<T> {
    connection: usize,
    bytes: usize,
    item: T,
}

impl<T> FairQueue<T> {
    pub(super) fn new() -> Self {
        let class = |_| {
            let (entries, connections) = Default::default();
            ClassQueue { entries, connections, virtual_time: 0, served: 0 }
        };
        Self { classes: COSTS.map(class), virtual_time: 0, pushes: 0 }
    }

    /// How many connections wait with a response of `class`.
    pub(super) fn connections(&self, class: Class) -> usize {
        self.classes[class as usize].connections.len()
    }

    pub(super) fn push(&mut self, Flow { class, connection }: Flow, bytes: usize, item: T) -> Tag {
        let queue = &mut self.classes[class as usize];
        // An idle class saves nothing up.
        queue.served = queue.served.max(self.virtual_time);
        let (count, finish) = queue.connections.entry(connection).or_default();
        (*count, *finish) = (*count + 1, queue.virtual_time.max(*finish) + bytes as u64);
        self.pushes += 1;
        let tag = Tag(*finish, self.pushes);
        queue.entries.insert(tag, Entry { connection, bytes, item });
        tag
    }

    /// Returns the item whose turn it is, with its bytes.
    pub(super) fn pop(&mut self) -> Option<(usize, T)> {
        let waiting = self.classes.iter_mut().zip(COSTS).filter(|(it, _)| !it.entries.is_empty());
        let (queue, cost) = waiting.min_by_key(|(queue, _)| queue.served)?;
        let tag = *queue.entries.first_key_value()?.0;
        let Entry { bytes, item, .. } = queue.remove(tag)?;
        (self.virtual_time, queue.virtual_time) = (queue.served, tag.0);
        queue.served += bytes as u64 * cost;
        Some((bytes, item))
    }

    /// Does nothing if the entry has had its turn.
    pub(super) fn cancel(&mut self, class: Class, tag: Tag) {
        self.classes[class as usize].remove(tag);
    }
}

impl<T> ClassQueue<T> {
    fn remove(&mut self, tag: Tag) -> Option<Entry<T>> {
        let entry = self.entries.remove(&tag)?;
        match self.connections.get_mut(&entry.connection) {
            Some((count @ 2.., _)) => *count -= 1,
            _ => drop(self.connections.remove(&entry.connection)),
        }
        Some(entry)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Keeps each response waiting with pieces of its size, and returns each one's percentage.
    fn shares<const N: usize>(responses: [(Class, usize, usize); N]) -> [usize; N] {
        let (mut queue, mut sent) = (FairQueue::new(), [0; N]);
        let push = |queue: &mut FairQueue<_>, index: usize| {
            let (class, connection, bytes) = responses[index];
            queue.push(Flow { class, connection }, bytes, index);
        };
        (0..N).for_each(|index| push(&mut queue, index));
        for _ in 0..100_000 {
            let (bytes, index) = queue.pop().unwrap();
            sent[index] += bytes;
            push(&mut queue, index);
        }
        let total: usize = sent.iter().sum();
        sent.map(|bytes| (bytes * 100 + total / 2) / total)
    }

    #[test]
    fn connections_share_evenly_whatever_their_streams_and_the_size_of_their_pieces() {
        let stream = (Class::Download, 1, 1000);
        let others = [(Class::Download, 2, 1000), (Class::Download, 3, 16_000)];
        assert_eq!(shares([stream, stream, stream, others[0], others[1]]), [11, 11, 11, 33, 33]);
    }

    #[test]
    fn a_page_goes_first_however_many_downloads_there_are_and_they_still_move() {
        let download = |connection| (Class::Download, connection, 1000);
        let page = (Class::Page, 0, 1000);
        assert_eq!(shares([page, download(1), download(2), download(3)]), [94, 2, 2, 2]);
        assert_eq!(shares([page, (Class::Image, 0, 1000), download(1)]), [76, 19, 5]);
    }

    #[test]
    fn a_cancelled_entry_leaves_nothing_behind() {
        let mut queue = FairQueue::new();
        let tag = queue.push(Flow { class: Class::Image, connection: 1 }, 1000, ());
        queue.cancel(Class::Image, tag);
        assert_eq!((queue.connections(Class::Image), queue.pop()), (0, None));
    }
}
