//! The pool's part of `/metrics`.

use floodway_overlay::event::Event;
use floodway_overlay::member::Member;
use floodway_overlay::names::{NodeId, SiteName};
use floodway_overlay::protocol::Message;
use floodway_overlay::protocol::divert::SiteState;
use floodway_overlay::protocol::handover::HandoverMessage;
use prometheus::{
    IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Registry,
    register_int_counter_vec_with_registry, register_int_counter_with_registry,
    register_int_gauge_vec_with_registry, register_int_gauge_with_registry,
};

pub(super) struct Metrics {
    me: NodeId,
    diverted: IntGaugeVec,
    nodes_up: IntGauge,
    found: IntCounter,
    missed: IntCounter,
    skipped: IntCounter,
    queue: IntGauge,
    handover: IntCounterVec,
}

impl Metrics {
    /// Every series is there from the start, so that an alert can tell zero from missing.
    pub(super) fn new(
        me: NodeId,
        member: &Member,
        registry: &Registry,
    ) -> prometheus::Result<Self> {
        let searches = register_int_counter_vec_with_registry!(
            "floodway_search_total",
            "Searches for a copy that this node began, by their result",
            &["result"],
            registry
        )?;
        let metrics = Self {
            me,
            queue: register_int_gauge_with_registry!(
                "floodway_queue_length",
                "Large responses that wait for a slot or for uplink, and places promised to peers",
                registry
            )?,
            handover: register_int_counter_vec_with_registry!(
                "floodway_handover_messages_total",
                "Hand-over messages that this node sent",
                &["kind"],
                registry
            )?,
            diverted: register_int_gauge_vec_with_registry!(
                "floodway_site_diverted",
                "1 while the site is diverted, and 0 while it is direct",
                &["site"],
                registry
            )?,
            nodes_up: register_int_gauge_with_registry!(
                "floodway_nodes_up",
                "Nodes that this one sees as up, itself included",
                registry
            )?,
            found: searches.with_label_values(&["found"]),
            missed: searches.with_label_values(&["missed"]),
            skipped: register_int_counter_with_registry!(
                "floodway_messages_skipped_total",
                "Control messages of a version or a kind that this node does not know",
                registry
            )?,
        };
        for kind in HandoverMessage::KINDS {
            metrics.handover.with_label_values(&[kind]);
        }
        metrics.follow_roster(member);
        Ok(metrics)
    }

    pub(super) fn follow_roster(&self, member: &Member) {
        self.count_nodes(member);
        self.diverted.reset();
        member
            .roster()
            .sites
            .keys()
            .for_each(|site| self.set_state(site, &member.site_state(site)));
    }

    pub(super) fn note(&self, event: &Event, member: &Member) {
        match event {
            Event::Up(_) | Event::Down(_) => self.count_nodes(member),
            Event::State { site, state, .. } => self.set_state(site, state),
            Event::Searched { holder: Some(_), .. } => self.found.inc(),
            Event::Searched { holder: None, .. } => self.missed.inc(),
            _ => {}
        }
    }

    pub(super) fn count_sent(&self, message: &Message) {
        if let Message::Handover(message) = message {
            self.handover.with_label_values(&[message.kind()]).inc();
        }
    }

    pub(super) fn read_queue(&self, member: &Member) {
        self.queue.set(member.queue_length(&self.me) as i64);
    }

    pub(super) fn count_skipped(&self) {
        self.skipped.inc();
    }

    fn count_nodes(&self, member: &Member) {
        self.nodes_up
            .set(member.roster().nodes.keys().filter(|node| member.is_up(node)).count() as i64);
    }

    fn set_state(&self, site: &SiteName, state: &SiteState) {
        self.diverted.with_label_values(&[site.as_str()]).set(state.is_diverted().into());
    }
}
