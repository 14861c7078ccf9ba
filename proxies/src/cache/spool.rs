//! A body that one fill writes while any number of visitors read it.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::disk::BodyFile;
use crate::body::Body;

/// Memory is taken in blocks of this size, so that a growing body is never moved.
pub(super) const BLOCK: usize = 256 << 10;

pub(crate) struct Spool {
    pub(super) state: watch::Sender<State>,
    /// The length that the response announced.
    announced: Option<u64>,
    /// A complete body of one block, which a hit takes with no lock.
    pub(super) small: OnceLock<Bytes>,
}

pub(super) struct State {
    pub place: Place,
    pub length: u64,
    pub end: Option<End>,
}

pub(super) enum Place {
    Memory { blocks: Vec<Bytes>, tail: Vec<u8> },
    Disk(Arc<BodyFile>),
}

/// Each way in which a body stops growing.
#[derive(Clone)]
pub(super) enum End {
    Complete,
    /// Its source broke off, or its file was lost.
    Broken,
    /// There was no room for more.
    Overflowed(Arc<Overflow>),
}

/// How readers get the rest of a body that did not fit. They go at different speeds with nowhere
/// to keep the difference, so each needs a response of its own.
pub(crate) struct Overflow {
    /// The rest of the fill's response, for the reader who gets there first.
    pub rest: Mutex<Option<Body>>,
    /// Fetches the body again from its start.
    pub again: Box<dyn Fn() -> BoxFuture<'static, Option<Body>> + Send + Sync>,
}

impl Spool {
    pub(super) fn new(announced: Option<u64>) -> Arc<Self> {
        let place = Place::Memory { blocks: Vec::new(), tail: Vec::new() };
        let state = watch::Sender::new(State { place, length: 0, end: None });
        Arc::new(Self { state, announced, small: OnceLock::new() })
    }

    /// The length of the whole body, if that is known yet.
    pub(crate) fn length(&self) -> Option<u64> {
        self.announced.or_else(|| self.is_complete().then(|| self.arrived()))
    }

    pub(crate) fn arrived(&self) -> u64 {
        self.state.borrow().length
    }

    pub(crate) fn is_complete(&self) -> bool {
        self.small.get().is_some() || matches!(self.state.borrow().end, Some(End::Complete))
    }

    /// Whether it will never be whole.
    pub(crate) fn is_lost(&self) -> bool {
        self.small.get().is_none()
            && matches!(self.state.borrow().end, Some(End::Broken | End::Overflowed(_)))
    }

    pub(crate) fn is_broken(&self) -> bool {
        matches!(self.state.borrow().end, Some(End::Broken))
    }

    pub(crate) fn is_on_disk(&self) -> bool {
        matches!(self.state.borrow().place, Place::Disk(_))
    }

    /// Whether it takes, or is about to take, a whole block of memory or more.
    pub(super) fn is_bulky(&self) -> bool {
        self.announced.unwrap_or_else(|| self.arrived()) >= BLOCK as u64 && !self.is_on_disk()
    }

    pub(super) fn is_in_use(&self) -> bool {
        self.has_readers() || self.state.borrow().end.is_none()
    }

    pub(crate) fn has_readers(&self) -> bool {
        self.state.receiver_count() > 0
    }

    /// Waits until `length` bytes have arrived, or it grows no more.
    pub(crate) async fn reaches(&self, length: u64) {
        let there = |state: &State| state.length >= length || state.end.is_some();
        let _ = self.state.subscribe().wait_for(there).await;
    }

    pub(crate) async fn ended(&self) {
        self.reaches(u64::MAX).await;
    }

    pub(super) fn end(&self, end: End) {
        self.state.send_modify(|state| state.end = Some(end));
    }
}
