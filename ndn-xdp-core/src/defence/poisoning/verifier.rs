//! When Data under a trust rule is checked, and what follows from the result. It decides, and does not check: the agent
//! does that on a thread, and the simulator by letting time pass.

use crate::store::Listener;
use std::{collections::VecDeque, time::SystemTime};

use hashlink::LinkedHashMap;
use ndn_xdp_common::{
    cs::forgery::Sender,
    hash::{NameHash, scramble},
    time::Time,
};
use rustc_hash::{FxHashMap, FxHashSet};

use super::{Digest, Fault, attack_detector::AttackDetector, check_queue::Load};
use crate::{
    bounded,
    defence::FaceId,
    policy::{VerificationMode, VerificationSection},
    store::{SlotId, Storage, Store},
};

/// The size of each table of failures.
const MAX_FAILURES: usize = 1 << 16;
/// Entries that are stored faster than idle checks can follow wait for their first hit.
const MAX_RECENT: usize = 1 << 16;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum VerifyState {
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

impl VerifyState {
    pub const NEW: Self = Self::Unchecked { has_had_hit: false };

    /// Such an entry is not served.
    pub fn is_unverified(self) -> bool {
        matches!(self, Self::Unchecked { .. } | Self::Checking { .. })
    }
}

/// What is to be done with Data that is not stored yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intake {
    /// Store it as [`VerifyState::NEW`].
    StoreUnverified,
    /// It is stored only if it passes. Queue its check if `is_due`, and that of the `rival` if there is one.
    CheckFirst {
        is_due: bool,
        rival: Option<SlotId>,
    },
    Refuse,
    /// This very packet has failed before.
    KnownForgery(Fault),
}

/// The packet that a check was of.
pub struct Checked {
    pub name: NameHash,
    pub digest: Digest,
    /// Where this very packet is stored, if it is.
    pub slot: Option<SlotId>,
    /// Whether it was checked before being stored.
    pub is_held: bool,
}

pub enum Conclusion {
    Nothing,
    /// Store the held packet in this state.
    Insert(VerifyState),
    /// It is no longer in the store.
    Failed(Failure),
}

pub struct Failure {
    pub fault: Fault,
    pub is_repeat: bool,
    /// Until when Data of its name is checked before it is stored.
    pub suspect_until: Time,
}

pub struct Verifier {
    pub settings: VerificationSection,
    /// False while the policy only observes.
    pub is_enforcing: bool,
    /// By slot. This is the only record of an entry's state; the storage is told of each change.
    states: Vec<VerifyState>,
    /// Who sent each entry, where that is known.
    upstreams: FxHashMap<SlotId, Sender>,
    /// Unverified entries, the latest last.
    recent: VecDeque<SlotId>,
    /// Packets that are being checked before they are stored.
    held: FxHashSet<Digest>,
    next_expiry: Option<SystemTime>,
    failed: LinkedHashMap<Digest, Fault>,
    poisoned: LinkedHashMap<NameHash, Time>,
    pub attack_detector: AttackDetector,
    /// First hits that started no check, because their face is accused.
    pub throttled: u64,
    /// Checks that were not started, for want of room or of budget.
    pub shed: u64,
}

impl Verifier {
    pub fn new(settings: VerificationSection, is_enforcing: bool) -> Self {
        Self {
            settings,
            is_enforcing,
            states: Vec::new(),
            upstreams: FxHashMap::default(),
            recent: VecDeque::new(),
            held: FxHashSet::default(),
            next_expiry: None,
            failed: LinkedHashMap::new(),
            poisoned: LinkedHashMap::new(),
            attack_detector: AttackDetector::default(),
            throttled: 0,
            shed: 0,
        }
    }

    /// Data is on its way to `face`, and this very packet is not stored.
    pub fn on_data<S: Storage>(
        &mut self,
        store: &mut Store<S>,
        (name, digest): (NameHash, impl Fn() -> Digest),
        face: FaceId,
        load: Load,
        now: Time,
    ) -> Intake {
        // Any other fault gets a new check, as its certificate may have turned up.
        if !self.failed.is_empty()
            && let Some(fault) = self.known_fault(&digest()).filter(|fault| fault.proves_forgery())
        {
            return Intake::KnownForgery(fault);
        }
        // Only a valid packet may displace another of its name.
        let rival = store.slot(name);
        if rival.is_none() && !self.is_poisoned(name, now) {
            let draw = scramble(name.0 ^ now.0) as f64 / u64::MAX as f64;
            match self.settings.mode {
                VerificationMode::OnHit | VerificationMode::Off => return Intake::StoreUnverified,
                VerificationMode::Lossy if draw >= self.settings.lossy_probability.0 => return Intake::Refuse,
                VerificationMode::All | VerificationMode::Lossy => {}
            }
        }
        // One of the two is likely to be forged, and the forwarder may have either.
        let rival = rival.filter(|&rival| self.on_hit(store, rival, face, load));
        let is_shed = !load.has_room || self.throttles(face, load);
        self.shed += u64::from(is_shed);
        Intake::CheckFirst { is_due: !is_shed && self.held.insert(digest()), rival }
    }

    /// Call for each entry that is stored.
    pub fn on_stored<S: Storage>(
        &mut self,
        store: &mut Store<S>,
        slot: SlotId,
        state: VerifyState,
        upstream: Option<Sender>,
    ) {
        self.forget_removed(store);
        self.set_state(store, slot, state);
        self.upstreams.extend(upstream.map(|upstream| (slot, upstream)));
    }

