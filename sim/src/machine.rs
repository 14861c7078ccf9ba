//! What a simulation needs from a state machine, and the overlay's machines in that form.

use std::net::SocketAddr;

use floodway_overlay::chord::{Contact, Ring, RingMessage};
use floodway_overlay::member::Member;
use floodway_overlay::names::NodeId;
use floodway_overlay::outbox::Transmit;
use floodway_overlay::protocol::Message;
use floodway_overlay::time::Time;

/// A state machine with no I/O, which exchanges messages `M` with nodes at addresses `A`.
pub trait Machine<A, M>: Output<A, M> {
    fn handle(&mut self, now: Time, input: Input<A, M>);
}

/// What a machine puts out. This is enough for a scenario that makes all the calls itself.
pub trait Output<A, M> {
    /// Returns the next message to send, and its receiver.
    fn poll_transmit(&mut self) -> Option<(A, M)>;

    /// Returns when the machine next needs an [`Input::Timeout`].
    fn poll_timeout(&self) -> Time;
}

#[derive(Debug, PartialEq)]
pub enum Input<A, M> {
    Message { from: A, message: M },
    Timeout,
}

/// Its cache is empty, so no search finds a copy there.
impl Machine<NodeId, Message> for Member {
    fn handle(&mut self, now: Time, input: Input<NodeId, Message>) {
        match input {
            Input::Message { from, message } => self.handle_message(now, &from, message, |_| false),
            Input::Timeout => self.handle_timeout(now),
        }
    }
}

impl Output<NodeId, Message> for Member {
    fn poll_transmit(&mut self) -> Option<(NodeId, Message)> {
        Member::poll_transmit(self).map(|Transmit { to, message }| (to, message))
    }

    fn poll_timeout(&self) -> Time {
        Member::poll_timeout(self)
    }
}

/// A node of a Chord ring. It sends its own contact with each message.
pub struct RingNode {
    pub contact: Contact,
    pub ring: Ring,
}

impl RingNode {
    /// The node joins the ring through `seed`.
    pub fn new(now: Time, contact: Contact, seed: SocketAddr) -> Self {
        Self { contact, ring: Ring::new(now, contact, &[seed]) }
    }
}

impl Machine<SocketAddr, (Contact, RingMessage)> for RingNode {
    fn handle(&mut self, now: Time, input: Input<SocketAddr, (Contact, RingMessage)>) {
        match input {
            Input::Message { message: (from, message), .. } => {
                self.ring.handle_message(now, from, message);
            }
            Input::Timeout => self.ring.handle_timeout(now),
        }
    }
}

impl Output<SocketAddr, (Contact, RingMessage)> for RingNode {
    fn poll_transmit(&mut self) -> Option<(SocketAddr, (Contact, RingMessage))> {
        self.ring.poll_transmit().map(|(to, message)| (to, (self.contact, message)))
    }

    fn poll_timeout(&self) -> Time {
        self.ring.poll_timeout()
    }
}
