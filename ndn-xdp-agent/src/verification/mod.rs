//! Checking signatures for the fill pipeline. The shared [`Verifier`] decides when; this runs the checks on a thread,
//! waits for certificates, and in `results` turns a failure into decisions.

pub mod checker;
pub mod failure;
pub mod job;
mod poison_list;
mod results;
mod sent;
mod waiting;

use std::{collections::BTreeSet, ops::Range, sync::Arc, time::SystemTime};

use ndn_xdp_common::{
    Reason,
    cs::forgery::Sender,
    hash::{NameHash, Secret},
    time::Time,
    wire::data::Data,
};
use ndn_xdp_core::{
    defence::{
        FaceId,
        poisoning::{
            Diagnosis, Fault,
            certificate::Certificate,
            chain::{Finding, Link},
            check_queue::Occasion,
            keyring::Rejection,
            precedents::Precedents,
            sha256,
            signature::Signature,
            trust,
            trust::Trust,
            verifier::{Intake, Verifier, VerifyState},
        },
    },
    name,
    name::Name,
    policy::{Policy, Unverifiable, VerificationMode, VerificationSection},
    store::{SlotId, Store},
};
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use self::{
    checker::{Checker, SharedKeyring},
    failure::Failures,
    job::{Job, name_in},
    poison_list::{Effect, PoisonList},
    sent::{Progress, Sent},
    waiting::Waiting,
};
use crate::{decision::Decision, kernel::KernelStorage, pending_fill::PendingFill};

type KernelStore = Store<KernelStorage>;

/// Scripts rely on these keys.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Checks {
    pub on_hit: u64,
    pub idle: u64,
    pub before_store: u64,
    /// Of Data under no rule.
    pub digests: u64,
    pub unverifiable: u64,
    /// Not started, for want of room or of budget.
    pub shed: u64,
    pub restrained: u64,
}

pub enum BeforeInsert {
    Insert(VerifyState),
    Refuse,
    /// It is being checked first, or has failed.
    NotNow,
}

/// All that can fail in a change of settings.
pub struct Change {
    trust: Arc<Trust>,
    checker: Option<Checker>,
}

/// How the entries of the store are to be judged after a change.
#[derive(Clone, Copy)]
#[must_use]
pub struct Review {
    pub do_checks_stand: bool,
}

pub struct Verification {
    pub verifier: Verifier,
    pub trust: Arc<Trust>,
    /// None while there is no rule to check by.
    pub checker: Option<Checker>,
    /// Notified when the checker has a result.
    pub finished: Arc<Notify>,
    pub waiting: Waiting,
    pub checks: Checks,
    pub failures: Failures,
    pub decisions: Vec<Decision>,
    pub poison_list: PoisonList,
    /// It outlives each checker, so that a reload loses no certificate.
    keyring: SharedKeyring,
    precedents: Precedents,
    sent: Sent,
    /// As of the last tick.
    date: SystemTime,
    secret: Secret,
    hits_so_far: u64,
}

impl Verification {
    pub fn new(secret: Secret) -> Self {
        Self {
            verifier: Verifier::new(VerificationSection::default(), true),
            trust: Arc::default(),
            checker: None,
            finished: Arc::default(),
            waiting: Waiting::default(),
            checks: Checks::default(),
            failures: Failures::default(),
            decisions: Vec::new(),
            poison_list: PoisonList::default(),
            keyring: SharedKeyring::default(),
            precedents: Precedents::new(secret),
            sent: Sent::default(),
            date: SystemTime::UNIX_EPOCH,
            secret,
            hits_so_far: 0,
        }
    }

    /// Gives nothing if the policy changes nothing here.
    pub fn prepare(&self, policy: &Policy, trust: Trust) -> std::io::Result<Option<Change>> {
        let settings = &policy.verification;
        let trust = Arc::new(trust);
        if *settings == self.verifier.settings
            && trust == self.trust
            && policy.observe_only != self.verifier.is_enforcing
        {
            return Ok(None);
        }
        let has_work = settings.mode != VerificationMode::Off && !trust.rules().is_empty();
        let start = || Checker::start(self.keyring.clone(), settings.cpu_percent.0, self.finished.clone());
        Ok(Some(Change { checker: has_work.then(start).transpose()?, trust }))
    }

