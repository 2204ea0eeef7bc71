//! Our own policy. The kernel bounds every share by itself. This finds the classes of each large holder in time,
//! so that only its names that hold and waste most are refused.

use std::{collections::BTreeMap, time::Duration};

use ndn_xdp_common::{flood::Settings, layout::Time};

use super::{
    Holder, Order, Strategy,
    census::{Census, Tally},
    classes,
};
use crate::name::Name;

pub struct Auto(pub Settings);

impl Auto {
    fn large(&self) -> u64 {
        (self.0.capacity / 32).max(Settings::FLOOR)
    }

    /// Less as the PIT fills, so that it stays well under a share.
    fn heavy(&self, pit_size: u64) -> u64 {
        (self.0.capacity.saturating_sub(pit_size) / 8).clamp(Settings::FLOOR, self.large())
    }
}

impl Strategy for Auto {
    fn interval(&self) -> Duration {
        Duration::from_millis(80)
    }

    fn is_watched(&self, tally: &Tally, pit_size: u64) -> bool {
        // A newcomer that is watched stands alone, and a forger must not get many of those.
        let is_newcomer = tally.account.is_some_and(|account| account.is_established == 0);
        let least = if is_newcomer { self.large() } else { self.heavy(pit_size) };
        pit_size >= self.0.capacity / 2 && tally.holding.pending() >= least
    }

    fn judge(&mut self, census: &Census, pit_size: u64, _: Time) -> BTreeMap<Holder, Order> {
        let order = |tally: &Tally| {
            let restraint = classes::classify(tally.samples.as_ref()?, self.heavy(pit_size));
            let under_pressure = pit_size.max(self.0.pressure_mark());
            let refused =
                restraint.classes.iter().filter(|class| !self.0.has_room_for_class(class.cost, under_pressure));
            let prefixes =
                refused.filter(|class| !class.prefix().is_empty()).map(|it| Name::from_components(it.prefix()));
            Some(Order { prefixes: prefixes.collect(), restraint, reason: None })
        };
        census.tallies.iter().filter_map(|(&holder, tally)| Some((holder, order(tally)?))).collect()
    }
}
