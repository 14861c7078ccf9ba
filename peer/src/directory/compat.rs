//! Old names, until their callers have moved.

use floodway_overlay::names::ObjectId;
use floodway_overlay::time::Time;

pub use super::{
    ChunkSources as Sources, Decision as Verdict, Directory as Group, Message as GroupMessage,
    Offer as Offering, Report as Word, ResponseMeta as Card,
};

impl Card {
    pub const CHUNK: usize = Self::CHUNK_SIZE;
}

impl Group {
    pub fn tell(&mut self, now: Time, key: ObjectId, report: Word) {
        self.report(now, key, report);
    }

    pub fn poll_verdict(&mut self) -> Option<(u64, Verdict)> {
        self.poll_decision()
    }
}
