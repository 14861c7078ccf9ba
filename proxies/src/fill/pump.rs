//! Moves a fill's body into its spool, and goes on from another source if a peer dies on the way.

use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use floodway_http::body::Body;
use floodway_http::body::min_rate::{GRACE, STALL, Shortfall, TICK};
use floodway_http::descriptors::shares;
use floodway_http::policy::bypass::BypassReason;
use floodway_http::policy::freshness::Arrival;
use floodway_http::policy::{fields, sharing};
use floodway_overlay::NodeId;
use futures_util::FutureExt;
use http::header::{CONTENT_ENCODING, ETAG};
use http::{HeaderMap, Response, StatusCode};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::route::{Route, Supplier};
use super::{Fill, MAX_FILLS};
use crate::cache::{Copy, Overflow, Spool, Writer};
use crate::proxy::Proxy;
use crate::upstream::{Class, Upstream};

/// After this long without a byte, a peer has to show that it is alive.
const DOUBT: Duration = Duration::from_millis(250);

pub(super) struct Pump<'a> {
    pub proxy: &'a Arc<Proxy>,
    pub fill: &'a Fill,
    pub copy: &'a Copy,
}

impl Pump<'_> {
    /// Returning without finishing the `writer` leaves the body broken.
    pub(super) async fn run(self, writer: Writer, body: Body, supplier: Supplier) {
        let Self { proxy, fill, copy } = self;
        let is_short =
            || shares().onward.is_short() || proxy.fills.room.available_permits() < MAX_FILLS / 10;
        let withdraw = || {
            proxy.cache.remove(fill.order.object, |held| std::ptr::eq(held, copy));
        };
        tokio::select! {
            biased;
            () = self.move_all(writer, body, supplier) => {}
            () = until_in_vain(&copy.body, is_short, withdraw) => {}
        }
    }

    async fn move_all(&self, mut writer: Writer, mut body: Body, supplier: Supplier) {
        let mut peer = if let Supplier::Peer(node) = supplier { Some(node) } else { None };
        loop {
            match self.next(&mut body, peer.as_ref()).await {
                Ok(None) => return writer.finish(),
                Ok(Some(piece)) => {
                    if let Err(unkept) = writer.append(piece).await {
                        self.proxy
                            .markers
                            .mark_unshareable(self.fill.order.object, BypassReason::TooLarge);
                        return writer.overflow(self.overflow(body.after(unkept)));
                    }
                }
                Err(error) => {
                    self.fill
                        .order
                        .host
                        .site
                        .complain(format_args!("a body was cut short"), &error);
                    let Some(lost) = peer.take() else { return };
                    let Some(rest) = Box::pin(self.resume(lost)).await else { return };
                    body = rest;
                }
            }
        }
    }

    async fn next(&self, body: &mut Body, peer: Option<&NodeId>) -> io::Result<Option<Bytes>> {
        let frozen = async {
            let peer = peer?;
            sleep(DOUBT).await;
            self.proxy.pool.silent(peer).await;
            Some(())
        };
        tokio::select! {
            biased;
            piece = body.piece() => piece,
            Some(()) = frozen => Err(io::ErrorKind::TimedOut.into()),
            () = sleep(STALL) => Err(io::ErrorKind::TimedOut.into()),
        }
    }

    async fn resume(&self, lost: NodeId) -> Option<Body> {
        let route = Route { proxy: self.proxy, fill: self.fill, stale: None, shunned: Some(lost) };
        let response = route.fetch().await.ok()?.response;
        let arrival = Arrival { at: SystemTime::now(), delay: Duration::ZERO };
        sharing::judge(response.status(), response.headers(), arrival, self.fill.order.context())
            .ok()?;
        let again = Likeness::of(self.copy).body_of(response)?;
        timeout(STALL, self.copy.body.catch_up(again)).await.ok()?.ok()
    }

    fn overflow(&self, rest: Body) -> Overflow {
        let (proxy, order) = (self.proxy.clone(), self.fill.order.clone());
        let likeness = Arc::new(Likeness::of(self.copy));
        let again = move || {
            let (proxy, likeness) = (proxy.clone(), likeness.clone());
            let outbound = order.outbound(&proxy, None, Class::Anonymous);
            let upstream = Upstream::of(&proxy, &order.host.site);
            async move { likeness.body_of(outbound.send(&proxy, upstream).await.ok()?) }.boxed()
        };
        Overflow { rest: Mutex::new(Some(rest)), again: Box::new(again) }
    }
}

