//! The `dns_rate_limit` key.

use std::num::NonZeroU32;

use floodway_dns::DEFAULT_RATE_LIMIT;

use super::diagnostic::Result;
use super::field::Table;
use super::monitoring::or_off;

const HIGHEST: NonZeroU32 = NonZeroU32::new(1_000_000).unwrap();

/// `None` if it is off.
pub(super) fn rate_limit(pool: &Table) -> Result<Option<NonZeroU32>> {
    let rates = NonZeroU32::MIN..=HIGHEST;
    let rate = pool.read("dns_rate_limit", or_off(|field| field.count(rates.clone())))?;
    Ok(rate.unwrap_or(Some(DEFAULT_RATE_LIMIT)))
}
