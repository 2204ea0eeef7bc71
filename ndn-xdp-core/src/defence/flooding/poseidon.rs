//! Poseidon (Compagno et al., 2013): a face is limited while both its Interests in over Data out and
//! its space in the PIT are above their thresholds. An alert from a neighbour lowers both.

use std::{collections::BTreeMap, time::Duration};

use bytemuck::Zeroable;
use ndn_xdp_common::{pit::Limit, time::Time};

use super::{Holder, LimitDecision, Strategy, scan::PitScan};
use crate::policy::PoseidonSection;

/// An alert halves the thresholds, down to this part of them.
const LOWEST: f64 = 1.0 / 16.0;
/// Each `alert_interval` without an alert raises them by this factor.
const RECOVERY: f64 = 1.125;

pub struct Poseidon {
    section: PoseidonSection,
    capacity: u64,
    /// Each face's Interests and Data at the last scan.
    counts: BTreeMap<Holder, (u64, u64)>,
    /// What the last alert left of the thresholds, and when it came.
    lowered: (f64, Time),
}

impl Poseidon {
    pub fn new(section: &PoseidonSection, capacity: u64) -> Self {
        Self { section: section.clone(), capacity, counts: BTreeMap::new(), lowered: (1.0, Time(0)) }
    }

    fn scale(&self, now: Time) -> f64 {
        let quiet = now.since(self.lowered.1).div_duration_f64(self.section.alert_interval.0).floor();
        (self.lowered.0 * RECOVERY.powf(quiet.min(100.0))).min(1.0)
    }
}

impl Strategy for Poseidon {
    fn interval(&self) -> Duration {
        Duration::from_millis(self.section.interval_ms.0 as u64)
    }

    fn judge(&mut self, scan: &PitScan, _: u64, now: Time) -> BTreeMap<Holder, LimitDecision> {
        let scale = self.scale(now);
        // Below one, a face that gets all it asks for would count as flooding.
        let most_ratio = (self.section.ratio.0 * scale).max(1.0);
        let most_space = (self.section.pit_share.0 * scale * self.capacity as f64).max(1.0);
        let before = std::mem::take(&mut self.counts);
        let mut decisions = BTreeMap::new();
        for (&holder, scanned) in &scan.holders {
            let Some(account) = &scanned.account else { continue };
            self.counts.insert(holder, (account.interests, account.data));
            let (interests, data) = before.get(&holder).copied().unwrap_or_default();
            let ratio =
                account.interests.saturating_sub(interests) as f64 / account.data.saturating_sub(data).max(1) as f64;
            // A limited face hovers just under its threshold, and the kernel checks that one for each Interest.
            let is_large = scanned.space() as f64 > most_space || scanned.holding.limit_index != 0;
            if ratio > most_ratio && is_large {
                let limit = (most_space * scanned.pending.max(1) as f64 / scanned.space().max(1) as f64).ceil() as u64;
                let reason = format!("it sends {ratio:.1} Interests for each Data, and may hold {limit} in the PIT");
                decisions.insert(
                    holder,
                    LimitDecision {
                        limit: Limit { max_pending: limit, ..Limit::zeroed() },
                        reason: Some(reason),
                        prefixes: Vec::new(),
                    },
                );
            }
        }
        decisions
    }

    fn pushes_back(&self) -> bool {
        true
    }

    fn on_alert(&mut self, now: Time) {
        // Half an interval, so that an alert is not ignored for having been a little quicker than the last.
        if now.since(self.lowered.1) >= self.section.alert_interval.0 / 2 {
            self.lowered = ((self.scale(now) / 2.0).max(LOWEST), now);
        }
    }
}
