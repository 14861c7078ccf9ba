//! Whether a site is diverted, and why.

use std::borrow::Cow;
use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SiteState {
    Direct,
    Diverted(DivertReason),
}

impl SiteState {
    pub fn is_diverted(&self) -> bool {
        matches!(self, Self::Diverted(_))
    }
}

/// The state that an operator has set for a site. It overrides the monitor's decision.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Pin {
    Auto,
    Direct,
    Diverted,
}

/// Why a site is diverted.
///
/// This is text and not an enum, so that a node can follow a newer monitor that has new reasons.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DivertReason {
    /// One word. For a trigger, it is the trigger's key in the pool file.
    pub name: Cow<'static, str>,
    /// What was measured.
    pub detail: Option<String>,
}

impl DivertReason {
    pub const RATE: Self = Self::named("rate");
    pub const BANDWIDTH: Self = Self::named("bandwidth");
    pub const LATENCY: Self = Self::named("latency");
    pub const ERROR_RATIO: Self = Self::named("error_ratio");
    pub const IN_FLIGHT: Self = Self::named("in_flight");
    pub const PROBE: Self = Self::named("probe");
    /// Neither the monitor nor the site answered.
    pub const SILENT: Self = Self::named("silent");
    pub const PINNED: Self = Self::named("pinned");
    /// The site has no monitor, and so is always diverted.
    pub const UNMONITORED: Self = Self::named("unmonitored");

    const fn named(name: &'static str) -> Self {
        Self { name: Cow::Borrowed(name), detail: None }
    }

    pub fn with(self, detail: String) -> Self {
        Self { detail: Some(detail), ..self }
    }
}

impl fmt::Display for DivertReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)?;
        self.detail.iter().try_for_each(|detail| write!(f, ": {detail}"))
    }
}
