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
use parking_lot::Mutex;
use tokio::sync::{OnceCell, Semaphore, watch};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, timeout_at};

use super::{Cache, CachedResponse, Spool, Writer};
use crate::rate_limit::RateLimit;

/// Middle settings, since visitors wait for a coding and a page may be renewed every few seconds.
const BROTLI_QUALITY: i32 = 6;
const GZIP_LEVEL: u32 = 6;
/// The most that a body in gzip may unpack to.
const MAX_UNPACKED: u64 = 8 << 20;

/// How long visitors wait for the end of a new body, and then for its coding. On a quiet site every
/// visitor is a copy's first, and would otherwise never get one.
const MAX_WAIT: Duration = Duration::from_millis(100);

/// Bytes a second that are compressed for copies in their first use, and for copies in a later one.
/// The two are apart, so that a crawler takes nothing from the pages that people read.
const RATES: [u32; 2] = [1 << 20, 4 << 20];
const BURST: Duration = Duration::from_secs(4);
/// A smaller body costs as much as this, for the encoder's tables.
const MIN_CHARGE: u64 = 16 << 10;

#[derive(Default)]
pub(super) struct Codings {
    /// The gzip and the Brotli coding.
    packed: [Slot; 2],
    /// What a body in gzip unpacks to. `None` if it cannot be unpacked.
    plain: OnceCell<Option<Arc<Spool>>>,
}

#[derive(Default)]
struct Slot {
    /// `None` if the coding is not worth keeping. It stays unset if there was no memory or time for it.
    body: OnceLock<Option<Arc<Spool>>>,
    /// When the job in progress began. Its sender is dropped as it ends.
    job: Mutex<Option<(Instant, watch::Receiver<()>)>>,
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
    fn slot(&self, coding: Coding) -> &Slot {
        &self.packed[usize::from(coding == Coding::Brotli)]
    }
}

impl Spool {
    /// Returns `None` if the coding has not been made yet, and `Some(None)` if it is not worth keeping.
    pub(crate) fn compressed(&self, coding: Coding) -> Option<Option<&Arc<Self>>> {
        self.codings.slot(coding).body.get().map(Option::as_ref)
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
        let source = copy.body.as_whole()?;
        match source.compressed(coding) {
            Some(body) => body.cloned(),
            None => Box::pin(self.compress(copy, source, coding)).await,
        }
    }

    /// Returns what a body in gzip unpacks to. Only mirrored copies need this, and the mirror bounds
    /// their number, so it has no rate limit.
    pub(crate) async fn unpacked(self: &Arc<Self>, source: &Arc<Spool>) -> Option<Arc<Spool>> {
        let unpack = || async {
            let _turn = self.compressor.turn.acquire().await;
            source.is_complete().then_some(()).ok_or(())?;
            let bytes = source.read_all().read_to_end(MAX_UNPACKED as usize).await.map_err(drop)?;
            let plain = spawn_blocking(move || compression::gunzip(&bytes, MAX_UNPACKED)).await;
            let Ok(Ok(plain)) = plain else { return Ok(None) };
            Writer::in_memory(self.clone(), plain.into()).map(Some).ok_or(())
        };
        source.codings.plain.get_or_try_init(unpack).await.ok()?.clone()
    }

    async fn compress(
        self: &Arc<Self>,
        copy: &CachedResponse,
        source: &Arc<Spool>,
        coding: Coding,
    ) -> Option<Arc<Spool>> {
        let budget = usize::from(copy.uses.load(Relaxed) > 1);
        let (slot, limit) = (source.codings.slot(coding), &self.compressor.rate_limits[budget]);
        (slot.job.lock().is_some() || limit.has_room()).then_some(())?;
        timeout_at(copy.received + MAX_WAIT, source.ended()).await.ok()?;
        source.length().filter(|&it| source.is_complete() && self.is_worth_compressing(it))?;
        let job = {
            let mut job = slot.job.lock();
            if job.is_none() && slot.body.get().is_none() && limit.has_room() {
                *job = Some((
                    Instant::now(),
                    self.begin(source.clone(), Coding::of(&copy.headers), coding, budget),
                ));
            }
            job.clone()
        };
        if let Some((began, mut ended)) = job {
            let _ = timeout_at(began + MAX_WAIT, ended.changed()).await;
        }
        slot.body.get()?.clone()
    }

    fn begin(
        self: &Arc<Self>,
        source: Arc<Spool>,
        from: Coding,
        to: Coding,
        budget: usize,
    ) -> watch::Receiver<()> {
        let cache = self.clone();
        let cost = move |bytes: u64| Duration::from_secs(bytes) / RATES[budget];
        // What gzip unpacks to is charged once it is known.
        let advance = source.arrived().max(MIN_CHARGE);
        self.compressor.rate_limits[budget].spend(cost(advance));
        let (running, ended) = watch::channel(());
        tokio::spawn(async move {
            let (limit, slot) = (&cache.compressor.rate_limits[budget], source.codings.slot(to));
            let _turn = cache.compressor.turn.acquire().await;
            let making = async {
                // The jobs before this one may have unpacked to far more than they were charged.
                (!limit.is_overdrawn()).then_some(())?;
                let bytes = Bytes::from(source.read_all().read_to_end(usize::MAX).await.ok()?);
                let length = bytes.len();
                let (read, packed) = spawn_blocking(move || recode(bytes, from, to)).await.ok()?;
                limit.spend(cost(read.saturating_sub(advance)));
                match packed.filter(|packed| packed.len() < length - length / 32) {
                    Some(packed) => Writer::in_memory(cache.clone(), packed.into()).map(Some),
                    None => Some(None),
                }
            };
            if let Some(body) = making.await {
                slot.body.get_or_init(|| body);
            }
            *slot.job.lock() = None;
            drop(running);
        });
        ended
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
