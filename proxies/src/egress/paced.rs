//! A body that leaves no faster than the uplink allows.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use floodway_http::body::Body;
use floodway_http::budget::Guarded;
use floodway_http::descriptors::DescriptorPermit;
use futures_util::StreamExt;
use futures_util::stream::try_unfold;
use http_body_util::BodyExt;
use hyper::body::Frame;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::LARGE;
use super::class::{Class, LARGEST_PAGE};
use super::fair_queue::Flow;
use super::slots::{HeldSlot, Slot};
use super::uplink::{Uplink, Waiting};

/// What a large response holds until it ends: its turn on the connection, and its buffers.
type Permits = (Option<OwnedSemaphorePermit>, Option<Arc<DescriptorPermit>>);

pub(super) struct Paced {
    body: Body,
    /// Read from `body`, and not sent yet.
    rest: Bytes,
    sent: u64,
    /// A single permit, which the last piece holds until it has been written.
    unsent: Option<Arc<Semaphore>>,
    /// How many bytes go without waiting.
    allowance: u64,
    flow: Flow,
    uplink: Option<Arc<Uplink>>,
    /// A response that has just got its slot is about to wait for the link, and counts as doing so.
    /// This field is dropped before the slot, so that the count is right when the slot is given back.
    beginning: Option<Waiting>,
    slot: Option<HeldSlot>,
    _permits: Permits,
}

impl Paced {
    /// For a body with no stated length, which counts as small until it has proved large.
    pub(super) fn new(body: Body, uplink: Option<Arc<Uplink>>, flow: Flow) -> Self {
        let (rest, sent, unsent, beginning, slot, _permits) = Default::default();
        Self { body, rest, sent, unsent, allowance: LARGE, flow, uplink, beginning, slot, _permits }
    }

    /// For a body that is known to be large.
    pub(super) fn admitted(self, slot: Option<Slot>, _permits: Permits) -> Self {
        let (beginning, slot) = (self.uplink.as_ref().map(Uplink::wait), slot.map(HeldSlot::new));
        Self { allowance: 0, beginning, slot, _permits, ..self }
    }

    pub(super) fn into_body(self) -> Body {
        let next = |mut paced: Self| async move { Ok(paced.next().await?.map(|it| (it, paced))) };
        Body::Stream(try_unfold(self, next).boxed())
    }

    async fn next(&mut self) -> io::Result<Option<Frame<Bytes>>> {
        self.beginning = None;
        let slot = self.slot.as_ref().filter(|slot| slot.is_limited());
        if slot.is_none() && (self.uplink.is_none() || self.sent < self.allowance) {
            return self.next_in_turn().await;
        }
        // The last piece must have reached the socket. Otherwise a slow visitor would use up turns
        // to fill buffers, and would seem to wait for the node.
        let unsent = self.unsent.get_or_insert_with(|| Semaphore::new(1).into()).clone();
        let _guard = unsent.acquire_owned().await.map_err(io::Error::other)?;
        self.slot.iter().for_each(|slot| slot.set_waiting_for_visitor(false));
        let frame = self.next_in_turn().await?;
        self.slot.iter().for_each(|slot| slot.set_waiting_for_visitor(true));
        Ok(frame.map(|frame| frame.map_data(|bytes| Bytes::from_owner(Guarded { bytes, _guard }))))
    }

    async fn next_in_turn(&mut self) -> io::Result<Option<Frame<Bytes>>> {
        let Some(uplink) = &self.uplink else { return self.body.frame().await.transpose() };
        if self.rest.is_empty() {
            match self.body.frame().await.transpose()?.map(Frame::into_data) {
                Some(Ok(bytes)) => self.rest = bytes,
                other => return Ok(other.and_then(Result::err)),
            }
        }
        let length = if self.sent < self.allowance {
            let length = self.rest.len().min((self.allowance - self.sent) as usize);
            uplink.charge(length);
            length
        } else {
            uplink.turn(self.flow, self.rest.len()).await
        };
        self.sent += length as u64;
        if self.sent > LARGEST_PAGE {
            self.flow.class = Class::Download;
        }
        Ok(Some(Frame::data(self.rest.split_to(length))))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use futures_util::future::join_all;
    use tokio::time::Instant;

    use super::*;

    fn download(uplink: &Arc<Uplink>, bytes: usize) -> Body {
        response(uplink, Class::Download, bytes, bytes)
    }

    fn response(uplink: &Arc<Uplink>, class: Class, connection: usize, bytes: usize) -> Body {
        let (body, flow) = (Body::Whole(vec![0; bytes].into()), Flow { class, connection });
        Paced::new(body, Some(uplink.clone()), flow).into_body()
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
    async fn a_page_passes_a_thousand_downloads() {
        let uplink = Uplink::new(1_000_000);
        for connection in 1..=1000 {
            let download = Paced::new(
                Body::Whole(vec![0; 50_000].into()),
                Some(uplink.clone()),
                Flow { class: Class::Download, connection },
            );
            tokio::spawn(time_to_read(download.admitted(None, (None, None)).into_body()));
        }
        tokio::time::sleep(Duration::from_secs(5)).await;
        assert_eq!(time_to_read(response(&uplink, Class::Page, 0, 1_000_000)).await, 11);
    }

    #[tokio::test(start_paused = true)]
    async fn a_flood_of_small_responses_leaves_large_ones_a_fifth_of_the_link() {
        let uplink = Uplink::new(1_000_000);
        let reading = tokio::spawn(time_to_read(download(&uplink, 1_065_536)));
        while !reading.is_finished() {
            tokio::time::sleep(Duration::from_millis(1)).await;
            uplink.charge(10_000);
        }
        assert_eq!(reading.await.unwrap(), 50);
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
