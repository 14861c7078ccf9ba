//! Moves a fill's body into its spool, and goes on from another source if the sending node dies.

use std::sync::Arc;
use std::time::Duration;
use std::{io, mem};

use bytes::Bytes;
use floodway_http::body::Body;
use floodway_http::body::min_rate::{
    CHECK_INTERVAL, MAX_SHORTFALL_WHEN_FULL, STALL_TIMEOUT, Shortfall,
};
use floodway_http::descriptors::quotas;
use floodway_http::policy::bypass::BypassReason;
use floodway_http::policy::fields;
use floodway_overlay::names::NodeId;
use futures_util::FutureExt;
use http::header::{CONTENT_ENCODING, ETAG};
use http::{HeaderMap, Response, StatusCode};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::route::Supplier;
use super::{Fill, Fills, MAX_FILLS};
use crate::cache::{CachedResponse, Overflow, Spool, Writer};
use crate::message::node_fields::FetchMode;
use crate::site::Host;

/// After this long without a byte, the sending node has to show that it is alive.
const LIVENESS_CHECK_AFTER: Duration = Duration::from_millis(250);

#[derive(Clone, Copy)]
pub(super) struct Transfer<'a> {
    pub fills: &'a Arc<Fills>,
    pub fill: &'a Fill,
    pub copy: &'a CachedResponse,
}

impl Transfer<'_> {
    /// Returning without finishing the `writer` leaves the body broken.
    pub(super) async fn run(self, writer: Writer, body: Body, supplier: Supplier) {
        let (Self { fills, fill, copy }, spool) = (self, writer.spool().clone());
        let withdraw = || fills.cache.withdraw(fill.request.object, copy);
        tokio::select! {
            biased;
            () = self.move_all(writer, body, supplier) => {}
            () = until_too_slow(fills, &spool, withdraw) => {}
        }
    }

    async fn move_all(self, mut writer: Writer, mut body: Body, mut supplier: Supplier) {
        let request = &self.fill.request;
        loop {
            match next_piece(self.fills, &request.host, &mut body, &supplier).await {
                Ok(None) => return writer.finish(),
                Ok(Some(piece)) => {
                    if let Err(unkept) = writer.append(piece).await {
                        self.fills.hit_for_pass.insert(request.object, BypassReason::TooLarge);
                        return writer.overflow(self.overflow(body.prepend(unkept)));
                    }
                }
                Err(_) => {
                    // Only one other source is tried.
                    let Supplier::Node(lost) = mem::replace(&mut supplier, Supplier::Origin) else {
                        return;
                    };
                    let Some(rest) = Box::pin(self.resume(lost, writer.spool())).await else {
                        return;
                    };
                    body = rest;
                }
            }
        }
    }

    /// Fetches the response again from any node but `lost`, and returns the rest of its body.
    async fn resume(&self, lost: NodeId, spool: &Arc<Spool>) -> Option<Body> {
        let fetch = self.fill.fetch(&self.fills.router, None, None);
        let mut response = fetch.run(Some(lost)).await.ok()?.response;
        self.fill.request.may_share(response.status(), response.headers_mut()).then_some(())?;
        let refetch = Promised::of(self.copy).body_of(response)?;
        timeout(STALL_TIMEOUT, spool.catch_up(refetch)).await.ok()?.ok()
    }

    fn overflow(&self, rest: Body) -> Overflow {
        let (fills, request) = (self.fills.clone(), self.fill.request.clone());
        let promised = Arc::new(Promised::of(self.copy));
        let priority = self.fill.interest.borrow().priority();
        let refetch = move || {
            let (upstream, promised) = (fills.router.upstream.clone(), promised.clone());
            let to = upstream.destination(&request.host.site.settings);
            let request = request.to_upstream_request(
                &fills.router.invalidations,
                None,
                None,
                priority.into(),
            );
            async move { promised.body_of(upstream.send(request, to, FetchMode::Pass).await.ok()?) }
                .boxed()
        };
        Overflow { rest: Mutex::new(Some(rest)), refetch: Box::new(refetch) }
    }
}

