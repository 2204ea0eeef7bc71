//! What `auto` and Poseidon have in common: each turns a scan of the PIT into limits.

use std::{collections::BTreeMap, time::Duration};

use ndn_xdp_common::{pit::Limit, time::Time};

use super::{
    scan::{HolderScan, PitScan},
    tables::Holder,
};
use crate::name::Name;

pub(super) struct LimitDecision {
    pub(super) limit: Limit,
    /// Given if the holder is held back whatever the state of the PIT, as under Poseidon.
    pub(super) reason: Option<String>,
    /// Those that are refused under pressure.
    pub(super) prefixes: Vec<Name>,
}

pub(super) trait Strategy {
    /// How often it needs a scan while much is pending.
    fn interval(&self) -> Duration;

    /// Whether it needs samples of a holder's names.
    fn is_watched(&self, _: &HolderScan, _pit_size: u64) -> bool {
        false
    }

    fn judge(&mut self, scan: &PitScan, pit_size: u64, now: Time) -> BTreeMap<Holder, LimitDecision>;

    /// Whether limited neighbours are to be sent push-back alerts.
    fn pushes_back(&self) -> bool {
        false
    }

    /// A neighbour has pushed back.
    fn on_alert(&mut self, _now: Time) {}
}
