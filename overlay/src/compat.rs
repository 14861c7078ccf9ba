//! Former names, until their callers have moved.

pub use crate::acme::{
    Account, Attempt, Bundle, Cause, Challenge, Challenges, Issued, LeftOut, Order, Outcome,
    PrivateKey, Setback, Stage, Standing, Terms, Unconfirmed,
};
pub use crate::chord::{Contact, Found, PATIENCE, Point, Ring, RingMessage};
pub use crate::content::{Blob, ContentHash};
pub use crate::divert::{Hot, Vitals};
pub use crate::handover::{Handover, HandoverMessage, Partners, Task, TaskId, Turn};
pub use crate::ledger::{Digest, Ledger};
pub use crate::member::{Leftovers, Member, Start};
pub use crate::membership::{Membership, Vigil};
pub use crate::message::{DecodeError, Message, Wanted};
pub use crate::names::{NameError, NodeId, ObjectId, Region, SiteName};
pub use crate::origin_limit::{Claim, PLACES_LIFE, Question, Sharers};
pub use crate::outbox::{Event, Outbox, Transmit};
pub use crate::placement::{Coordinate, Decision, Demand, Fix, Hop, Thresholds, next_hop, rank};
pub use crate::publish::{
    Abandoned, Change, Cue, Manner, Releases, Showing, SwitchId, SwitchMessage, Switched,
};
pub use crate::purge::{Purge, PurgeMark, PurgeWork, Target};
pub use crate::record::{Fact, Pin, Reason, Record, SiteState, Version};
pub use crate::reports::{Door, News, Report, Reports, Sample, Served, Traffic, Unfit};
pub use crate::roster::{
    Balance, Load, Monitoring, Policy, Push, Release, Role, Roster, Scope, Trigger,
};
pub use crate::routing::{Query, Search, SearchId, SearchMessage};
pub use crate::steering::{Answer, ByRegion, Steering, View};
pub use crate::ticket_keys::{TICKET_LIFETIME, TICKET_ROTATION, TicketKey, TicketKeyRing};
pub use crate::time::Time;