/// Ends when a body that may never end is no longer worth its place. One that crawls with no
/// stated end is first withdrawn from newcomers, for whom a new fill may go better.
async fn until_in_vain(body: &Spool, is_short: impl Fn() -> bool, withdraw: impl Fn()) {
    let (mut lag, mut unread, mut arrived) = (Shortfall::default(), Duration::ZERO, 0);
    loop {
        sleep(TICK).await;
        let before = std::mem::replace(&mut arrived, body.arrived());
        lag = lag.after(TICK, arrived - before);
        unread = if body.has_readers() { Duration::ZERO } else { unread + TICK };
        let (is_open_ended, crawls) = (body.length().is_none(), lag.reaches(STALL));
        if unread >= STALL && (is_open_ended || crawls) || lag.reaches(GRACE) && is_short() {
            return;
        }
        if is_open_ended && crawls {
            withdraw();
        }
    }
}

/// What the readers of a copy have been told about its body.
struct Likeness {
    status: StatusCode,
    headers: HeaderMap,
    length: Option<u64>,
}

impl Likeness {
    fn of(copy: &Copy) -> Self {
        Self { status: copy.status, headers: copy.headers.clone(), length: copy.body.length() }
    }

    /// The body of a second response, if all that they were told holds for it too.
    fn body_of(&self, response: Response<Body>) -> Option<Body> {
        let agree = |name| response.headers().get(&name) == self.headers.get(&name);
        let is_alike = response.status() == self.status
            && [ETAG, CONTENT_ENCODING].into_iter().all(agree)
            && self
                .length
                .is_none_or(|length| fields::content_length(response.headers()) == Some(length));
        is_alike.then(|| response.into_body())
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use tokio::time::Instant;

    use super::*;
    use crate::cache::Cache;

    const SIZED: Option<u64> = Some(4 << 20);
    const TRICKLE: usize = 1;
    const STEADY: usize = 4 << 10;

    /// The minutes, of five, after which a body with `rate` bytes a second is withdrawn and given up.
    async fn fate(length: Option<u64>, rate: usize, read: bool, short: bool) -> [Option<u64>; 2] {
        let mut writer = Writer::new(Cache::new(64 << 20, None), length).unwrap();
        let (body, began, withdrawn) = (writer.spool().clone(), Instant::now(), Cell::new(None));
        let _reader = read.then(|| body.read_all());
        let minute = || Some(began.elapsed().as_secs() / 60);
        let flow = async {
            for _ in 0..300 {
                writer.append(vec![0; rate].into()).await.unwrap();
                sleep(TICK).await;
            }
        };
        let withdraw = || withdrawn.set(withdrawn.get().or(minute()));
        let given_up = tokio::select! {
            () = flow => None,
            () = until_in_vain(&body, || short, withdraw) => minute(),
        };
        [withdrawn.get(), given_up]
    }

    #[tokio::test(start_paused = true)]
    async fn a_body_that_nobody_reads_is_given_up_unless_it_is_heading_for_its_end() {
        assert_eq!(fate(None, STEADY, false, false).await, [None, Some(1)]);
        assert_eq!(fate(SIZED, TRICKLE, false, false).await, [None, Some(1)]);
        assert_eq!(fate(SIZED, STEADY, false, false).await, [None, None]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_trickle_with_no_end_is_left_to_its_readers_and_frees_its_url() {
        assert_eq!(fate(None, TRICKLE, true, false).await, [Some(1), None]);
        assert_eq!(fate(None, STEADY, true, false).await, [None, None]);
    }

    #[tokio::test(start_paused = true)]
    async fn on_a_full_node_a_trickle_makes_way_even_if_it_is_read() {
        assert_eq!(fate(SIZED, TRICKLE, true, true).await, [None, Some(0)]);
        assert_eq!(fate(None, STEADY, true, true).await, [None, None]);
    }
}
