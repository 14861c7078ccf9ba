//! A DNS node's part: it answers every order's challenges, and places the orders that fall to it.

use floodway_dns::Server;
use floodway_overlay::{Cause, Event};
use jiff::Timestamp;
use tokio::time::sleep;
use tracing::{info, warn};

use super::TICK;
use super::order::place;
use crate::config::show_duration;
use crate::node::Pool;

/// Runs for ever.
pub(crate) async fn order(pool: Pool, server: Server) {
    tokio::join!(answer_challenges(&pool, &server), take_turns(&pool));
}

async fn answer_challenges(pool: &Pool, server: &Server) {
    loop {
        pool.answer_challenges(|challenges| server.set_challenges(challenges));
        sleep(TICK).await;
    }
}

async fn take_turns(pool: &Pool) {
    loop {
        sleep(TICK).await;
        let Some(order) = pool.poll_order() else { continue };
        let why = match order.cause {
            Cause::Missing => "it has none",
            Cause::Expiring => "its present one is in the last third of its life",
            Cause::Changed => "its names or its authority have changed",
            Cause::LeftOut => "its present one lacks some of its names",
        };
        info!("ordering a certificate for {} from {}: {why}", order.site, order.terms.directory);
        let config = pool.config();
        let acme = config.sites.get(&order.site).and_then(|site| site.acme.as_ref());
        let authorities = acme.map(|acme| acme.authorities.clone()).unwrap_or_default();
        let outcome = place(pool, &order, authorities).await;
        pool.end_order(order, outcome);
    }
}

/// Every node tells how an order ended, since an operator cannot know which one placed it.
pub(crate) fn log(event: &Event) {
    match event {
        Event::Certified { site, issued, is_new } => {
            if *is_new {
                let until = issued.bundle.not_after.try_into().ok();
                let until = until.and_then(|second| Timestamp::from_second(second).ok());
                let until = until.unwrap_or(Timestamp::MAX);
                info!(
                    event = "certified",
                    %site,
                    "the pool has a new certificate for {site}, valid until {until}"
                );
            }
            for (name, why) in &issued.left_out {
                warn!(
                    event = "name_refused",
                    %site,
                    %name,
                    "{name} is left out of the certificate for {site}: {why}; \
                     check its delegation and its CAA records"
                );
            }
        }
        Event::OrderFailed { site, node, reason, pause } => warn!(
            event = "order_failed",
            %site,
            %node,
            "node {node} could not get a certificate for {site}: {reason}; the next try is in {}",
            show_duration(pause)
        ),
        _ => {}
    }
}
