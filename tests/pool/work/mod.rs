//! Proxies that share their work: queues and hand-over, failing peers, purging and warming.

mod handover;
mod origin_limit;
mod pacing;
mod peers;
mod purge;
mod relief;
mod warm;
