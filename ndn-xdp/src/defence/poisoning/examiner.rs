//! When Data under a rule is checked, and what is remembered of failures. The agent and the
//! simulator each bring their own way of checking.

use std::{collections::VecDeque, time::SystemTime};

use hashlink::LinkedHashMap;
use ndn_xdp_common::{
    hash::{NameHash, scramble},
    layout::Time,
};

use super::{Digest, Fault, watch::Watch};
use crate::{
    bounded,
    defence::FaceId,
    policy::{VerificationMode, VerificationSection},
    store::SlotId,
};

/// The size of each table of failures.
const MAX_FAILURES: usize = 1 << 16;
/// Entries that are stored faster than idle checks can follow wait for their first hit.
const MAX_RECENT: usize = 1 << 16;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Standing {
    /// Served, though nothing shows it to be genuine.
    #[default]
    Unverifiable,
    /// Served until a certificate on its chain expires.
    Verified(Option<SystemTime>),
    Unchecked {
        has_had_hit: bool,
    },
    /// Its check is queued, or waits for a certificate.
    Checking {
        is_urgent: bool,
    },
}

impl Standing {
    pub const NEW: Self = Self::Unchecked { has_had_hit: false };

    pub fn is_withheld(self) -> bool {
        matches!(self, Self::Unchecked { .. } | Self::Checking { .. })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Plan {
    Withhold,
    CheckFirst,
    Skip,
}

pub struct Examiner {
    pub settings: VerificationSection,
    /// By slot.
    standings: Vec<Standing>,
    /// Withheld entries, the latest last.
    recent: VecDeque<SlotId>,
    failed: LinkedHashMap<Digest, Fault>,
    poisoned: LinkedHashMap<NameHash, Time>,
    pub watch: Watch,
    /// First hits that started no check, because their face is accused.
    pub restrained: u64,
    pub may_restrain: bool,
}

impl Examiner {
    pub fn new(settings: VerificationSection, may_restrain: bool) -> Self {
        Self {
            settings,
            standings: Vec::new(),
            recent: VecDeque::new(),
            failed: LinkedHashMap::new(),
            poisoned: LinkedHashMap::new(),
            watch: Watch::default(),
            restrained: 0,
            may_restrain,
        }
    }

    /// `has_rival` if another packet of that name is stored, which only a valid one may displace.
    pub fn plan(&self, name: NameHash, has_rival: bool, now: Time) -> Plan {
        let draw = scramble(name.0 ^ now.0) as f64 / u64::MAX as f64;
        match self.settings.mode {
            _ if has_rival || self.is_poisoned(name, now) => Plan::CheckFirst,
            VerificationMode::OnHit | VerificationMode::Off => Plan::Withhold,
            VerificationMode::Lossy if draw >= self.settings.lossy_probability.0 => Plan::Skip,
            VerificationMode::All | VerificationMode::Lossy => Plan::CheckFirst,
        }
    }

    pub fn is_poisoned(&self, name: NameHash, now: Time) -> bool {
        !self.poisoned.is_empty() && self.poisoned.get(&name).is_some_and(|&until| now < until)
    }

    pub fn standing(&self, slot: SlotId) -> Standing {
        self.standings.get(slot.0 as usize).copied().unwrap_or_default()
    }

    /// Call for each entry that is stored, as its slot has had others.
    pub fn set_standing(&mut self, slot: SlotId, standing: Standing) {
        let index = slot.0 as usize;
        self.standings.resize(self.standings.len().max(index + 1), Standing::default());
        self.standings[index] = standing;
        if standing == Standing::NEW && self.settings.idle {
            self.recent.push_back(slot);
            if self.recent.len() > MAX_RECENT {
                self.recent.pop_front();
            }
        }
    }

    /// A request has found a withheld entry. True if that is to start a check.
    ///
    /// Restraint costs a face nothing but the checks: the forwarder answers it as it answers any
    /// first hit, so an honest download that looks like the attack is not slowed.
    pub fn on_hit(&mut self, slot: SlotId, face: FaceId, is_exhausted: bool) -> bool {
        let standing = self.standing(slot);
        let is_first = standing == Standing::NEW;
        if is_first {
            self.set_standing(slot, Standing::Unchecked { has_had_hit: true });
            self.watch.on_first_hit(face, is_exhausted);
        }
        let is_restrained = self.restrains(face, is_exhausted);
        self.restrained += u64::from(is_restrained && is_first);
        !is_restrained && matches!(standing, Standing::Unchecked { .. } | Standing::Checking { is_urgent: false })
    }

    pub fn restrains(&self, face: FaceId, is_exhausted: bool) -> bool {
        is_exhausted && self.may_restrain && self.watch.accused.contains(&face)
    }

    /// The latest entry that nobody has asked for again. `is_in_use` tells whether a slot still has one.
    pub fn next_idle(&mut self, is_in_use: impl Fn(SlotId) -> bool) -> Option<SlotId> {
        while let Some(slot) = self.recent.pop_back() {
            if self.standing(slot) == Standing::NEW && is_in_use(slot) {
                return Some(slot);
            }
        }
        None
    }

    pub fn has_failures(&self) -> bool {
        !self.failed.is_empty()
    }

    pub fn known_fault(&mut self, packet: &Digest) -> Option<Fault> {
        self.failed.to_back(packet).copied()
    }

    /// Gives the time until which the name is suspect.
    pub fn on_failure(&mut self, name: NameHash, packet: Digest, fault: Fault, now: Time) -> Time {
        let until = now.after(self.settings.suspect_for.0);
        bounded::insert(&mut self.failed, MAX_FAILURES, packet, fault);
        bounded::insert(&mut self.poisoned, MAX_FAILURES, name, until);
        until
    }

    /// For when the rules have changed.
    pub fn forget_failures(&mut self) {
        self.failed.clear();
        self.poisoned.clear();
    }
}