/// Returns the next bytes of a response. Fails if its sender stalls, or is a proxy that has frozen.
pub(super) async fn next_piece(
    fills: &Fills,
    host: &Host,
    body: &mut Body,
    supplier: &Supplier,
) -> io::Result<Option<Bytes>> {
    let frozen = async {
        let Supplier::Node(node) = supplier else { return None };
        sleep(LIVENESS_CHECK_AFTER).await;
        fills.router.upstream.liveness.until_unresponsive(node).await;
        Some(())
    };
    let piece = tokio::select! {
        biased;
        piece = body.piece() => piece,
        Some(()) = frozen => Err(io::ErrorKind::TimedOut.into()),
        () = sleep(STALL_TIMEOUT) => Err(io::ErrorKind::TimedOut.into()),
    };
    piece.inspect_err(|error| {
        host.site.log_upstream_error(format_args!("a body was cut short"), error)
    })
}

/// [`until_not_worth_it`], for this node's resources.
pub(super) async fn until_too_slow(fills: &Fills, body: &Spool, withdraw: impl Fn()) {
    let is_nearly_full =
        || quotas().outbound.is_nearly_full() || fills.permits.available_permits() < MAX_FILLS / 10;
    until_not_worth_it(body, is_nearly_full, withdraw).await;
}

/// Ends when a body should be given up: nobody reads it and it may never end, or it is too slow
/// while the node is short of resources. Before that, a slow body of unknown length is withdrawn
/// from the cache, since a new fill may go better for new visitors.
async fn until_not_worth_it(body: &Spool, is_nearly_full: impl Fn() -> bool, withdraw: impl Fn()) {
    let (mut shortfall, mut unread, mut arrived) = (Shortfall::default(), Duration::ZERO, 0);
    loop {
        sleep(CHECK_INTERVAL).await;
        let before = std::mem::replace(&mut arrived, body.arrived());
        shortfall = shortfall.after(CHECK_INTERVAL, arrived - before);
        unread = if body.has_readers() { Duration::ZERO } else { unread + CHECK_INTERVAL };
        let (is_open_ended, is_too_slow) =
            (body.length().is_none(), shortfall.reaches(STALL_TIMEOUT));
        if unread >= STALL_TIMEOUT && (is_open_ended || is_too_slow)
            || shortfall.reaches(MAX_SHORTFALL_WHEN_FULL) && is_nearly_full()
        {
            return;
        }
        if is_open_ended && is_too_slow {
            withdraw();
        }
    }
}

/// What the readers of a copy have been told about its body.
struct Promised {
    status: StatusCode,
    headers: HeaderMap,
    length: Option<u64>,
}

impl Promised {
    fn of(copy: &CachedResponse) -> Self {
        Self { status: copy.status, headers: copy.headers.clone(), length: copy.body.length() }
    }

    /// Returns the body of a second response, if all that the readers were told holds for it too.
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
    async fn outcome(
        length: Option<u64>,
        rate: usize,
        read: bool,
        short: bool,
    ) -> [Option<u64>; 2] {
        let mut writer = Writer::new(Cache::new(64 << 20, None), length).unwrap();
        let (body, began, withdrawn) = (writer.spool().clone(), Instant::now(), Cell::new(None));
        let _reader = read.then(|| body.read_all());
        let minute = || Some(began.elapsed().as_secs() / 60);
        let flow = async {
            for _ in 0..300 {
                writer.append(vec![0; rate].into()).await.unwrap();
                sleep(CHECK_INTERVAL).await;
            }
        };
        let withdraw = || withdrawn.set(withdrawn.get().or(minute()));
        let given_up = tokio::select! {
            () = flow => None,
            () = until_not_worth_it(&body, || short, withdraw) => minute(),
        };
        [withdrawn.get(), given_up]
    }

    #[tokio::test(start_paused = true)]
    async fn a_body_that_nobody_reads_is_given_up_unless_it_is_heading_for_its_end() {
        assert_eq!(outcome(None, STEADY, false, false).await, [None, Some(1)]);
        assert_eq!(outcome(SIZED, TRICKLE, false, false).await, [None, Some(1)]);
        assert_eq!(outcome(SIZED, STEADY, false, false).await, [None, None]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_trickle_with_no_end_is_left_to_its_readers_and_frees_its_url() {
        assert_eq!(outcome(None, TRICKLE, true, false).await, [Some(1), None]);
        assert_eq!(outcome(None, STEADY, true, false).await, [None, None]);
    }

    #[tokio::test(start_paused = true)]
    async fn on_a_full_node_a_trickle_makes_way_even_if_it_is_read() {
        assert_eq!(outcome(SIZED, TRICKLE, true, true).await, [None, Some(0)]);
        assert_eq!(outcome(None, STEADY, true, true).await, [None, None]);
    }
}
