//! The overlay's [`WaitingRoom`], on real time.

use std::time::{Duration, SystemTime};

use floodway_overlay::time::Time;
use floodway_overlay::waiting_room::WaitingRoom;
use parking_lot::Mutex;
use tokio::time::Instant;

pub(crate) struct Room {
    started: Instant,
    room: Mutex<WaitingRoom>,
}

impl Room {
    pub(super) fn new() -> Self {
        Self { started: Instant::now(), room: WaitingRoom::new(Time::START, wall_time()).into() }
    }

    pub(crate) fn with<T>(&self, act: impl FnOnce(&mut WaitingRoom, Time) -> T) -> T {
        act(&mut self.room.lock(), Time::START + self.started.elapsed())
    }
}

/// The time since 1970.
pub(crate) fn wall_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
