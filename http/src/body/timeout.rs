//! A body that passes through the node, and fails if its sender stalls or is too slow.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::Response;
use hyper::body::{Body as _, Frame};
use tokio::time::{Instant, Sleep, sleep};

use super::Body;
use super::min_rate::{CHECK_INTERVAL, MAX_SHORTFALL_WHEN_FULL, STALL_TIMEOUT, Shortfall};
use crate::descriptors::{DescriptorPermit, quotas};
use crate::policy::fields;

/// Only the time spent waiting for the sender counts, and not that spent on the receiver.
pub struct TimeoutBody {
    pub(crate) body: Body,
    /// Set for an event stream, which may send nothing for hours.
    may_idle: bool,
    /// Returns true while the node is running out of the descriptors that this transfer holds.
    enforces_min_rate: fn() -> bool,
    shortfall: Shortfall,
    waiting_since: Option<Instant>,
    timer: Option<Pin<Box<Sleep>>>,
    _permit: Option<DescriptorPermit>,
}

impl TimeoutBody {
    /// Wraps the body of a visitor's request.
    pub fn upload(body: Body) -> Body {
        Self::new(body, || quotas().is_any_nearly_full()).into()
    }

    /// Wraps the part of a body that did not fit in the cache, which one reader gets for itself.
    pub fn overflow(body: Body) -> Body {
        Self::new(body, || quotas().is_upstream_nearly_full()).into()
    }

    /// Wraps a response for one visitor. Its body holds the `permit` until it ends.
    pub fn response(response: Response<Body>, permit: DescriptorPermit) -> Response<Body> {
        if response.body().is_end_stream() {
            return response;
        }
        let (may_idle, _permit) = (fields::is_endless(response.headers()), Some(permit));
        response.map(|body| {
            Self { may_idle, _permit, ..Self::new(body, || quotas().is_upstream_nearly_full()) }
                .into()
        })
    }

    fn new(body: Body, enforces_min_rate: fn() -> bool) -> Self {
        let (may_idle, shortfall, waiting_since, timer, _permit) = Default::default();
        Self { body, may_idle, enforces_min_rate, shortfall, waiting_since, timer, _permit }
    }

    pub(crate) fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        if let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(cx) {
            let waited = self.waiting_since.take().map_or(Duration::ZERO, |since| since.elapsed());
            let data = frame.as_ref().and_then(|frame| frame.as_ref().ok()?.data_ref());
            self.shortfall = self.shortfall.after(waited, data.map_or(0, Bytes::len) as u64);
            return Poll::Ready(frame);
        }
        let since = *self.waiting_since.get_or_insert_with(Instant::now);
        while !self.is_too_slow(since.elapsed()) {
            let timer = self.timer.get_or_insert_with(|| Box::pin(sleep(CHECK_INTERVAL)));
            ready!(timer.as_mut().poll(cx));
            timer.as_mut().reset(Instant::now() + CHECK_INTERVAL);
        }
        Poll::Ready(Some(Err(io::ErrorKind::TimedOut.into())))
    }

    fn is_too_slow(&self, idle: Duration) -> bool {
        idle >= STALL_TIMEOUT && !self.may_idle
            || self.shortfall.after(idle, 0).reaches(MAX_SHORTFALL_WHEN_FULL)
                && (self.enforces_min_rate)()
    }
}

impl From<TimeoutBody> for Body {
    fn from(body: TimeoutBody) -> Self {
        Self::Timeout(Box::new(body))
    }
}

#[cfg(test)]
mod tests {
    use futures_util::stream::unfold;
    use http::header::CONTENT_TYPE;
    use tokio::time::timeout;

    use super::*;

    const HOUR: u64 = 3600;

    /// Yields `bytes` every `seconds`.
    fn endless_body(bytes: usize, seconds: u64) -> Body {
        Body::of_pieces(unfold((), move |()| async move {
            sleep(Duration::from_secs(seconds)).await;
            Some((Ok(vec![0; bytes].into()), ()))
        }))
    }

    /// Returns `None` if the body has not failed after ten minutes.
    async fn seconds_until_failure(mut body: Body) -> Option<u64> {
        let began = Instant::now();
        let reading = async { while body.piece().await.is_ok() {} };
        timeout(10 * STALL_TIMEOUT, reading).await.ok().map(|()| began.elapsed().as_secs())
    }

    #[tokio::test(start_paused = true)]
    async fn a_response_may_not_stall_unless_it_is_an_event_stream() {
        for (kind, pause, end) in [
            ("text/html", HOUR, Some(60)),
            ("text/html", 59, None),
            ("text/event-stream", HOUR, None),
        ] {
            let response =
                Response::builder().header(CONTENT_TYPE, kind).body(endless_body(1, pause));
            let response =
                TimeoutBody::response(response.unwrap(), quotas().passes.take().unwrap());
            assert_eq!(seconds_until_failure(response.into_body()).await, end, "{kind}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn on_a_full_node_a_trickle_is_ended_and_a_modem_is_not() {
        let on_a_full_node = |body| seconds_until_failure(TimeoutBody::new(body, || true).into());
        assert_eq!(on_a_full_node(endless_body(1, 1)).await, Some(11));
        assert_eq!(on_a_full_node(endless_body(16 << 10, 8)).await, None);
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_receiver_is_not_held_against_the_sender() {
        let mut body = Body::from(TimeoutBody::new(endless_body(1, 1), || true));
        for _ in 0..5 {
            body.piece().await.unwrap();
            sleep(2 * STALL_TIMEOUT).await;
        }
    }
}
