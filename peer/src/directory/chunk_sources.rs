//! Which holder to ask for the next chunk.

use floodway_overlay::chord::Contact;

/// The holders of one body, each with the number of chunks that it has been asked for and has not
/// sent yet.
pub struct ChunkSources {
    me: Contact,
    holders: Vec<(Contact, usize)>,
}

impl ChunkSources {
    pub fn new(me: Contact, holders: &[Contact]) -> Self {
        Self { me, holders: holders.iter().map(|&holder| (holder, 0)).collect() }
    }

    /// Picks the holder with the fewest chunks in flight, so that a slow holder is asked less.
    /// Holders in this peer's region come first.
    pub fn pick(&mut self) -> Option<Contact> {
        let region = self.me.region;
        let (holder, in_flight) = self
            .holders
            .iter_mut()
            .min_by_key(|(it, in_flight)| (it.region != region, *in_flight))?;
        *in_flight += 1;
        Some(*holder)
    }

    pub fn answered(&mut self, holder: Contact) {
        self.holders
            .iter_mut()
            .filter(|(it, _)| *it == holder)
            .for_each(|(_, in_flight)| *in_flight = in_flight.saturating_sub(1));
    }

    pub fn holders(&self) -> Vec<Contact> {
        self.holders.iter().map(|(holder, _)| *holder).collect()
    }

    /// Removes a holder. Returns whether it was still listed.
    pub fn failed(&mut self, holder: Contact) -> bool {
        self.holders.extract_if(.., |(it, _)| *it == holder).count() > 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chunks_are_spread_over_the_own_region_and_come_from_another_only_when_that_has_failed() {
        let peer = |port, region: &str| {
            Contact::new(([10, 0, 0, 1], port).into(), region.parse().ok().as_ref())
        };
        let [far, a, b] = [peer(1, "west"), peer(2, "east"), peer(3, "east")];
        let mut sources = ChunkSources::new(peer(0, "east"), &[far, a, b]);
        assert_eq!([(); 4].map(|()| sources.pick()), [a, b, a, b].map(Some));
        sources.answered(b);
        assert_eq!(sources.pick(), Some(b));
        assert_eq!([a, b, b].map(|it| sources.failed(it)), [true, true, false]);
        assert_eq!(sources.pick(), Some(far));
    }
}
