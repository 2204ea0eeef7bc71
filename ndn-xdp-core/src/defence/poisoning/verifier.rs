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

use super::{Diagnosis, Digest, Fault, attack_detector::AttackDetector, check_queue::Load};
use crate::{
    bounded,
    defence::FaceId,
    policy::{Attacker, VerificationMode, VerificationSection},
    store::{SlotId, Storage, Store},
};

/// The size of each table of failures.
const MAX_FAILURES: usize = 1 << 16;
/// Entries that are stored faster than idle checks can follow wait for their first hit.
const MAX_RECENT: usize = 1 << 16;
const MAX_BLOCKED: usize = 1024;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum VerifyState {
    /// Served, though nothing shows it to be genuine.
    #[default]
    Unverifiable,
    /// Served, and undamaged. Anyone could have made its digest.
    DigestOnly,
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
    KnownForgery(Failed),
}

/// The packet that a check was of.
pub struct Checked {
    pub name: NameHash,
    pub digest: Digest,
    /// Where this very packet is stored, if it is.
    pub slot: Option<SlotId>,
    /// Whether it was not in the store when its check began.
    pub is_held: bool,
}

pub enum Conclusion {
    Nothing,
    /// Store the held packet in this state.
    Insert(VerifyState),
    /// It is no longer in the store.
    Failed(Failure),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Failed {
    pub fault: Fault,
    pub diagnosis: Diagnosis,
}

pub struct Failure {
    pub fault: Fault,
    pub diagnosis: Diagnosis,
    pub is_repeat: bool,
    /// Until when it has its effects.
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
    failed: LinkedHashMap<Digest, Failed>,
    /// Names whose Data is checked before it is stored, until one passes or that time comes.
    poisoned: LinkedHashMap<NameHash, Time>,
    pub attack_detector: AttackDetector,
    /// Until when each accused face is blocked, if the policy says so.
    pub blocked: LinkedHashMap<FaceId, Time>,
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
            blocked: LinkedHashMap::new(),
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
        let failed = if self.failed.is_empty() { None } else { self.known_failure(&digest()) };
        // Any other failure gets a new check, as its certificate may have turned up.
        if let Some(failed) = failed.filter(|failed| failed.diagnosis.is_final()) {
            return Intake::KnownForgery(failed);
        }
        // Only a valid packet may displace another of its name.
        let rival = store.slot(name);
        if rival.is_none() && failed.is_none() && !self.is_poisoned(name, now) {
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

    /// The forwarder has sent `face` a packet again that we never checked. True if its check may be queued.
    ///
    /// Any download that our store has no room for does this, so it counts towards an attack only once the budget is exhausted.
    pub fn on_hit_at_forwarder(&mut self, face: FaceId, load: Load) -> bool {
        if load.is_exhausted {
            self.attack_detector.on_first_hit(face, true);
        }
        let is_throttled = self.throttles(face, load);
        self.throttled += u64::from(is_throttled);
        self.shed += u64::from(!is_throttled && !load.has_room);
        load.has_room && !is_throttled
    }

    /// `hits` are those of the period, first hits included.
    pub fn end_period(&mut self, hits: u64, now: Time) {
        self.attack_detector.end_period(hits, self.settings.theta.0);
        let blocks = self.is_enforcing && self.settings.attacker == Attacker::Block;
        self.blocked.retain(|_, until| blocks && now < *until);
        for &face in self.attack_detector.accused.iter().filter(|_| blocks) {
            bounded::insert(&mut self.blocked, MAX_BLOCKED, face, now.after(self.settings.suspect_for.0));
        }
    }

    pub fn has_entries_for_idle_checks(&self) -> bool {
        !self.recent.is_empty()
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
        result: Result<VerifyState, Failed>,
        now: Time,
    ) -> Conclusion {
        if packet.is_held {
            self.held.remove(&packet.digest);
        }
        if result.is_ok_and(|state| !state.is_unverified()) {
            self.failed.remove(&packet.digest);
            self.poisoned.remove(&packet.name);
        }
        match (result, packet.slot) {
            // A hit may have started a second check while an idle one waited.
            (Err(_), None) if !packet.is_held && self.known_failure(&packet.digest).is_some() => Conclusion::Nothing,
            (Err(failed), _) => Conclusion::Failed(self.on_failure(store, packet, failed, now)),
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
        failed: Failed,
        now: Time,
    ) -> Failure {
        if packet.slot.is_some() {
            store.erase(packet.name);
        }
        let is_repeat = self.known_failure(&packet.digest).is_some();
        let suspect_until = now.after(self.settings.suspect_for.0);
        bounded::insert(&mut self.failed, MAX_FAILURES, packet.digest, failed);
        if failed.diagnosis != Diagnosis::TrustMismatch {
            bounded::insert(&mut self.poisoned, MAX_FAILURES, packet.name, suspect_until);
        }
        Failure { fault: failed.fault, diagnosis: failed.diagnosis, is_repeat, suspect_until }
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

    /// For when the rules have changed. A proof of forgery outlives them. If it rested on certificates that may have been
    /// wrong, the packet is still not stored until it has been checked again.
    pub fn reconsider_failures(&mut self, do_proofs_stand: bool) {
        self.failed.retain(|_, failed| failed.diagnosis == Diagnosis::Forged);
        if !do_proofs_stand {
            self.failed.values_mut().for_each(|failed| failed.diagnosis = Diagnosis::Suspect);
        }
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

    fn known_failure(&mut self, packet: &Digest) -> Option<Failed> {
        self.failed.to_back(packet).copied()
    }
}
