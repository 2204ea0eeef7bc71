//! When the trust anchors are read again, and when the log is told what is amiss with them.

use std::{sync::Arc, time::Duration};

use ndn_xdp_common::time::Time;
use ndn_xdp_core::defence::poisoning::trust::Trust;

const REMINDER: Duration = Duration::from_hours(24);

pub struct TrustWatch {
    read_at: Time,
    /// What was last warned of, and when.
    warned: (Arc<Trust>, Time),
}

impl TrustWatch {
    pub fn new(now: Time) -> Self {
        Self { read_at: now, warned: (Arc::default(), now) }
    }

    /// True if the anchors are due to be read again.
    pub fn is_refresh_due(&mut self, trust: &Trust, now: Time) -> bool {
        let is_due = trust.refresh.is_some_and(|period| now.since(self.read_at) >= period);
        if is_due {
            self.read_at = now;
        }
        is_due
    }

    /// True for anchors that are new, and once a day for the same ones.
    pub fn is_warning_due(&mut self, trust: &Arc<Trust>, now: Time) -> bool {
        let is_due = !Arc::ptr_eq(trust, &self.warned.0) || now.since(self.warned.1) >= REMINDER;
        if is_due {
            self.warned = (trust.clone(), now);
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(hours: u64) -> Time {
        Time(0).after(Duration::from_hours(hours))
    }

    #[test]
    fn anchors_are_read_again_each_period_and_only_if_a_schema_asks() {
        let mut watch = TrustWatch::new(at(0));
        let mut trust = Trust::default();
        assert!(!watch.is_refresh_due(&trust, at(1)));
        trust.refresh = Some(Duration::from_hours(2));
        assert_eq!([1, 2, 3, 4].map(|hours| watch.is_refresh_due(&trust, at(hours))), [false, true, false, true]);
    }

    #[test]
    fn warnings_come_with_new_anchors_and_then_daily() {
        let mut watch = TrustWatch::new(at(0));
        let trust = Arc::default();
        assert_eq!([1, 24, 25, 26].map(|hours| watch.is_warning_due(&trust, at(hours))), [true, false, true, false]);
        assert!(watch.is_warning_due(&Arc::default(), at(26)));
    }
}
