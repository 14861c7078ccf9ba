//! Decides when to tell of a waiting room. At the edge of its capacity an origin opens and closes
//! the room every few seconds, and a notice for each would bury the others.

use std::collections::BTreeMap;
use std::time::Duration;

use floodway_overlay::names::SiteName;
use tokio::time::Instant;

/// After a room has closed, its next opening is told only once this time is over, if it still holds.
const QUIET: Duration = Duration::from_mins(1);

/// Every node follows every room, since another may lead it by the time that a notice is due.
#[derive(Default)]
pub(super) struct Rooms(BTreeMap<SiteName, Room>);

struct Room {
    is_open: bool,
    is_told_open: bool,
    /// Whether this node made the last change.
    is_own: bool,
    quiet_until: Instant,
}

impl Rooms {
    pub(super) fn handle_change(&mut self, site: SiteName, is_open: bool, is_own: bool) {
        let new = Room { is_open, is_told_open: !is_open, is_own, quiet_until: Instant::now() };
        let room = self.0.entry(site).or_insert(new);
        (room.is_open, room.is_own) = (is_open, is_own);
    }

    /// Waits until this node has a change to tell, and returns whether the room is open. This can
    /// be cancelled.
    pub(super) async fn next(&mut self) -> (SiteName, bool) {
        loop {
            let untold = self.0.iter_mut().filter(|(_, room)| room.is_open != room.is_told_open);
            let Some((site, room)) = untold.min_by_key(|(_, room)| room.quiet_until) else {
                return std::future::pending().await;
            };
            if Instant::now() < room.quiet_until {
                tokio::time::sleep_until(room.quiet_until).await;
            }
            room.is_told_open = room.is_open;
            if !room.is_open {
                room.quiet_until = Instant::now() + QUIET;
            }
            if room.is_own {
                return (site.clone(), room.is_open);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::timeout;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_room_that_keeps_opening_and_closing_makes_at_most_two_notices_a_minute() {
        let (mut rooms, began, mut told) = (Rooms::default(), Instant::now(), Vec::new());
        for change in 0..12 {
            rooms.handle_change("a.test".parse().unwrap(), change % 2 == 0, true);
            let listen = async {
                loop {
                    let (_, is_open) = rooms.next().await;
                    told.push((began.elapsed().as_secs(), is_open));
                }
            };
            let _ = timeout(Duration::from_secs(11), listen).await;
        }
        assert_eq!(told, [(0, true), (11, false), (71, true), (77, false)]);
    }
}
