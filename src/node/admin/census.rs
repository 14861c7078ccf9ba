//! Counts the store's shards, but only while someone is reading the status.
//!
//! A census can take far longer than a survey of the nodes, so it runs beside that.

use std::sync::Arc;
use std::time::Duration;

use floodway_store::client::Census;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout};

use super::survey::{self, FIRST_WAIT};
use crate::config::Config;
use crate::control::Operator;
use crate::node::pool::Pool;
use crate::store::take_census;

/// A larger store is counted less often, so that an open page costs it no more than a small one.
const KEYS_PER_SECOND: u32 = 250;

/// A reader who cannot wait for a new census gets the last one, up to this age. So a monitor that
/// asks now and then sees the state of a store that is slow to count, one request late.
const MAX_AGE: Duration = Duration::from_mins(10);

/// All readers share one census at a time.
#[derive(Default)]
pub(super) struct Censuses {
    wanted: Notify,
    last: watch::Sender<Option<DatedCensus>>,
}

struct DatedCensus {
    census: Arc<Census>,
    taken: Instant,
    recent_for: Duration,
}

impl Censuses {
    /// Returns at once if there is a recent census or no store, and otherwise within [`FIRST_WAIT`].
    pub(super) async fn latest(&self, config: &Config) -> Option<Arc<Census>> {
        config.store.as_ref()?;
        self.wanted.notify_one();
        let is_recent = |last: &Option<DatedCensus>| {
            last.as_ref().is_some_and(|it| it.taken.elapsed() < it.recent_for)
        };
        let _ = timeout(FIRST_WAIT, self.last.subscribe().wait_for(is_recent)).await;
        let last = self.last.borrow();
        last.as_ref().filter(|it| it.taken.elapsed() < MAX_AGE).map(|it| it.census.clone())
    }

    pub(super) async fn run(&self, pool: &Pool) {
        loop {
            self.wanted.notified().await;
            let (began, config) = (Instant::now(), pool.config());
            let mut pause = survey::period(config.nodes.len());
            if let Ok(operator) = Operator::of(&config)
                && let Some(census) =
                    take_census(&config, &operator.dialer, pool.status().await.up()).await
            {
                pause = pause.max(Duration::from_secs(census.listed() as u64) / KEYS_PER_SECOND);
                let (census, taken) = (census.into(), Instant::now());
                // It stays recent until the next should have been taken.
                let recent_for = pause + began.elapsed() + FIRST_WAIT;
                self.last.send_replace(Some(DatedCensus { census, taken, recent_for }));
            }
            sleep(pause).await;
        }
    }
}
