//! The slots that limit how many large responses a node sends at once.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use floodway_overlay::event::TaskDecision;
use floodway_overlay::handover::Task;
use floodway_overlay::names::NodeId;
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};
use tokio::time::{Instant, sleep};

use super::class::Class;
use super::{ConnectionShare, Egress};

/// A response gives its slot back once it has waited this much longer for its visitor than for the
/// node.
const VISITOR_TIME: Duration = Duration::from_millis(50);

/// Tells a queued response what becomes of it. It does not block.
pub type Decide = Box<dyn FnOnce(TaskDecision) + Send>;

/// The node's queue of large responses. `sending` is how many responses wait for the uplink.
pub trait SlotQueue: Send + Sync + 'static {
    /// Takes a slot, if a large response would now neither wait nor be handed over.
    fn try_take_spare(&self, sending: usize) -> bool;

    fn return_spare(&self, sending: usize);

    /// Queues a large response, and returns its number. Returns `None` if the node is overloaded.
    fn enqueue(&self, task: Task, decide: Decide) -> Option<u64>;

    /// Takes a queued response out of the queue, or out of its slot.
    fn finish(&self, number: u64);
}

/// This node's side of the queue.
pub(super) struct Slots {
    queue: Arc<dyn SlotQueue>,
    /// Whether the settings give a number. If not, a slot only tells the queue of a response.
    pub is_limited: AtomicBool,
    /// How many of a limited number of slots are held by other responses than pages.
    held_by_files: watch::Sender<usize>,
}

/// How the wait for a slot ends.
pub(super) enum Admission {
    /// With no slot for a page that need not wait, or beside another response on its connection.
    Begin(Option<Slot>),
    HandOver(NodeId),
    Refused,
}

/// A response's position in the queue, and later its slot. Dropping it gives either back.
pub(super) struct Slot {
    egress: Arc<Egress>,
    /// `None` for a spare slot.
    number: Option<u64>,
    /// Set if it is one of a limited number and not a page's. Its connection watches this.
    held_by_file: Option<Arc<()>>,
}

impl Slots {
    pub(super) fn new(queue: Arc<dyn SlotQueue>, is_limited: bool) -> Self {
        Self { queue, is_limited: is_limited.into(), held_by_files: watch::Sender::new(0) }
    }

    /// Whether a response that needs no uplink may begin now. It would give its slot back at once.
    pub(super) fn has_spare(&self) -> bool {
        let is_taken = !self.is_limited.load(Relaxed) && self.queue.try_take_spare(0);
        if is_taken {
            self.queue.return_spare(0);
        }
        is_taken
    }
}

impl Slot {
    /// Gets a slot, unless another file on the same connection has one. So a connection with many
    /// streams takes no more slots than any other. `task` is not needed if a slot is spare.
    pub(super) async fn admit(
        egress: &Arc<Egress>,
        share: &ConnectionShare,
        class: Class,
        is_handed_over: bool,
        task: impl FnOnce() -> Task,
    ) -> Admission {
        let mut of_connection = None;
        if class != Class::Page && egress.slots.is_limited.load(Relaxed) {
            let held = of_connection.insert(Box::pin(share.slot.lock()).await);
            if held.strong_count() > 0 {
                return Admission::Begin(None);
            }
        }
        // A visitor who was handed over uses a reserved slot, so the queue must hear of them.
        let admission = match (!is_handed_over).then(|| Self::try_take(egress, class)).flatten() {
            Some(slot) => Admission::Begin(Some(slot)),
            None => Box::pin(Self::queue(egress, task(), class)).await,
        };
        if let Admission::Begin(Some(Self { held_by_file: Some(held), .. })) = &admission
            && let Some(mut of_connection) = of_connection
        {
            *of_connection = Arc::downgrade(held);
        }
        admission
    }

    fn try_take(egress: &Arc<Egress>, class: Class) -> Option<Self> {
        let is_taken = egress.slots.queue.try_take_spare(egress.sending());
        is_taken.then(|| Self::new(egress, None).begin(class))
    }

