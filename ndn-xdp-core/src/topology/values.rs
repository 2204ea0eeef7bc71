//! Numbers as topology files write them.

use std::time::Duration;

use crate::text::excerpt;

const MAX_DELAY_MS: f64 = 60_000.0;

pub(super) fn number(text: &str) -> Option<f64> {
    text.trim().replace(',', ".").parse().ok().filter(|number: &f64| number.is_finite() && *number >= 0.0)
}

/// Paths must get shorter at each hop, or routes could loop.
pub(super) fn metric(text: &str) -> Result<f64, String> {
    let metric = number(text).filter(|&metric| metric <= 1e6).map(|metric| metric.max(1e-3));
    metric.ok_or_else(|| format!("expected a metric from 0 to 1000000, found `{}`", excerpt(text)))
}

/// In milliseconds, unless it has a unit.
pub(super) fn delay(text: &str) -> Result<Duration, String> {
    let lower = text.trim().to_lowercase();
    let units = [("ms", 1.0), ("us", 1e-3), ("ns", 1e-6), ("s", 1e3), ("", 1.0)];
    let millis = units.iter().find_map(|(unit, scale)| Some(number(lower.strip_suffix(unit)?)? * scale));
    let delay = millis.filter(|&millis| millis <= MAX_DELAY_MS).map(|millis| Duration::from_secs_f64(millis / 1e3));
    delay.ok_or_else(|| format!("expected a delay of at most a minute, such as 10ms, found `{}`", excerpt(text)))
}
