//! Who waits for a fill, and so how urgent it is.

use floodway_http::policy::privacy::FILL_ADDRESS;
use floodway_overlay::protocol::admission::Subscriber;
use floodway_overlay::scheduler::{Priority, Rank};
use tokio::sync::watch;

pub(crate) struct Interest {
    /// Of the last request that counted. The same visitor asking again adds no demand.
    last: Priority,
    priority: Priority,
    demand: u32,
    waiters: u32,
    /// The fill goes on even if nobody waits.
    is_kept: bool,
}

impl Interest {
    /// `uses` is how many visitors had the stale copy that the fill renews, if there is one.
    pub(crate) fn new(first: Priority, uses: Option<u32>) -> Self {
        let mut interest = Self {
            last: first,
            priority: Priority::Idle,
            demand: 0,
            waiters: 1,
            is_kept: uses.is_some(),
        };
        // The visitor for whom the copy was fetched does not make it popular.
        interest.count(first, uses.unwrap_or(0).saturating_sub(1));
        interest
    }

    pub(crate) fn join(&mut self, priority: Priority) {
        self.waiters += 1;
        self.promote(priority);
    }

    /// Counts a visitor who waits elsewhere, or who has been sent away.
    pub(crate) fn promote(&mut self, priority: Priority) {
        let is_same = priority == self.last
            || priority.subscriber().is_some_and(|from| self.last.subscriber() == Some(from));
        if !is_same || matches!(priority, Priority::Popular(_)) {
            self.count(priority, 0);
        }
    }

    pub(crate) fn leave(&mut self) {
        self.waiters -= 1;
    }

    /// The response has come, and its readers are no longer counted here. If its body must be
    /// fetched again, it is too late to send them to the waiting room.
    pub(crate) fn keep(&mut self) {
        self.is_kept = true;
        if self.priority.may_wait_in_room() || self.priority.rank() == Rank::Idle {
            let from = self.priority.subscriber().unwrap_or(Subscriber::of(FILL_ADDRESS.into()));
            self.priority = Priority::Anonymous(from);
        }
    }

    pub(crate) fn priority(&self) -> Priority {
        self.priority
    }

    fn count(&mut self, priority: Priority, others: u32) {
        let visitors = match priority {
            Priority::Idle => 0,
            Priority::Popular(demand) => demand,
            _ => 1,
        };
        (self.last, self.demand) =
            (priority, self.demand.saturating_add(visitors).saturating_add(others));
        // Rounded, so that a crowd does not move its fill in the queue for each visitor.
        let popular = (self.demand > 1).then(|| Priority::Popular(1 << self.demand.ilog2()));
        let candidates = popular.into_iter().chain([self.priority, priority]);
        self.priority = candidates.min_by_key(|it| it.rank()).unwrap_or(priority);
    }
}

/// The priority of one request to the origin.
#[derive(Clone)]
pub(crate) enum Urgency {
    Fixed(Priority),
    Of(watch::Receiver<Interest>),
}

impl Urgency {
    /// `None` if nobody wants the response any more.
    pub(crate) fn priority(&self) -> Option<Priority> {
        match self {
            Self::Fixed(priority) => Some(*priority),
            Self::Of(interest) => wanted(&interest.borrow()),
        }
    }

    /// Resolves once [`Self::priority`] no longer returns `priority`.
    pub(crate) async fn changed_from(&mut self, priority: Priority) {
        if let Self::Of(interest) = self
            && interest.wait_for(|interest| wanted(interest) != Some(priority)).await.is_ok()
        {
            return;
        }
        std::future::pending().await
    }
}

fn wanted(interest: &Interest) -> Option<Priority> {
    (interest.waiters > 0 || interest.is_kept).then_some(interest.priority)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fill_is_popular_if_several_visitors_want_it_or_had_its_last_copy() {
        let [ann, bob] =
            [1, 2].map(|host| Priority::Newcomer(Subscriber::of([192, 0, 2, host].into())));
        for (first, uses, others, wanted) in [
            (ann, None, &[ann, ann][..], ann),
            (ann, None, &[Priority::Anonymous(ann.subscriber().unwrap())], ann),
            (ann, None, &[bob], Priority::Popular(2)),
            (ann, Some(1), &[], ann),
            (ann, Some(9), &[], Priority::Popular(8)),
            (Priority::Idle, None, &[ann], ann),
            (ann, None, &[Priority::Idle], ann),
            (
                Priority::Low(ann.subscriber().unwrap()),
                None,
                &[Priority::Low(bob.subscriber().unwrap())],
                Priority::Popular(2),
            ),
            (ann, None, &[Priority::Staff, bob], Priority::Staff),
            (Priority::Popular(4), None, &[Priority::Popular(4)], Priority::Popular(8)),
        ] {
            let mut interest = Interest::new(first, uses);
            others.iter().for_each(|&other| interest.join(other));
            assert_eq!(interest.priority(), wanted, "{first}, {uses:?}, {others:?}");
        }
    }
}