    /// Waits in the queue. A page waits only for other pages, since a download may take hours.
    async fn queue(egress: &Arc<Egress>, task: Task, class: Class) -> Admission {
        let (uplink, (decide, decision)) = (egress.uplink.load_full(), oneshot::channel());
        // It counts as sending from the decision on, or a whole burst would find the link idle.
        let decide = move |decision| {
            let sending = uplink.filter(|_| decision == TaskDecision::Begin).map(|it| it.wait());
            let _ = decide.send((decision, sending));
        };
        let Some(number) = egress.slots.queue.enqueue(task, Box::new(decide)) else {
            return if class == Class::Page { Admission::Begin(None) } else { Admission::Refused };
        };
        let slot = Self::new(egress, Some(number));
        let mut held_by_files = egress.slots.held_by_files.subscribe();
        tokio::select! {
            biased;
            decision = decision => match decision {
                Ok((TaskDecision::Begin, _)) => Admission::Begin(Some(slot.begin(class))),
                Ok((TaskDecision::HandOver(node), _)) => Admission::HandOver(node),
                Ok((TaskDecision::Refused, _)) | Err(_) => Admission::Refused,
            },
            _ = held_by_files.wait_for(|&held| held > 0), if class == Class::Page => Admission::Begin(None),
        }
    }

    fn new(egress: &Arc<Egress>, number: Option<u64>) -> Self {
        Self { egress: egress.clone(), number, held_by_file: None }
    }

    fn begin(mut self, class: Class) -> Self {
        if class != Class::Page && self.is_limited() {
            self.held_by_file = Some(Arc::default());
            self.egress.slots.held_by_files.send_modify(|held| *held += 1);
        }
        self
    }

    fn is_limited(&self) -> bool {
        self.egress.slots.is_limited.load(Relaxed)
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let slots = &self.egress.slots;
        if self.held_by_file.is_some() {
            slots.held_by_files.send_modify(|held| *held -= 1);
        }
        match self.number {
            Some(number) => slots.queue.finish(number),
            None => slots.queue.return_spare(self.egress.sending()),
        }
    }
}

/// The slot of a response that has begun. It is given back once the response waits mostly for its
/// visitor. Nothing polls such a response, so a task has to notice that.
pub(super) struct HeldSlot {
    tenure: Arc<Mutex<Tenure>>,
    is_limited: bool,
}

struct Tenure {
    slot: Option<Slot>,
    /// Who the response waits for, and since when.
    waits_for_visitor: bool,
    since: Instant,
    /// How much longer it had by then waited for its visitor than for the node.
    lead: Duration,
}

impl HeldSlot {
    pub(super) fn new(slot: Slot) -> Self {
        let is_limited = slot.is_limited();
        let (since, lead) = (Instant::now(), Duration::ZERO);
        let tenure = Tenure { slot: Some(slot), waits_for_visitor: true, since, lead };
        let tenure = Arc::new(Mutex::new(tenure));
        if is_limited {
            tokio::spawn(give_back_when_slow(Arc::downgrade(&tenure)));
        }
        Self { tenure, is_limited }
    }

    pub(super) fn is_limited(&self) -> bool {
        self.is_limited
    }

    pub(super) fn set_waiting_for_visitor(&self, waits_for_visitor: bool) {
        let mut tenure = self.tenure.lock();
        tenure.lead = tenure.lead_now();
        (tenure.waits_for_visitor, tenure.since) = (waits_for_visitor, Instant::now());
    }
}

impl Tenure {
    fn lead_now(&self) -> Duration {
        match (self.waits_for_visitor, self.since.elapsed()) {
            (true, waited) => self.lead + waited,
            (false, waited) => self.lead.saturating_sub(waited),
        }
    }
}

async fn give_back_when_slow(tenure: Weak<Mutex<Tenure>>) {
    let mut left = VISITOR_TIME;
    while !left.is_zero() {
        sleep(left).await;
        let Some(tenure) = tenure.upgrade() else { return };
        let mut tenure = tenure.lock();
        left = VISITOR_TIME.saturating_sub(tenure.lead_now());
        tenure.slot.take_if(|_| left.is_zero());
    }
}
