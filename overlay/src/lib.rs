//! Every decision that Floodway nodes make together, as state machines with no I/O.
//!
//! Time and randomness come in as arguments, and what to send comes out of `poll_*`. The daemon
//! drives these machines with sockets and the tests with an event queue, so both run the same code.
//!
//! [`Member`] is one node's whole part. Each machine inside it can also be driven alone, with an
//! [`Outbox`] to collect what it says.

#[cfg(any(test, feature = "checks"))]
pub mod checks;
mod chord;
mod content;
mod doors;
mod flip;
mod handover;
mod home;
mod hot;
mod ledger;
mod member;
mod membership;
mod message;
mod meter;
mod names;
mod orders;
mod outbox;
mod outdated;
mod place;
mod places;
mod publishing;
mod purge;
mod purging;
mod record;
mod reports;
mod rings;
mod roster;
mod search;
mod sharers;
mod steering;
mod strain;
mod ticket_keys;
mod time;
mod vigil;

pub use chord::{Contact, Found, PATIENCE, Point, Ring, RingMessage};
pub use content::{Blob, ContentHash};
pub use doors::Door;
pub use flip::Vitals;
pub use handover::{Handover, HandoverMessage, Partners, Task, TaskId, Turn};
pub use home::rank;
pub use hot::Hot;
pub use ledger::{Digest, Ledger};
pub use member::{Leftovers, Member, Start};
pub use membership::Membership;
pub use message::{DecodeError, Message, Wanted};
pub use names::{NameError, NodeId, ObjectId, Region, SiteName};
pub use orders::{
    Account, Attempt, Bundle, Cause, Challenge, Challenges, Issued, LeftOut, Order, Outcome,
    PrivateKey, Setback, Stage, Standing, Terms, Unconfirmed,
};
pub use outbox::{Event, Outbox, Transmit};
pub use place::{ByRegion, Coordinate, Decision, Demand, Fix, Hop, Thresholds, next_hop};
pub use places::{Claim, PLACES_LIFE, Question};
pub use publishing::{
    Abandoned, Change, Cue, Manner, Releases, Showing, SwitchId, SwitchMessage, Switched,
};
pub use purge::{Purge, PurgeMark, Target};
pub use purging::PurgeWork;
pub use record::{Fact, Pin, Reason, Record, SiteState, Version};
pub use reports::{News, Report, Reports, Sample, Served, Traffic, Unfit};
pub use roster::{Balance, Load, Monitoring, Policy, Push, Release, Role, Roster, Scope, Trigger};
pub use search::{Query, Search, SearchId, SearchMessage};
pub use sharers::Sharers;
pub use steering::{Answer, Steering, View};
pub use ticket_keys::{TICKET_LIFETIME, TICKET_ROTATION, TicketKey, TicketKeyRing};
pub use time::Time;
pub use vigil::Vigil;
