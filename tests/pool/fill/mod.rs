//! How the proxies fetch a missing page together: [`routing`] while all is well, and [`failover`]
//! when one of them fails.

mod failover;
mod routing;
