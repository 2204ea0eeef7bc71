//! Admission policies, which keep polluting Data out of the store.

pub mod cacheshield;
mod comon;

use ndn_xdp_common::{decide::admission::Gate, hash::NameHash};

use crate::policy::{AdmissionKind, AdmissionSection};

pub trait Admission {
    /// What the kernel decides by itself.
    fn gate(&self) -> Gate;

    fn observes_requests(&self) -> bool {
        false
    }

    fn on_request(&mut self, _name: NameHash) {}

    /// Gives the next white-list, of at most `room` names, if it changes.
    fn end_period(&mut self, _room: usize) -> Option<Vec<NameHash>> {
        None
    }
}

/// A policy that the kernel carries out alone.
impl Admission for Gate {
    fn gate(&self) -> Gate {
        *self
    }
}

pub fn admission(section: &AdmissionSection, capacity: usize) -> Box<dyn Admission> {
    match section.policy {
        AdmissionKind::Auto => Box::new(Gate::SHIELD_WHEN_FULL),
        AdmissionKind::All => Box::new(Gate::OPEN),
        AdmissionKind::CacheShield => Box::new(Gate::SHIELD),
        AdmissionKind::Comon => Box::new(comon::Comon::new(section.comon.history.0, capacity)),
    }
}
