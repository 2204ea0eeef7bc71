//! Admission policies, which keep polluting Data out of the store, and a detector of pollution.

pub mod detector;
mod filter;
mod prefixes;

use ndn_xdp_common::{
    cs::admission::{Chance, Gate},
    hash::NameHash,
    time::Time,
};
use rustc_hash::FxHashMap;

pub use self::filter::{AdmissionFilter, Candidate, Share, Weights};
use super::{FaceId, Request};
use crate::{
    name::Name,
    policy::{AdmissionSection, TagScope},
    store::{Limits, SlotId},
};

/// Declares the module of each policy, and makes its word a value of `policy` under `[admission]`.
macro_rules! admission_policies {
    ($($kind:ident = $word:literal in $module:ident,)*) => {
        $(pub mod $module;)*

        crate::policy::schema::keywords! { AdmissionKind { $($kind = $word,)* } }

        pub fn admission(section: &AdmissionSection, limits: Limits) -> Box<dyn Admission> {
            match section.policy {
                $(AdmissionKind::$kind => Box::new($module::new(section, limits)),)*
            }
        }
    };
}

admission_policies! {
    Auto = "auto" in auto,
    All = "all" in all,
    CacheShield = "cacheshield" in cacheshield,
    Comon = "comon++" in comon,
    DistinctUsers = "distinct-users" in distinct_users,
    Cpmh = "cpmh" in cpmh,
    Cppc = "cppc" in cppc,
    Conti = "conti" in conti,
}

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

    /// The policy file can change this without a loss of what has been learned.
    fn set_tagging(&mut self, _scope: TagScope) {}

    /// A detector's verdict, which stands until the next: these faces' requests count for `most` at most.
    fn discount(&mut self, _accused: &[FaceId], _most: f32) {}

    fn on_request(&mut self, _request: &Request<'_>) {}

    /// Gives new verdicts, unless the old ones stand.
    fn end_period(&mut self, _end: PeriodEnd) -> Option<Verdicts> {
        None
    }

    /// From 0 to 1, if the policy has an opinion of the face.
    fn reputation(&self, _face: FaceId, _interface: u32) -> Option<f64> {
        None
    }

    fn share_of(&self, _face: FaceId, _interface: u32) -> Option<Share> {
        None
    }

    /// The share that a name is charged to, or would be if it were stored.
    fn sponsor_of(&self, _name: NameHash, _slot: Option<SlotId>) -> Option<Share> {
        None
    }

    fn filter(&mut self) -> Option<&mut dyn AdmissionFilter> {
        None
    }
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

#[cfg(test)]
impl PeriodEnd {
    const FULL: Self = Self { now: Time(0), room: 2, is_store_full: true };
}