    /// Takes the policy that the change was prepared from. Until its [`Self::review`], an entry is served as it was.
    pub fn apply(&mut self, change: Change, policy: &Policy) -> Review {
        let is_same_trust = change.trust == self.trust;
        let was_checking = self.checker.is_some();
        let do_proofs_stand = self.trust.all_anchors().eq(change.trust.all_anchors())
            && self.trust.certificates == change.trust.certificates;
        self.verifier.settings = policy.verification.clone();
        self.verifier.is_enforcing = !policy.observe_only;
        self.verifier.blocked.clear();
        self.trust = change.trust;
        self.checker = change.checker;
        self.waiting = Waiting::default();
        self.verifier.forget_held();
        self.sent.forget_checks(is_same_trust);
        if !is_same_trust {
            self.keyring.lock().set_trust(self.trust.clone());
            self.precedents.clear();
            self.verifier.reconsider_failures(do_proofs_stand);
            self.failures.forget_all_but_forgeries();
        }
        let is_acting = self.verifier.is_enforcing && self.verifier.settings.mode != VerificationMode::Off;
        self.decisions.extend(self.poison_list.retain(|effect, diagnosis| {
            let is_still_forged = diagnosis == Diagnosis::Forged && (do_proofs_stand || effect == Effect::Tag);
            is_acting && (is_same_trust || is_still_forged)
        }));
        Review { do_checks_stand: is_same_trust && was_checking }
    }

    /// Gives the entries in these slots the state that they have under the present rules.
    pub fn review(&mut self, store: &mut KernelStore, slots: Range<u32>, Review { do_checks_stand }: Review) {
        self.verifier.forget_removed(store);
        for (name, slot) in store.entries_in(slots).collect::<Vec<(NameHash, SlotId)>>() {
            let Ok(data) = Data::parse(store.storage.packet(slot).wire) else { continue };
            self.learn_certificate(&data);
            let state = match self.verifier.state(slot) {
                _ if !self.has_rule_for(data.name()) => self.judge_without_rule(&data).ok().flatten(),
                passed @ (VerifyState::Verified(_) | VerifyState::DigestOnly) if do_checks_stand => Some(passed),
                _ => Some(VerifyState::NEW),
            };
            match state {
                Some(state) => self.verifier.set_state(store, slot, state),
                None => store.erase(name),
            }
        }
    }

    pub fn has_rule_for(&self, name: &[u8]) -> bool {
        self.checker.is_some() && self.trust.rule_for(name).is_some()
    }

    /// For Data whose exact bytes are not stored. Another packet of that name may be.
    pub fn before_insert(
        &mut self,
        store: &mut KernelStore,
        data: &Data<'_>,
        pending_fill: PendingFill,
        upstream: Option<Sender>,
        now: Time,
    ) -> BeforeInsert {
        let face = FaceId::of(pending_fill.face, &self.secret);
        let job = || Job {
            asker: Some(face),
            pending_fill: Some(pending_fill),
            ..Job::new(data.wire, pending_fill.name, upstream, Occasion::BeforeStore)
        };
        match self.checker.as_ref().filter(|_| self.has_rule_for(data.name())) {
            None => match self.check_digest(data) {
                Ok(state) => return state.map_or(BeforeInsert::Refuse, BeforeInsert::Insert),
                Err(fault) => {
                    let rejection = Rejection::proved_at(Link::signed(data.name(), &Signature::of(data)), fault);
                    self.conclude(store, &job(), Err(rejection), now);
                }
            },
            Some(checker) => {
                // The verifier counts this as a hit on the entry that it would displace.
                if let Some(rival) =
                    store.slot(pending_fill.name).filter(|&slot| self.verifier.state(slot) == VerifyState::NEW)
                {
                    store.storage.count_use(rival, now);
                }
                let digest = || sha256(data.wire);
                match self.verifier.on_data(store, (pending_fill.name, digest), face, checker.load(), now) {
                    Intake::StoreUnverified => return BeforeInsert::Insert(VerifyState::NEW),
                    Intake::Refuse => return BeforeInsert::Refuse,
                    Intake::KnownForgery(failed) => self.on_known_forgery(store, &job(), failed, now),
                    Intake::CheckFirst { is_due, rival } => {
                        if let Some(rival) = rival {
                            self.check_stored(store, rival, Occasion::Hit, Some(face));
                        }
                        if is_due {
                            checker.submit(job());
                        }
                    }
                }
            }
        }
        BeforeInsert::NotNow
    }

