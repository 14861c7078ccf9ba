//! Who a request for the origin is from, as far as that decides its turn.

use std::fmt;
use std::str::FromStr;

use crate::protocol::admission::{Subscriber, Timestamp};

/// It travels with the request between nodes, as text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    /// Staff, a probe or a refresh.
    Staff,
    /// A fill that about this many visitors want.
    Popular(u32),
    /// A visitor who holds the pass with this id.
    Pass(u64),
    /// A visitor who has been called from the line, and arrived at this time.
    Called(Timestamp),
    /// A browser's request for a page, which can go to the waiting room.
    Newcomer(Subscriber),
    /// Any other request that has cookies or may change something, such as a payment's callback.
    Personal(Subscriber),
    Anonymous(Subscriber),
    /// A visitor's request that a rule gives low priority.
    Low(Subscriber),
    /// Warming.
    Idle,
}

/// The highest comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    Staff,
    Popular,
    Pass,
    Other,
    Idle,
}

impl Rank {
    pub const ALL: [Self; 5] = [Self::Staff, Self::Popular, Self::Pass, Self::Other, Self::Idle];

    pub fn as_str(self) -> &'static str {
        ["staff", "popular", "pass", "other", "idle"][self as usize]
    }
}

impl Priority {
    pub fn rank(self) -> Rank {
        match self {
            Self::Staff => Rank::Staff,
            Self::Popular(_) => Rank::Popular,
            Self::Pass(_) | Self::Called(_) => Rank::Pass,
            Self::Newcomer(_) | Self::Personal(_) | Self::Anonymous(_) => Rank::Other,
            Self::Low(_) | Self::Idle => Rank::Idle,
        }
    }

    /// Whether a request that gets no turn is sent to the waiting room, and not refused.
    pub fn may_wait_in_room(self) -> bool {
        matches!(self, Self::Called(_) | Self::Newcomer(_))
    }

    pub fn subscriber(self) -> Option<Subscriber> {
        match self {
            Self::Newcomer(from)
            | Self::Personal(from)
            | Self::Anonymous(from)
            | Self::Low(from) => Some(from),
            _ => None,
        }
    }
}

impl fmt::Display for Priority {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Staff => write!(f, "staff"),
            Self::Popular(demand) => write!(f, "popular {demand}"),
            Self::Pass(id) => write!(f, "pass {id}"),
            Self::Called(arrived) => write!(f, "called {}", arrived.0),
            Self::Newcomer(from) => write!(f, "newcomer {}", from.address()),
            Self::Personal(from) => write!(f, "personal {}", from.address()),
            Self::Anonymous(from) => write!(f, "anonymous {}", from.address()),
            Self::Low(from) => write!(f, "low {}", from.address()),
            Self::Idle => write!(f, "idle"),
        }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct UnknownPriority;

impl FromStr for Priority {
    type Err = UnknownPriority;

    fn from_str(text: &str) -> Result<Self, UnknownPriority> {
        let (kind, value) = text.split_once(' ').unwrap_or((text, ""));
        let from = || value.parse().ok().map(Subscriber::of);
        let priority = match kind {
            "staff" => Some(Self::Staff),
            "popular" => value.parse().ok().map(Self::Popular),
            "pass" => value.parse().ok().map(Self::Pass),
            "called" => value.parse().ok().map(Timestamp).map(Self::Called),
            "newcomer" => from().map(Self::Newcomer),
            "personal" => from().map(Self::Personal),
            "anonymous" => from().map(Self::Anonymous),
            "low" => from().map(Self::Low),
            "idle" => Some(Self::Idle),
            _ => None,
        };
        priority.ok_or(UnknownPriority)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_priority_keeps_its_text() {
        let from = |address: &str| Subscriber::of(address.parse().unwrap());
        for (priority, text) in [
            (Priority::Staff, "staff"),
            (Priority::Popular(3), "popular 3"),
            (Priority::Pass(7), "pass 7"),
            (Priority::Called(Timestamp(9)), "called 9"),
            (Priority::Newcomer(from("::ffff:192.0.2.1")), "newcomer 192.0.2.1"),
            (Priority::Personal(from("2001:db8:1:2:3::4")), "personal 2001:db8:1:2::"),
            (Priority::Anonymous(from("192.0.2.1")), "anonymous 192.0.2.1"),
            (Priority::Low(from("192.0.2.1")), "low 192.0.2.1"),
            (Priority::Idle, "idle"),
        ] {
            assert_eq!((priority.to_string().as_str(), text.parse()), (text, Ok(priority)));
        }
        assert_eq!("pass x".parse::<Priority>(), Err(UnknownPriority));
    }
}
