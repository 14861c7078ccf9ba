//! The `dns_rate_limit` key.

use std::num::NonZeroU32;

use floodway_dns::answer::DEFAULT_RATE_LIMIT;

use super::keys::Key;
use crate::config::yaml::diagnostic::Result;
use crate::config::yaml::field::or_off;

const MAX_RATE: NonZeroU32 = NonZeroU32::new(1_000_000).unwrap();

/// Returns `None` for `off`.
pub(crate) fn read(key: &Key) -> Result<Option<NonZeroU32>> {
    let rates = NonZeroU32::MIN..=MAX_RATE;
    let rate = key.read(or_off(|field| field.count(rates.clone())))?;
    Ok(rate.unwrap_or(Some(DEFAULT_RATE_LIMIT)))
}
