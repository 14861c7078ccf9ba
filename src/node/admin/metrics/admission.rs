//! Each site's present limit and its waiting room, for the whole pool.

use super::Readings;
use crate::status::Status;

pub(super) fn read(status: &Status, readings: &mut Readings) {
    let sites = || {
        let sites = status.sites.iter();
        sites.filter_map(|(name, site)| Some(([("site", name.as_str())], site.admission.as_ref()?)))
    };
    let help = "Requests that the whole pool may have at the origin at once.";
    let mut limit = readings.gauge("floodway_origin_limit", help);
    sites().for_each(|(labels, site)| limit.set(&labels, site.limit));

    let mut open = readings.gauge("floodway_waiting_room_open", "1 while the room is open.");
    sites().for_each(|(labels, site)| open.set(&labels, site.room_open));

    let mut waiting = readings.gauge("floodway_waiting_room_visitors", "Visitors in line.");
    sites().for_each(|(labels, site)| waiting.set(&labels, site.waiting));

    let help = "The estimated wait of a visitor who comes now. Absent while nobody is let in.";
    let mut wait = readings.gauge("floodway_waiting_room_wait_seconds", help);
    for (labels, site) in sites() {
        site.wait_seconds.inspect(|&seconds| wait.set(&labels, seconds as f64));
    }
}
