//! Our own policy. The kernel bounds every share by itself. This finds the classes of each large holder in time,
//! so that only its names that hold and waste most are refused.

use std::{collections::BTreeMap, time::Duration};

use ndn_xdp_common::{pit::FloodSettings, time::Time};

use super::{
    Holder, LimitDecision, Strategy, classes,
    scan::{HolderScan, PitScan},
};
use crate::name::Name;

pub struct Auto(pub FloodSettings);

impl Auto {
    fn large(&self) -> u64 {
        (self.0.capacity / 32).max(FloodSettings::FLOOR)
    }

    /// Less as the PIT fills, so that it stays well under a share.
    fn heavy(&self, pit_size: u64) -> u64 {
        (self.0.capacity.saturating_sub(pit_size) / 8).clamp(FloodSettings::FLOOR, self.large())
    }
}

impl Strategy for Auto {
    fn interval(&self) -> Duration {
        Duration::from_millis(80)
    }

    fn is_watched(&self, scanned: &HolderScan, pit_size: u64) -> bool {
        // A newcomer that is watched stands alone, and a forger must not get many of those.
        let is_newcomer = scanned.account.is_some_and(|account| account.is_established == 0);
        let least = if is_newcomer { self.large() } else { self.heavy(pit_size) };
        pit_size >= self.0.capacity / 2 && scanned.holding.pending() >= least
    }

    fn judge(&mut self, scan: &PitScan, pit_size: u64, _: Time) -> BTreeMap<Holder, LimitDecision> {
        let decision = |scanned: &HolderScan| {
            let limit = classes::classify(scanned.samples.as_ref()?, self.heavy(pit_size));
            let under_pressure = pit_size.max(self.0.pressure_mark());
            let refused = limit.classes.iter().filter(|class| !self.0.has_room_for_class(class.cost, under_pressure));
            let prefixes =
                refused.filter(|class| !class.prefix().is_empty()).map(|it| Name::from_components(it.prefix()));
            Some(LimitDecision { prefixes: prefixes.collect(), limit, reason: None })
        };
        scan.holders.iter().filter_map(|(&holder, scanned)| Some((holder, decision(scanned)?))).collect()
    }
}
