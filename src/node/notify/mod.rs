//! `notify`: tells an operator's webhook when a site is diverted or returns to direct, and when its
//! waiting room opens or closes.
//!
//! Every node hears of a change, and the node that made it sends the notice. A [`notice`] is written in
//! the service's format, and [`webhook`] posts it. [`rooms`] keeps a restless room from sending many.

pub(crate) mod notice;
mod redact;
mod rooms;
pub(crate) mod webhook;

use std::time::Duration;

use floodway_overlay::event::Event;
use tokio::sync::mpsc;
use tokio::time::sleep;
use tracing::warn;

use self::notice::{Notice, Subject};
use self::rooms::Rooms;
use self::webhook::Reading;
use super::pool::{Events, Pool};
use crate::config::WebhookFormat;

/// Notices that may wait for an earlier one. They go in order, so that the last is the newest.
const BACKLOG: usize = 64;

/// The pauses between attempts double from one second, to about four minutes in all.
const ATTEMPTS: u32 = 9;

/// The longest `Retry-After` that is obeyed, since later notices have to wait too.
const LONGEST_PAUSE: Duration = Duration::from_mins(5);

pub(super) async fn run(pool: Pool, mut events: Events) {
    let me = pool.me().clone();
    let (queue, mut queued) = mpsc::channel(BACKLOG);
    let (mut rooms, pool) = (Rooms::default(), &pool);
    let listen = async move {
        loop {
            let (site, subject, state) = tokio::select! {
                biased;
                (site, is_open) = rooms.next() => {
                    let state = pool.snapshot().sites.get(&site).map(|site| site.state.clone());
                    let Some(state) = state else { continue };
                    (site, Subject::WaitingRoom { is_open }, state)
                }
                event = events.next() => match event {
                    Some(Event::State { site, state, changed_by }) if changed_by.as_ref() == Some(&me) => {
                        (site, Subject::State, state)
                    }
                    Some(Event::WaitingRoom { site, is_open, leader }) => {
                        rooms.handle_change(site, is_open, leader == me);
                        continue;
                    }
                    Some(_) => continue,
                    None => return,
                },
            };
            if queue.try_send(Notice::of_change(me.clone(), site.clone(), subject, state)).is_err()
            {
                warn!("notify: {BACKLOG} notices are waiting, so the one about {site} is dropped");
            }
        }
    };
    let send = async {
        while let Some(notice) = queued.recv().await {
            deliver(pool, &notice).await;
        }
    };
    tokio::join!(listen, send);
}

async fn deliver(pool: &Pool, notice: &Notice) {
    for attempt in 1..=ATTEMPTS {
        // Read at each attempt, so that a reload can correct the URL.
        let Some(webhook) = pool.config().notify.clone() else { return };
        // An operator's own script may never end its response, and must not get the notice again.
        let reading =
            if webhook.format == WebhookFormat::Json { Reading::Status } else { Reading::Whole };
        let (problem, is_retryable, asked_pause) =
            match webhook::post(&webhook, notice, reading).await {
                Ok(answer) if answer.status.is_success() => return,
                Ok(answer) => {
                    (format!("it answered {answer}"), answer.is_retryable(), answer.retry_after)
                }
                Err(error) => (format!("{error:#}"), true, None),
            };
        let host = webhook::authority(&webhook.url);
        if !is_retryable || attempt == ATTEMPTS {
            return warn!("notify: {host} took no notice: {problem}; check with `floodway notify`");
        }
        if attempt == 1 {
            warn!("notify: {host} took no notice: {problem}; trying again");
        }
        sleep(pause(attempt, asked_pause)).await;
    }
}

fn pause(attempt: u32, asked: Option<Duration>) -> Duration {
    asked.unwrap_or_default().min(LONGEST_PAUSE).max(Duration::from_secs(1 << (attempt - 1)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_service_can_lengthen_a_pause_to_five_minutes_and_cannot_shorten_it() {
        let seconds = |(attempt, asked): (_, Option<_>)| {
            pause(attempt, asked.map(Duration::from_secs)).as_secs()
        };
        let cases = [(1, None), (8, None), (1, Some(65)), (4, Some(0)), (1, Some(u64::MAX))];
        assert_eq!(cases.map(seconds), [1, 128, 65, 8, 300]);
    }
}
