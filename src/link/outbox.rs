//! The queue of messages for one node. It is bounded, and drops old messages.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::frame;

/// A late heartbeat or offer would mislead. A message that must arrive is sent again by its sender.
const MAX_AGE: Duration = Duration::from_secs(2);

/// The most that is queued for a stalled node. Beyond either limit, the oldest message is dropped.
const MAX_MESSAGES: usize = 4096;
const MAX_BYTES: usize = 4 * frame::MAX_LEN;

/// A queue with any number of writers and one reader.
#[derive(Default)]
pub(super) struct Outbox {
    queue: Mutex<Queue>,
    pushed: Notify,
}

#[derive(Default)]
struct Queue {
    messages: VecDeque<(Instant, Bytes)>,
    bytes: usize,
}

impl Queue {
    fn pop(&mut self) -> Option<Bytes> {
        let (_, message) = self.messages.pop_front()?;
        self.bytes -= message.len();
        Some(message)
    }

    fn trim(&mut self) -> &mut Self {
        while self.messages.len() > MAX_MESSAGES
            || self.bytes > MAX_BYTES
            || self.messages.front().is_some_and(|(queued, _)| queued.elapsed() >= MAX_AGE)
        {
            self.pop();
        }
        self
    }
}

impl Outbox {
    pub(super) fn push(&self, message: Bytes) {
        let mut queue = self.queue.lock();
        queue.bytes += message.len();
        queue.messages.push_back((Instant::now(), message));
        queue.trim();
        self.pushed.notify_one();
    }

    /// Waits until the queue has a message that is not too old.
    pub(super) async fn ready(&self) {
        while self.queue.lock().trim().messages.is_empty() {
            self.pushed.notified().await;
        }
    }

    pub(super) fn pop(&self) -> Option<Bytes> {
        self.queue.lock().trim().pop()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn an_old_message_is_dropped_rather_than_sent_late() {
        let outbox = Outbox::default();
        outbox.push("old".into());
        tokio::time::advance(MAX_AGE / 2).await;
        outbox.push("new".into());
        tokio::time::advance(MAX_AGE / 2).await;
        assert_eq!([outbox.pop(), outbox.pop()], [Some("new".into()), None]);
    }

    #[tokio::test(start_paused = true)]
    async fn the_oldest_message_is_dropped_at_the_limit_of_count_or_of_size() {
        for (size, capacity) in [(1, MAX_MESSAGES), (frame::MAX_LEN, MAX_BYTES / frame::MAX_LEN)] {
            let outbox = Outbox::default();
            outbox.push(vec![0; size].into());
            (0..capacity).for_each(|_| outbox.push(vec![1; size].into()));
            let kept: Vec<_> = std::iter::from_fn(|| outbox.pop()).map(|m| m[0]).collect();
            assert_eq!(kept, vec![1; capacity]);
        }
    }
}