    /// NFD stores some packets that we do not read, such as those with a length that is not in its shortest form.
    /// Under a rule, that must not be a forger's way in.
    pub fn on_unreadable(
        &mut self,
        store: &mut KernelStore,
        wire: &[u8],
        name: NameHash,
        upstream: Option<Sender>,
        now: Time,
    ) {
        if let Some(components) = name_in(wire) {
            let rejection = Rejection::at(Link::named(components, Finding::Unproven), Fault::Malformed);
            self.conclude(store, &Job::new(wire, name, upstream, Occasion::BeforeStore), Err(rejection), now);
        }
    }

    /// The forwarder has sent `face` a packet that we did not have, and have not begun to check. We may have stored it since.
    ///
    /// If it has sent it before, this may be a hit in its own store, and the packet is checked now. Otherwise a forgery that
    /// our store refuses or soon evicts could be served from there for ever.
    pub fn on_sent_unchecked(
        &mut self,
        store: &mut KernelStore,
        data: &Data<'_>,
        (name, face): (NameHash, FaceId),
        upstream: Option<Sender>,
    ) {
        let Some(checker) = self.checker.as_ref().filter(|_| self.has_rule_for(data.name())) else { return };
        let slot = store.slot(name).filter(|&slot| store.storage.packet(slot).wire == data.wire);
        let settings = &self.verifier.settings;
        // Entries of our own have the spare budget first.
        let has_spare_budget = || {
            settings.idle
                && !self.verifier.has_entries_for_idle_checks()
                && checker.has_room(Occasion::Idle)
                && !self.waiting.is_full()
        };
        let occasion = match (self.sent.note(data.wire), settings.mode) {
            (Some(Progress::Passed | Progress::Checking { is_urgent: true }), _) => return,
            (Some(_), _) => Occasion::Hit,
            (None, VerificationMode::All) => Occasion::BeforeStore,
            (None, VerificationMode::OnHit) if slot.is_none() && has_spare_budget() => Occasion::Idle,
            (None, _) => return,
        };
        let is_urgent = occasion != Occasion::Idle;
        let load = checker.load();
        if is_urgent && !self.verifier.on_hit_at_forwarder(face, load) {
            return;
        }
        self.sent.set(data.wire, Progress::Checking { is_urgent });
        if let Some(slot) = slot.filter(|&slot| self.verifier.state(slot).is_unverified()) {
            self.verifier.begin_urgent_check(store, slot, load);
        }
        checker.submit(Job { asker: Some(face), ..Job::new(data.wire, name, upstream, occasion) });
    }

    /// Whether a packet that has passed is only the verified entry of its name, with the signature written another way.
    pub fn is_twin_of_entry(&self, store: &KernelStore, data: &Data<'_>, slot: SlotId) -> bool {
        let stored = Data::parse(store.storage.packet(slot).wire);
        matches!(self.verifier.state(slot), VerifyState::Verified(_))
            && stored.is_ok_and(|stored| Signature::of(data).is_twin_of(&Signature::of(&stored)))
    }

    /// The chain of a packet under a rule, by the certificates that are known now.
    pub fn chain_of(&self, data: &Data<'_>, date: SystemTime) -> Option<Arc<Link>> {
        let result = self.has_rule_for(data.name()).then(|| self.keyring.lock().check(data, date))?;
        Some(result.map_or_else(|rejection| rejection.chain, |acceptance| acceptance.chain))
    }

