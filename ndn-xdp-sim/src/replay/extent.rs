//! Amounts that may be given outright, or as a share of the trace.

use std::{fmt, str::FromStr, time::Duration};

use ndn_xdp_core::policy::{MAX_CAPACITY, values::Count};

/// In percent, above 0 and up to 100.
#[derive(Clone, Copy, Debug)]
pub struct Percent(f64);

impl Percent {
    pub(super) fn of(self, whole: u64) -> u64 {
        (whole as f64 * self.0 / 100.0).round() as u64
    }

    /// None if the text does not end in `%`.
    fn parse(text: &str) -> Option<Result<Self, String>> {
        let percent = text.trim().strip_suffix('%')?.trim().parse().ok();
        let share = percent.filter(|&percent: &f64| percent > 0.0 && percent <= 100.0).map(Self);
        Some(share.ok_or_else(|| "expected a share above 0% and up to 100%".into()))
    }
}

impl fmt::Display for Percent {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}%", self.0)
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Capacity {
    Packets(Count<1, MAX_CAPACITY>),
    /// Of the names.
    Percent(Percent),
}

impl FromStr for Capacity {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match Percent::parse(text) {
            Some(share) => share.map(Self::Percent),
            None => text.parse().map(Self::Packets).map_err(|cause| format!("{cause}; a share is written as 10%")),
        }
    }
}

/// A length of trace.
#[derive(Clone, Copy, Debug)]
pub enum Extent {
    Requests(u64),
    Time(Duration),
    /// Of the requests.
    Percent(Percent),
}

impl FromStr for Extent {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if let Some(share) = Percent::parse(text) {
            return share.map(Self::Percent);
        }
        let extent = text.parse().map(Self::Requests).or_else(|_| humantime::parse_duration(text).map(Self::Time));
        extent.map_err(|_| "expected a number of requests, a time such as 90s, or a share such as 10%".into())
    }
}

impl Extent {
    /// A share of `requests` becomes their number.
    pub(super) fn within(self, requests: u64) -> Self {
        if let Self::Percent(share) = self { Self::Requests(share.of(requests)) } else { self }
    }
}
