//! A body that leaves no faster than the uplink allows, and keeps its slot until it has left.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use floodway_http::body::Body;
use futures_util::StreamExt;
use futures_util::stream::try_unfold;
use http_body_util::BodyExt;
use hyper::body::Frame;
use tokio::time::{Instant, sleep_until};

use super::LARGE;
use super::slots::Slot;
use super::uplink::{Uplink, Waiting};

struct Paced {
    body: Body,
    /// Read from `body`, and not sent yet.
    rest: Bytes,
    /// How many more bytes may go without waiting.
    allowance: u64,
    uplink: Option<Arc<Uplink>>,
    /// A response that has just got its slot is about to wait for the link, and counts as doing so.
    /// This field is dropped before the slot, so that the count is right when the slot is given back.
    beginning: Option<Waiting>,
    _slot: Option<Slot>,
}

/// A body with no slot has no stated length, and counts as small until it has proved large.
pub(super) fn paced(body: Body, uplink: Option<Arc<Uplink>>, slot: Option<Slot>) -> Body {
    let beginning = uplink.as_ref().filter(|_| slot.is_some()).map(Uplink::wait);
    let allowance = if slot.is_some() { 0 } else { LARGE };
    let paced = Paced { body, rest: Bytes::new(), allowance, uplink, beginning, _slot: slot };
    let next =
        |mut paced: Paced| async move { Ok(paced.next().await?.map(|frame| (frame, paced))) };
    Body::Stream(try_unfold(paced, next).boxed())
}

impl Paced {
    /// Between two calls the response waits for its visitor, which is no load on the node.
    async fn next(&mut self) -> io::Result<Option<Frame<Bytes>>> {
        self.beginning = None;
        let Some(uplink) = &self.uplink else { return self.body.frame().await.transpose() };
        if self.rest.is_empty() {
            match self.body.frame().await.transpose()?.map(Frame::into_data) {
                Some(Ok(bytes)) => self.rest = bytes,
                other => return Ok(other.and_then(Result::err)),
            }
        }
        let piece = self.rest.split_to(self.rest.len().min(uplink.piece()));
        if self.allowance > 0 {
            self.allowance = self.allowance.saturating_sub(piece.len() as u64);
            uplink.charge(piece.len());
        } else if let passed = uplink.book(piece.len())
            && passed > Instant::now()
        {
            let _waiting = uplink.wait();
            sleep_until(passed).await;
        }
        Ok(Some(Frame::data(piece)))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use futures_util::future::join_all;

    use super::*;

    fn download(uplink: &Arc<Uplink>, bytes: usize) -> Body {
        paced(Body::Whole(vec![0; bytes].into()), Some(uplink.clone()), None)
    }

    /// In tenths of a second.
    async fn time_to_read(mut body: Body) -> u128 {
        let began = Instant::now();
        while body.piece().await.unwrap().is_some() {}
        (began.elapsed().as_millis() + 50) / 100
    }

    #[tokio::test(start_paused = true)]
    async fn downloads_share_the_link_evenly_and_a_short_stream_does_not_wait() {
        let uplink = Uplink::new(1_000_000);
        let sizes = [1_000_000, 3_000_000, 20_000];
        let times = join_all(sizes.map(|bytes| time_to_read(download(&uplink, bytes)))).await;
        assert_eq!(times, [20, 40, 0]);
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_response_that_waits_for_the_link_counts_and_not_one_that_waits_for_its_visitor()
    {
        let uplink = Uplink::new(1_000_000);
        let mut stalled = download(&uplink, 9_000_000);
        for _ in 0..20 {
            stalled.piece().await.unwrap();
        }
        assert_eq!(uplink.waiting(), 0);
        let eager = tokio::spawn(time_to_read(download(&uplink, 1_000_000)));
        tokio::time::sleep(Duration::from_millis(505)).await;
        assert_eq!(uplink.waiting(), 1);
        eager.await.unwrap();
    }

    #[tokio::test(start_paused = true)]
    async fn small_responses_delay_large_ones_by_a_second_at_most() {
        let uplink = Uplink::new(1_000_000);
        (0..1000).for_each(|_| uplink.charge(10_000));
        assert_eq!(time_to_read(download(&uplink, 1_000_000)).await, 19);
    }
}