    /// Call when `face` has asked for a stored entry that we did not serve, or is sent it by the forwarder.
    pub fn on_hit(&mut self, store: &mut KernelStore, slot: SlotId, face: FaceId, now: Time) {
        let state = self.verifier.state(slot);
        let Some(checker) = self.checker.as_ref().filter(|_| state.is_unverified()) else { return };
        if state == VerifyState::NEW {
            store.storage.count_use(slot, now);
        }
        if self.verifier.on_hit(store, slot, face, checker.load()) {
            self.check_stored(store, slot, Occasion::Hit, Some(face));
        }
    }

    /// Has an unverified entry checked without waiting for a hit.
    pub fn check_early(&mut self, store: &mut KernelStore, slot: SlotId) {
        if let Some(checker) = &self.checker
            && matches!(self.verifier.state(slot), VerifyState::Unchecked { .. })
            && self.verifier.begin_urgent_check(store, slot, checker.load())
        {
            self.check_stored(store, slot, Occasion::BeforeStore, None);
        }
    }

    pub fn start_idle_checks(&mut self, store: &mut KernelStore) {
        while self.checker.as_ref().is_some_and(|checker| checker.has_room(Occasion::Idle))
            && !self.waiting.is_full()
            && let Some(slot) = self.verifier.begin_idle_check(store)
        {
            self.check_stored(store, slot, Occasion::Idle, None);
        }
    }

    /// Takes note of Data that is a certificate, which may complete a chain.
    pub fn learn_certificate(&mut self, data: &Data<'_>) {
        let Some(checker) = &self.checker else { return };
        let Some(certificate) = Certificate::recognise(data) else { return };
        let woken = self.waiting.wake(&certificate.subject);
        checker.learn(certificate);
        // These were admitted to the queue once, and there are no more of them than may wait.
        for job in woken {
            checker.submit(job);
        }
    }

    pub fn on_certificate_fetched(&mut self, locator: &Name, found: Option<&[u8]>) {
        let data = found.and_then(|wire| Data::parse(wire).ok());
        let full_name = data.map(|data| name::with_digest(data.name(), &sha256(data.wire)));
        self.waiting.on_fetched(locator, full_name);
        if let Some(data) = data {
            self.learn_certificate(&data);
        }
    }

    /// `count` gives the programs' counters. True if other faces are now blocked.
    pub fn end_period(&mut self, count: impl Fn(Reason) -> u64, now: Time) -> bool {
        let blocked_before = self.blocked_faces();
        let hits = count(Reason::ServedByXdp) + count(Reason::ServedByTc) + count(Reason::Unverified);
        let in_period = hits.saturating_sub(std::mem::replace(&mut self.hits_so_far, hits));
        self.verifier.end_period(in_period, now);
        self.blocked_faces() != blocked_before
    }

    pub fn blocked_faces(&self) -> BTreeSet<FaceId> {
        self.verifier.blocked.keys().copied().collect()
    }

    /// Gives nothing if the Data is not to be stored.
    fn judge_without_rule(&self, data: &Data<'_>) -> Result<Option<VerifyState>, Fault> {
        let settings = &self.verifier.settings;
        Ok(match settings.mode {
            VerificationMode::Off => Some(VerifyState::Unverifiable),
            _ if trust::check_digest(data)? => Some(VerifyState::DigestOnly),
            _ => (settings.unverifiable == Unverifiable::Serve).then_some(VerifyState::Unverifiable),
        })
    }

    /// The same, and it is counted.
    fn check_digest(&mut self, data: &Data<'_>) -> Result<Option<VerifyState>, Fault> {
        let result = self.judge_without_rule(data);
        match result {
            Ok(Some(VerifyState::DigestOnly)) | Err(_) => self.checks.digests += 1,
            Ok(_) => self.checks.unverifiable += 1,
        }
        result
    }

    fn check_stored(&self, store: &KernelStore, slot: SlotId, occasion: Occasion, asker: Option<FaceId>) {
        if let Some((checker, name)) = self.checker.as_ref().zip(store.name_in(slot)) {
            let job = Job::new(store.storage.packet(slot).wire, name, self.verifier.upstream(slot), occasion);
            checker.submit(Job { asker, is_of_entry: true, ..job });
        }
    }
}
