//! Old names, until their callers have moved.

use super::{Dialer, Identity};

impl Dialer {
    pub(crate) fn distrusts(&self, other: &Identity) -> impl Future<Output = ()> + use<> {
        self.revoked(other)
    }
}
