//! Which holder to ask for the next chunk.

use floodway_overlay::Contact;

/// The holders of one download, each with how many chunks it owes.
pub struct Sources {
    me: Contact,
    holders: Vec<(Contact, usize)>,
}

impl Sources {
    pub fn new(me: Contact, holders: &[Contact]) -> Self {
        Self { me, holders: holders.iter().map(|&holder| (holder, 0)).collect() }
    }

    /// The one in this peer's region that owes the fewest, so that a slow one is asked less.
    pub fn pick(&mut self) -> Option<Contact> {
        let region = self.me.region;
        let (holder, owed) =
            self.holders.iter_mut().min_by_key(|(it, owed)| (it.region != region, *owed))?;
        *owed += 1;
        Some(*holder)
    }

    pub fn answered(&mut self, holder: Contact) {
        self.holders
            .iter_mut()
            .filter(|(it, _)| *it == holder)
            .for_each(|(_, owed)| *owed = owed.saturating_sub(1));
    }

    pub fn holders(&self) -> Vec<Contact> {
        self.holders.iter().map(|(holder, _)| *holder).collect()
    }

    /// It is not asked again. Says whether that is news.
    pub fn failed(&mut self, holder: Contact) -> bool {
        self.holders.extract_if(.., |(it, _)| *it == holder).count() > 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chunks_are_spread_over_the_own_region_and_go_abroad_only_when_that_has_failed() {
        let peer = |port, region: &str| {
            Contact::new(([10, 0, 0, 1], port).into(), region.parse().ok().as_ref())
        };
        let [far, a, b] = [peer(1, "west"), peer(2, "east"), peer(3, "east")];
        let mut sources = Sources::new(peer(0, "east"), &[far, a, b]);
        assert_eq!([(); 4].map(|()| sources.pick()), [a, b, a, b].map(Some));
        sources.answered(b);
        assert_eq!(sources.pick(), Some(b));
        assert_eq!([a, b, b].map(|it| sources.failed(it)), [true, true, false]);
        assert_eq!(sources.pick(), Some(far));
    }
}
