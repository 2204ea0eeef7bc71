//! Admission policies, which keep polluting Data out of the store, and a detector of pollution.

mod auto;
pub mod cacheshield;
pub mod comon;
mod cpmh;
mod cppc;
pub mod detector;
pub mod distinct_users;
mod prefixes;

use ndn_xdp_common::{
    decide::admission::{Chance, Gate},
    hash::NameHash,
    layout::Time,
};
use rustc_hash::FxHashMap;

use super::{FaceId, Request};
use crate::{
    name::Name,
    policy::{AdmissionKind, AdmissionSection},
    store::{Limits, SlotId},
};

/// What a policy has concluded. It stands until the policy gives new ones.
#[derive(Default)]
pub struct Verdicts {
    /// Always admitted, and never evicted.
    pub white_list: Vec<NameHash>,
    pub suspects: FxHashMap<NameHash, Chance>,
    /// Whether the stored copy of a suspect must win its chance again.
    pub erases_suspects: bool,
    /// Prefixes that are erased and kept out.
    pub black_list: Vec<Name>,
    pub attack: Option<Attack>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Attack {
    pub faces: Vec<FaceId>,
    pub prefixes: Vec<Name>,
}

/// The state of things at the end of a period.
#[derive(Clone, Copy)]
pub struct PeriodEnd {
    pub now: Time,
    /// The most names that a white-list may have.
    pub room: usize,
    pub is_store_full: bool,
}

pub trait Admission {
    /// What the kernel decides by itself.
    fn gate(&self) -> Gate;

    fn observes_requests(&self) -> bool {
        true
    }

    /// Whether its verdicts can have a black-list.
    fn lists_prefixes(&self) -> bool {
        false
    }

    fn on_request(&mut self, _request: &Request<'_>) {}

    /// Gives new verdicts, unless the old ones stand.
    fn end_period(&mut self, _end: PeriodEnd) -> Option<Verdicts> {
        None
    }

    /// From 0 to 1, if the policy has an opinion of the face.
    fn reputation(&self, _face: FaceId) -> Option<f64> {
        None
    }

    fn appraiser(&mut self) -> Option<&mut dyn Appraiser> {
        None
    }
}

/// A policy that weighs each new Data packet against the one that it would displace.
pub trait Appraiser {
    /// The worth of Data that is on its way to `face`.
    fn on_data(&mut self, name: NameHash, face: FaceId) -> f32;
    fn on_stored(&mut self, name: NameHash, slot: SlotId);
    fn worth(&self, slot: SlotId) -> f32;
    /// One of the least worthy among the first `slots` slots.
    fn weakest(&mut self, slots: usize, is_evictable: &dyn Fn(SlotId) -> bool) -> Option<SlotId>;
}

/// A policy that the kernel carries out alone.
impl Admission for Gate {
    fn gate(&self) -> Gate {
        *self
    }

    fn observes_requests(&self) -> bool {
        false
    }
}

pub fn admission(section: &AdmissionSection, limits: Limits) -> Box<dyn Admission> {
    let names = limits.names_remembered();
    match section.policy {
        AdmissionKind::Auto => Box::new(auto::Auto::new(limits.capacity)),
        AdmissionKind::All => Box::new(Gate::OPEN),
        AdmissionKind::CacheShield => Box::new(Gate::SHIELD),
        AdmissionKind::Comon => Box::new(comon::Comon::new(section.comon.history.0, limits.capacity)),
        AdmissionKind::DistinctUsers => Box::new(distinct_users::DistinctUsers::new(&section.distinct_users, names)),
        AdmissionKind::Cpmh => Box::new(cpmh::Cpmh::new(&section.cpmh)),
        AdmissionKind::Cppc => Box::new(cppc::Cppc::new(&section.cppc, names)),
    }
}

#[cfg(test)]
impl PeriodEnd {
    const FULL: Self = Self { now: Time(0), room: 2, is_store_full: true };
}
