//! A DNS node's part: it answers every order's challenges, and places an order when it is its turn.

use floodway_dns::server::Server;
use floodway_overlay::acme::OrderReason;
use tokio::time::sleep;
use tracing::info;

use super::TICK;
use super::order::place;
use crate::node::pool::Pool;
use crate::process::wall_time;

/// Runs for ever.
pub(crate) async fn order(pool: Pool, server: Server) {
    tokio::join!(answer_challenges(&pool, &server), place_orders(&pool));
}

async fn answer_challenges(pool: &Pool, server: &Server) {
    loop {
        let challenges = pool.ask(|driver, now| driver.member.due_challenges(now)).await;
        server.set_challenges(&challenges.all);
        pool.tell(|driver, _| driver.member.handle_challenges_served(challenges));
        sleep(TICK).await;
    }
}

async fn place_orders(pool: &Pool) {
    loop {
        sleep(TICK).await;
        let order = pool.ask(|driver, now| driver.member.poll_order(now, wall_time())).await;
        let Some(order) = order else { continue };
        let why = match order.cause {
            OrderReason::Missing => "it has none",
            OrderReason::Expiring => "its present one is in the last third of its life",
            OrderReason::Changed => "its names or its authority have changed",
            OrderReason::LeftOut => "its present one lacks some of its names",
        };
        info!("ordering a certificate for {} from {}: {why}", order.site, order.terms.directory);
        let config = pool.config();
        let acme = config.sites.get(&order.site).and_then(|site| site.acme.as_ref());
        let authorities = acme.map(|acme| acme.authorities.clone()).unwrap_or_default();
        let outcome = place(pool, &order, authorities).await;
        pool.tell(|driver, now| driver.member.end_order(now, wall_time(), order, outcome));
    }
}
