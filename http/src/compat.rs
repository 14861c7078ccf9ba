//! Old names, until their callers have moved. Each alias and forwarder shows the new name.

use std::ops::RangeInclusive;
use std::os::fd::AsRawFd;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::HeaderMap;

use crate::body::Body;
use crate::policy::bypass::BypassReason;
use crate::policy::coding::AcceptEncoding;
use crate::policy::vary::{Selector, Variant};

pub(crate) mod body {
    pub mod relayed {
        pub use crate::body::timeout::TimeoutBody as Relayed;
    }
}
pub(crate) mod min_rate {
    pub use crate::body::min_rate::{
        CHECK_INTERVAL as TICK, MAX_SHORTFALL_WHEN_FULL as GRACE, STALL_TIMEOUT as STALL,
    };
}
pub(crate) mod budget {
    /// Now `Guarded { bytes, _guard }`.
    pub struct Tied<T> {
        pub bytes: Vec<u8>,
        pub _to: T,
    }
    impl<T> AsRef<[u8]> for Tied<T> {
        fn as_ref(&self) -> &[u8] {
            &self.bytes
        }
    }
}
pub(crate) mod descriptors {
    use crate::descriptors::{Quota, quotas};
    pub use crate::descriptors::{
        take_for_anonymous_pass as take_for_the_crowd, take_outbound as take_onward,
    };
    pub struct Shares {
        pub visitors: &'static Quota,
        pub peers: &'static Quota,
        pub onward: &'static Quota,
        pub passes: &'static Quota,
        pub sealed: usize,
    }
    pub fn shares() -> Shares {
        let quotas = quotas();
        Shares {
            visitors: &quotas.visitors,
            peers: &quotas.nodes,
            onward: &quotas.outbound,
            passes: &quotas.passes,
            sealed: quotas.memfds,
        }
    }
    impl Shares {
        pub fn is_short(&self) -> bool {
            quotas().is_any_nearly_full()
        }
    }
    impl Quota {
        pub fn is_short(&self) -> bool {
            self.is_nearly_full()
        }
    }
}
pub(crate) mod net {
    pub mod yielding {
        pub use crate::net::yield_before_write::YieldBeforeWrite as Yielding;
    }
}
pub(crate) mod tcp {
    pub use crate::net::tcp::SendQueue as Backlog;
}
pub(crate) mod policy {
    pub use crate::policy::acme as challenge;
    #[cfg(any(test, feature = "checks"))]
    pub use crate::policy::fixtures::{head, noon};
}
pub(crate) mod fields {
    pub use crate::policy::fields::normalize_content_length as mend_content_length;
}
pub(crate) mod freshness {
    pub use crate::policy::freshness::ResponseTime as Arrival;
}
pub(crate) mod range {
    pub use crate::policy::range::select as part;
}
pub(crate) mod sharing {
    pub use crate::policy::sharing::{UrlSettings as Context, evaluate as judge};
}
pub(crate) mod vary {
    pub use crate::policy::vary::is_only_by_coding as is_by_coding_at_most;
}

impl Body {
    pub fn after(self, front: Bytes) -> Self {
        self.prepend(front)
    }
}
impl crate::body::timeout::TimeoutBody {
    pub fn rest(body: Body) -> Body {
        Self::overflow(body)
    }
}
impl crate::net::tcp::SendQueue {
    pub fn follow(&self, socket: &impl AsRawFd) {
        self.attach(socket);
    }
    pub fn forget(&self) {
        self.detach();
    }
}
impl crate::net::tcp::Tcp {
    pub fn poll_write_first(
        &self,
        cx: &mut Context<'_>,
        slices: &[std::io::IoSlice<'_>],
    ) -> Poll<std::io::Result<usize>> {
        self.poll_write_more(cx, slices)
    }
}
impl BypassReason {
    pub fn withdraws(self) -> bool {
        self.forbids_stale()
    }
    pub fn blames_the_fill(self) -> bool {
        self.may_be_caused_by_fill()
    }
}
impl crate::policy::clock_skew::ClockSkew {
    pub fn arrival(&self, response: &HeaderMap, asked: tokio::time::Instant) -> freshness::Arrival {
        self.response_time(response, asked)
    }
}
impl AcceptEncoding {
    pub fn numbered(index: u8) -> Self {
        Self::from_index(index)
    }
}
impl Variant {
    pub fn groups(&self, a: Selector<'_>, b: Selector<'_>) -> bool {
        self.treats_alike(a, b)
    }
}
impl crate::refusal::Refusal {
    pub fn named(name: &[u8]) -> Self {
        Self::from_name(name)
    }
}
impl crate::tls::Certificate {
    pub fn life(&self) -> &RangeInclusive<jiff::Timestamp> {
        self.validity()
    }
}
