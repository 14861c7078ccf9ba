//! Old names, until their callers have moved.

use std::sync::Arc;

pub(crate) use super::transport::StoreTransport as Way;
use crate::link::Dialer;
use crate::node::Pool;

impl Way {
    pub(crate) fn new(dialer: &Dialer, pool: Option<&Pool>) -> Arc<Self> {
        let pool = pool.cloned();
        Self::for_node(dialer, move |node| pool.as_ref().is_none_or(|pool| pool.is_up(node)))
    }
}