    /// `face` has asked for a stored entry. True if its check is to be queued.
    ///
    /// Being throttled costs a face nothing but the checks: the forwarder answers it as it answers any first hit, so an
    /// honest download that looks like the attack is not slowed.
    pub fn on_hit<S: Storage>(&mut self, store: &mut Store<S>, slot: SlotId, face: FaceId, load: Load) -> bool {
        let state = self.state(slot);
        let is_first = state == VerifyState::NEW;
        if is_first {
            self.set_state(store, slot, VerifyState::Unchecked { has_had_hit: true });
            self.attack_detector.on_first_hit(face, load.is_exhausted);
        }
        let is_throttled = self.throttles(face, load);
        self.throttled += u64::from(is_throttled && is_first);
        let is_waiting = matches!(state, VerifyState::Unchecked { .. } | VerifyState::Checking { is_urgent: false });
        is_waiting && !is_throttled && self.begin_urgent_check(store, slot, load)
    }

    /// True if there is room to queue it.
    pub fn begin_urgent_check<S: Storage>(&mut self, store: &mut Store<S>, slot: SlotId, load: Load) -> bool {
        if load.has_room {
            self.set_state(store, slot, VerifyState::Checking { is_urgent: true });
        } else {
            self.shed += 1;
        }
        load.has_room
    }

    /// The latest entry that nobody has asked for again. The caller queues its check.
    pub fn begin_idle_check<S: Storage>(&mut self, store: &mut Store<S>) -> Option<SlotId> {
        self.forget_removed(store);
        while let Some(slot) = self.recent.pop_back() {
            if self.state(slot) == VerifyState::NEW {
                self.set_state(store, slot, VerifyState::Checking { is_urgent: false });
                return Some(slot);
            }
        }
        None
    }

    pub fn on_checked<S: Storage>(
        &mut self,
        store: &mut Store<S>,
        packet: &Checked,
        result: Result<VerifyState, Fault>,
        now: Time,
    ) -> Conclusion {
        if packet.is_held {
            self.held.remove(&packet.digest);
        }
        match (result, packet.slot) {
            // A hit may have started a second check while an idle one waited.
            (Err(_), None) if !packet.is_held && self.known_fault(&packet.digest).is_some() => Conclusion::Nothing,
            (Err(fault), _) => Conclusion::Failed(self.on_failure(store, packet, fault, now)),
            (Ok(state), Some(slot)) => {
                self.set_state(store, slot, state);
                Conclusion::Nothing
            }
            (Ok(state), None) if packet.is_held && !state.is_unverified() => Conclusion::Insert(state),
            (Ok(_), None) => Conclusion::Nothing,
        }
    }

    pub fn on_failure<S: Storage>(
        &mut self,
        store: &mut Store<S>,
        packet: &Checked,
        fault: Fault,
        now: Time,
    ) -> Failure {
        if packet.slot.is_some() {
            store.erase(packet.name);
        }
        let is_repeat = self.known_fault(&packet.digest).is_some();
        let suspect_until = now.after(self.settings.suspect_for.0);
        bounded::insert(&mut self.failed, MAX_FAILURES, packet.digest, fault);
        bounded::insert(&mut self.poisoned, MAX_FAILURES, packet.name, suspect_until);
        Failure { fault, is_repeat, suspect_until }
    }

    /// Makes each entry unverified again whose chain has a certificate that expired before `date`.
    pub fn expire_certificates<S: Storage>(&mut self, store: &mut Store<S>, date: SystemTime) {
        if self.next_expiry.take_if(|expiry| *expiry < date).is_none() {
            return;
        }
        for (_, slot) in store.iter().collect::<Vec<(NameHash, SlotId)>>() {
            if let verified @ VerifyState::Verified(Some(until)) = self.state(slot) {
                self.set_state(store, slot, if until < date { VerifyState::NEW } else { verified });
            }
        }
    }

    pub fn state(&self, slot: SlotId) -> VerifyState {
        self.states.get(slot.0 as usize).copied().unwrap_or_default()
    }

    pub fn set_state<S: Storage>(&mut self, store: &mut Store<S>, slot: SlotId, state: VerifyState) {
        let index = slot.0 as usize;
        self.states.resize(self.states.len().max(index + 1), VerifyState::default());
        self.states[index] = state;
        store.storage.set_unverified(slot, state.is_unverified());
        if state == VerifyState::NEW && self.settings.idle {
            self.recent.push_back(slot);
            if self.recent.len() > MAX_RECENT {
                self.recent.pop_front();
            }
        }
        if let VerifyState::Verified(Some(until)) = state {
            self.next_expiry = Some(self.next_expiry.map_or(until, |next| next.min(until)));
        }
    }

    pub fn upstream(&self, slot: SlotId) -> Option<Sender> {
        self.upstreams.get(&slot).copied()
    }

    pub fn is_poisoned(&self, name: NameHash, now: Time) -> bool {
        !self.poisoned.is_empty() && self.poisoned.get(&name).is_some_and(|&until| now < until)
    }

    /// For when the queued checks have been given up.
    pub fn forget_held(&mut self) {
        self.held.clear();
    }

    /// For when the rules have changed.
    pub fn forget_failures(&mut self) {
        self.failed.clear();
        self.poisoned.clear();
    }

    /// Must come between an entry's insertion and its first state, as its slot may have had another entry.
    pub fn forget_removed<S: Storage>(&mut self, store: &mut Store<S>) {
        for slot in store.take_removed(Listener::Verifier) {
            self.upstreams.remove(&slot);
            if let Some(state) = self.states.get_mut(slot.0 as usize) {
                *state = VerifyState::default();
            }
        }
    }

    fn throttles(&self, face: FaceId, load: Load) -> bool {
        load.is_exhausted && self.is_enforcing && self.attack_detector.accused.contains(&face)
    }

    fn known_fault(&mut self, packet: &Digest) -> Option<Fault> {
        self.failed.to_back(packet).copied()
    }
}
