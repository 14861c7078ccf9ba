//! A body on its way through the node, which is given up on if its sender stalls or crawls.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::Response;
use hyper::body::{Body as _, Frame};
use tokio::time::{Instant, Sleep, sleep};

use super::Body;
use super::min_rate::{GRACE, STALL, Shortfall, TICK};
use crate::descriptors::{DescriptorPermit, shares};
use crate::policy::fields;

/// Only the time spent waiting for the sender counts, and not that spent on the receiver.
pub struct Relayed {
    pub body: Body,
    /// An event stream may have nothing to say for hours.
    may_rest: bool,
    /// Whether others need what it holds.
    must_keep_pace: fn() -> bool,
    lag: Shortfall,
    waiting_since: Option<Instant>,
    alarm: Option<Pin<Box<Sleep>>>,
    _place: Option<DescriptorPermit>,
}

impl Relayed {
    pub fn upload(body: Body) -> Body {
        Self::new(body, || shares().is_short()).into()
    }

    /// What a reader gets for itself of a body that did not fit in the cache.
    pub fn rest(body: Body) -> Body {
        Self::new(body, || shares().is_short_upstream()).into()
    }

    /// A response for one visitor, which keeps its `place` among the passes until it ends.
    pub fn response(response: Response<Body>, place: DescriptorPermit) -> Response<Body> {
        if response.body().is_end_stream() {
            return response;
        }
        let (may_rest, _place) = (fields::is_endless(response.headers()), Some(place));
        response.map(|body| {
            Self { may_rest, _place, ..Self::new(body, || shares().is_short_upstream()) }.into()
        })
    }

    fn new(body: Body, must_keep_pace: fn() -> bool) -> Self {
        let (may_rest, lag, waiting_since, alarm, _place) = Default::default();
        Self { body, may_rest, must_keep_pace, lag, waiting_since, alarm, _place }
    }

    pub fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        if let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(cx) {
            let waited = self.waiting_since.take().map_or(Duration::ZERO, |since| since.elapsed());
            let data = frame.as_ref().and_then(|frame| frame.as_ref().ok()?.data_ref());
            self.lag = self.lag.after(waited, data.map_or(0, Bytes::len) as u64);
            return Poll::Ready(frame);
        }
        let since = *self.waiting_since.get_or_insert_with(Instant::now);
        while !self.is_too_slow(since.elapsed()) {
            let alarm = self.alarm.get_or_insert_with(|| Box::pin(sleep(TICK)));
            ready!(alarm.as_mut().poll(cx));
            alarm.as_mut().reset(Instant::now() + TICK);
        }
        Poll::Ready(Some(Err(io::ErrorKind::TimedOut.into())))
    }

    fn is_too_slow(&self, quiet: Duration) -> bool {
        quiet >= STALL && !self.may_rest
            || self.lag.after(quiet, 0).reaches(GRACE) && (self.must_keep_pace)()
    }
}

impl From<Relayed> for Body {
    fn from(relayed: Relayed) -> Self {
        Self::Relayed(Box::new(relayed))
    }
}

#[cfg(test)]
mod tests {
    use futures_util::stream::unfold;
    use http::header::CONTENT_TYPE;
    use tokio::time::timeout;

    use super::*;

    const HOUR: u64 = 3600;

    /// An endless body, with so many bytes every so many seconds.
    fn flow(bytes: usize, seconds: u64) -> Body {
        Body::of_pieces(unfold((), move |()| async move {
            sleep(Duration::from_secs(seconds)).await;
            Some((Ok(vec![0; bytes].into()), ()))
        }))
    }

    /// The second in which it is given up on, if that is within ten minutes.
    async fn end_of(mut body: Body) -> Option<u64> {
        let began = Instant::now();
        let reading = async { while body.piece().await.is_ok() {} };
        timeout(10 * STALL, reading).await.ok().map(|()| began.elapsed().as_secs())
    }

    #[tokio::test(start_paused = true)]
    async fn a_response_may_not_stall_unless_it_is_an_event_stream() {
        for (kind, pause, end) in [
            ("text/html", HOUR, Some(60)),
            ("text/html", 59, None),
            ("text/event-stream", HOUR, None),
        ] {
            let response = Response::builder().header(CONTENT_TYPE, kind).body(flow(1, pause));
            let response = Relayed::response(response.unwrap(), shares().passes.take().unwrap());
            assert_eq!(end_of(response.into_body()).await, end, "{kind}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn on_a_full_node_a_trickle_makes_way_and_a_modem_does_not() {
        let on_a_full_node = |body| end_of(Relayed::new(body, || true).into());
        assert_eq!(on_a_full_node(flow(1, 1)).await, Some(11));
        assert_eq!(on_a_full_node(flow(16 << 10, 8)).await, None);
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_receiver_is_not_held_against_the_sender() {
        let mut body = Body::from(Relayed::new(flow(1, 1), || true));
        for _ in 0..5 {
            body.piece().await.unwrap();
            sleep(2 * STALL).await;
        }
    }
}
