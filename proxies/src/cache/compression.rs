//! Makes a body's other codings, each once and only when a visitor wants it.
//!
//! A coding belongs to the body that it was made from. So it outlives a revalidation, and goes when
//! that body is purged or evicted. Its bytes count as memory of the cache.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use floodway_http::compression::{self, WORTH_COMPRESSING};
use floodway_http::policy::coding::Coding;
use http_body_util::BodyExt;
use tokio::sync::{Semaphore, SetOnce};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, timeout_at};

use super::{Cache, CachedResponse, Spool, Writer};
use crate::rate_limit::RateLimit;

/// Higher settings take several times as long, and save about one percent more.
const BROTLI_QUALITY: i32 = 6;
const GZIP_LEVEL: u32 = 6;
/// The most that a body in gzip may unpack to.
const MAX_UNPACKED: u64 = 8 << 20;

/// How long visitors wait for the end of a new body, and then for its coding. On a quiet site every
/// visitor is a copy's first, and would otherwise never get one.
const MAX_WAIT: Duration = Duration::from_millis(100);

/// Bytes a second that are compressed for copies in their first use, and for copies in a later one.
/// The two are apart, so that a flood of new URLs takes nothing from the pages that people read.
const RATES: [u32; 2] = [1 << 20, 4 << 20];
const BURST: Duration = Duration::from_secs(4);
/// A smaller body costs as much as this, for the encoder's tables.
const MIN_CHARGE: u64 = 16 << 10;

/// The gzip and the Brotli coding of one body.
#[derive(Default)]
pub(super) struct Codings([OnceLock<Arc<Job>>; 2]);

struct Job {
    began: Instant,
    /// `None` if the coding saves too little, or there was no memory or time for it.
    body: SetOnce<Option<Arc<Spool>>>,
}

pub(super) struct Compressor {
    rate_limits: [RateLimit; 2],
    /// One body at a time, so that the encoder's own memory is bounded.
    turn: Semaphore,
}

impl Compressor {
    pub(super) fn new() -> Self {
        Self { rate_limits: RATES.map(|_| RateLimit::new(BURST)), turn: Semaphore::new(1) }
    }
}

impl Codings {
    fn slot(&self, coding: Coding) -> &OnceLock<Arc<Job>> {
        &self.0[usize::from(coding == Coding::Brotli)]
    }
}

impl Cache {
    /// Whether a body of this length is compressed. One that goes to disk is a download.
    pub(crate) fn is_worth_compressing(&self, length: u64) -> bool {
        (WORTH_COMPRESSING..=self.small_enough_for_memory()).contains(&length)
    }

    /// Returns a compressible copy's body in `coding`, or `None` if the origin's must do for now.
    pub(crate) async fn compressed(
        self: &Arc<Self>,
        copy: &CachedResponse,
        coding: Coding,
    ) -> Option<Arc<Spool>> {
        match copy.body.codings.slot(coding).get().and_then(|job| job.body.get()) {
            Some(body) => body.clone(),
            None => Box::pin(self.compress(copy, coding)).await,
        }
    }

    async fn compress(
        self: &Arc<Self>,
        copy: &CachedResponse,
        coding: Coding,
    ) -> Option<Arc<Spool>> {
        let slot = copy.body.codings.slot(coding);
        if slot.get().is_none() {
            let budget = usize::from(copy.uses.load(Relaxed) > 1);
            self.compressor.rate_limits[budget].has_room().then_some(())?;
            timeout_at(copy.received + MAX_WAIT, copy.body.ended()).await.ok()?;
            let length = copy.body.length().filter(|_| copy.body.is_complete())?;
            self.is_worth_compressing(length).then_some(())?;
            // Others may have used up the limit during the wait.
            self.compressor.rate_limits[budget].has_room().then_some(())?;
            slot.get_or_init(|| self.begin(copy, coding, budget));
        }
        let job = slot.get()?;
        timeout_at(job.began + MAX_WAIT, job.body.wait()).await.ok()?.clone()
    }

    fn begin(self: &Arc<Self>, copy: &CachedResponse, coding: Coding, budget: usize) -> Arc<Job> {
        let job = Arc::new(Job { began: Instant::now(), body: SetOnce::new() });
        let (cache, source, from) = (self.clone(), copy.body.clone(), Coding::of(&copy.headers));
        let charge = move |cache: &Self, bytes: u64| {
            let cost = Duration::from_secs(bytes) / RATES[budget];
            cache.compressor.rate_limits[budget].spend(cost);
        };
        // What gzip unpacks to is charged once it is known.
        let advance = source.arrived().max(MIN_CHARGE);
        charge(self, advance);
        let running = job.clone();
        tokio::spawn(async move {
            let _turn = cache.compressor.turn.acquire().await;
            let body = async {
                // The jobs before this one may have unpacked to far more than they were charged.
                (!cache.compressor.rate_limits[budget].is_overdrawn()).then_some(())?;
                let bytes = source.read_all().collect().await.ok()?.to_bytes();
                let length = bytes.len();
                let (read, packed) =
                    spawn_blocking(move || recode(bytes, from, coding)).await.ok()?;
                charge(&cache, read.saturating_sub(advance));
                let packed = packed.filter(|packed| packed.len() < length - length / 32)?;
                Writer::in_memory(cache.clone(), packed.into())
            };
            let _ = running.body.set(body.await);
        });
        job
    }
}

/// Also returns how many plain bytes that took.
fn recode(bytes: Bytes, from: Coding, to: Coding) -> (u64, Option<Vec<u8>>) {
    let plain = match from {
        Coding::Gzip => match compression::gunzip(&bytes, MAX_UNPACKED) {
            Ok(plain) => plain.into(),
            Err(_) => return (MAX_UNPACKED, None),
        },
        _ => bytes,
    };
    let packed = match to {
        Coding::Brotli => compression::brotli(&plain, BROTLI_QUALITY),
        _ => compression::gzip(&plain, GZIP_LEVEL),
    };
    (plain.len() as u64, packed.ok())
}
