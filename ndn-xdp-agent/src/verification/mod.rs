//! Checking signatures for the fill pipeline. The shared [`Verifier`] decides when; this runs the checks on a thread,
//! waits for certificates, and turns a failure into decisions.

pub mod checker;
pub mod failure;
pub mod job;
mod waiting;

use std::{sync::Arc, time::SystemTime};

use ndn_xdp_common::{
    cs::forgery::{Sender, fingerprint},
    hash::{NameHash, Secret},
    time::Time,
    wire::data::Data,
};
use ndn_xdp_core::{
    defence::{
        FaceId,
        poisoning::{
            Fault,
            certificate::Certificate,
            check_queue::Occasion,
            keyring::CheckResult,
            trust,
            trust::Trust,
            verifier::{Checked, Conclusion, Failure, Intake, Verifier, VerifyState},
        },
    },
    name,
    name::Name,
    policy::{Forged, Policy, Unverifiable, VerificationMode, VerificationSection},
    store::{SlotId, Store},
};
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};
use tokio::sync::Notify;

use self::{
    checker::Checker,
    failure::Failures,
    job::{Job, name_in},
    waiting::{MAX_ROUNDS, Waiting},
};
use crate::{
    decision::Decision,
    fill::Candidate,
    kernel::{KernelCache, KernelStorage},
};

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
            secret,
            hits_so_far: 0,
        }
    }

    /// Gives nothing if the policy changes nothing here.
    pub fn prepare(&self, policy: &Policy, trust: Trust) -> std::io::Result<Option<Change>> {
        let (settings, trust) = (&policy.verification, Arc::new(trust));
        if *settings == self.verifier.settings
            && trust == self.trust
            && policy.observe_only != self.verifier.is_enforcing
        {
            return Ok(None);
        }
        let has_work = settings.mode != VerificationMode::Off && !trust.rules().is_empty();
        let start = || Checker::start(trust.clone(), settings.cpu_percent.0, self.finished.clone());
        Ok(Some(Change { checker: has_work.then(start).transpose()?, trust }))
    }

    /// Call once the cache has the policy that the change was prepared from.
    pub fn apply(&mut self, change: Change, cache: &mut KernelCache) {
        let is_same_trust = change.trust == self.trust;
        self.verifier.settings = cache.policy.verification.clone();
        self.verifier.is_enforcing = !cache.policy.observe_only;
        self.trust = change.trust;
        self.checker = change.checker;
        self.waiting = Waiting::default();
        self.verifier.forget_held();
        if !is_same_trust {
            self.verifier.forget_failures();
        }
        if !is_same_trust || self.checker.is_none() || cache.policy.observe_only {
            self.decisions.push(Decision::ClearPoison);
        }
        self.judge_store(&mut cache.store, is_same_trust);
    }

    /// Gives each entry the state that it has under the present rules.
    pub fn judge_store(&mut self, store: &mut KernelStore, is_same_trust: bool) {
        self.verifier.forget_removed(store);
        for (name, slot) in store.iter().collect::<Vec<(NameHash, SlotId)>>() {
            let Ok(data) = Data::parse(store.storage.packet(slot).wire) else { continue };
            let state = match self.verifier.state(slot) {
                _ if !self.has_rule_for(data.name()) => self.judge_without_rule(&data).ok().flatten(),
                verified @ VerifyState::Verified(Some(_)) if is_same_trust => Some(verified),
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

    /// For Data whose very packet is not stored yet.
    pub fn before_insert(
        &mut self,
        store: &mut KernelStore,
        data: &Data<'_>,
        candidate: Candidate,
        upstream: Option<Sender>,
        now: Time,
    ) -> BeforeInsert {
        let face = FaceId::of(candidate.face, &self.secret);
        let job = || Job {
            asker: Some(face),
            candidate: Some(candidate),
            ..Job::new(data.wire, candidate.name, upstream, Occasion::BeforeStore)
        };
        let fault = match self.checker.as_ref().filter(|_| self.has_rule_for(data.name())) {
            None => match self.check_digest(data) {
                Ok(state) => return state.map_or(BeforeInsert::Refuse, BeforeInsert::Insert),
                Err(fault) => fault,
            },
            Some(checker) => {
                // The verifier counts this as a hit on the entry that it would displace.
                if let Some(rival) =
                    store.slot(candidate.name).filter(|&slot| self.verifier.state(slot) == VerifyState::NEW)
                {
                    store.storage.count_use(rival, now);
                }
                let digest = || Sha256::digest(data.wire).into();
                match self.verifier.on_data(store, (candidate.name, digest), face, checker.load(), now) {
                    Intake::StoreUnverified => return BeforeInsert::Insert(VerifyState::NEW),
                    Intake::Refuse => return BeforeInsert::Refuse,
                    Intake::KnownForgery(fault) => fault,
                    Intake::CheckFirst { is_due, rival } => {
                        if let Some(rival) = rival {
                            self.check_stored(store, rival, Occasion::Hit, Some(face));
                        }
                        if is_due {
                            checker.submit(job());
                        }
                        return BeforeInsert::NotNow;
                    }
                }
            }
        };
        self.fail_at_once(store, &job(), fault, now);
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
        if name_in(wire).is_some_and(|components| self.has_rule_for(components)) {
            self.fail_at_once(store, &Job::new(wire, name, upstream, Occasion::BeforeStore), Fault::Malformed, now);
        }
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
        let full_name = data.map(|data| name::with_digest(data.name(), &Sha256::digest(data.wire).into()));
        self.waiting.on_fetched(locator, full_name);
        if let Some(data) = data {
            self.learn_certificate(&data);
        }
    }

    /// Acts on the checks that have ended. Gives the packets that were held for theirs, and may now be stored.
    pub fn collect_results(&mut self, store: &mut KernelStore, now: Time) -> Vec<(Job, Candidate, VerifyState)> {
        let mut passed = Vec::new();
        for (job, result) in self.checker.as_ref().map(Checker::take_results).unwrap_or_default() {
            let count = match job.occasion {
                Occasion::Hit => &mut self.checks.on_hit,
                Occasion::Idle => &mut self.checks.idle,
                Occasion::BeforeStore => &mut self.checks.before_store,
            };
            *count += u64::from(job.rounds == 0);
            let result = match result {
                CheckResult::Valid(until) => Ok(VerifyState::Verified(until)),
                CheckResult::Invalid(fault, wanted) if wanted.is_empty() => Err(fault),
                // A certificate that came during the check found nothing to wake.
                CheckResult::Invalid(..)
                    if job.rounds < MAX_ROUNDS / 2
                        && let Some(checker) = &self.checker
                        && checker.has_learned_since(&job) =>
                {
                    checker.submit(Job { rounds: job.rounds + 1, ..job });
                    continue;
                }
                CheckResult::Invalid(..) if self.waiting.is_full() => {
                    self.checks.shed += 1;
                    Ok(VerifyState::Unchecked { has_had_hit: true })
                }
                CheckResult::Invalid(fault, wanted) => {
                    self.waiting.park(job, fault, wanted, now);
                    continue;
                }
            };
            if let Some((state, candidate)) = self.conclude(store, &job, result, now).zip(job.candidate) {
                passed.push((job, candidate, state));
            }
        }
        passed
    }

    /// Gives up on certificates that have not come, and on those that have expired by `date`.
    pub fn tick(&mut self, store: &mut KernelStore, now: Time, date: SystemTime) {
        for (job, fault) in self.waiting.tick(&mut self.decisions, self.verifier.is_enforcing, now) {
            self.conclude(store, &job, fault.map_or(Ok(VerifyState::Unchecked { has_had_hit: true }), Err), now);
        }
        self.verifier.expire_certificates(store, date);
    }

    /// `hits` counts from the agent's start, and includes those on unverified entries.
    pub fn end_period(&mut self, hits: u64) {
        let in_period = hits.saturating_sub(std::mem::replace(&mut self.hits_so_far, hits));
        self.verifier.attack_detector.end_period(in_period, self.verifier.settings.theta.0);
    }

    /// Gives nothing if the Data is not to be stored.
    fn judge_without_rule(&self, data: &Data<'_>) -> Result<Option<VerifyState>, Fault> {
        let settings = &self.verifier.settings;
        Ok(match settings.mode {
            VerificationMode::Off => Some(VerifyState::Unverifiable),
            _ if trust::check_digest(data)? => Some(VerifyState::Verified(None)),
            _ => (settings.unverifiable == Unverifiable::Serve).then_some(VerifyState::Unverifiable),
        })
    }

    /// The same, and it is counted.
    fn check_digest(&mut self, data: &Data<'_>) -> Result<Option<VerifyState>, Fault> {
        let result = self.judge_without_rule(data);
        match result {
            Ok(Some(VerifyState::Verified(_))) | Err(_) => self.checks.digests += 1,
            Ok(_) => self.checks.unverifiable += 1,
        }
        result
    }

    fn check_stored(&self, store: &KernelStore, slot: SlotId, occasion: Occasion, asker: Option<FaceId>) {
        if let Some((checker, name)) = self.checker.as_ref().zip(store.name_in(slot)) {
            let job = Job::new(store.storage.packet(slot).wire, name, self.verifier.upstream(slot), occasion);
            checker.submit(Job { asker, ..job });
        }
    }

    /// Gives the state in which a held packet is to be stored, if it is.
    fn conclude(
        &mut self,
        store: &mut KernelStore,
        job: &Job,
        result: Result<VerifyState, Fault>,
        now: Time,
    ) -> Option<VerifyState> {
        let packet = checked(store, job);
        match self.verifier.on_checked(store, &packet, result, now) {
            Conclusion::Insert(state) => return Some(state),
            Conclusion::Failed(failure) => self.on_verify_failed(job, &failure, now),
            Conclusion::Nothing => {}
        }
        None
    }

    fn fail_at_once(&mut self, store: &mut KernelStore, job: &Job, fault: Fault, now: Time) {
        let packet = checked(store, job);
        let failure = self.verifier.on_failure(store, &packet, fault, now);
        self.on_verify_failed(job, &failure, now);
    }

    fn on_verify_failed(&mut self, job: &Job, failure: &Failure, now: Time) {
        self.failures.record(job, failure, &self.secret, now);
        if !self.verifier.is_enforcing {
            return;
        }
        // Tagging starts first, so that the forwarder does not store it again just after erasing it.
        let until = failure.suspect_until;
        self.decisions.push(Decision::ListPoison { key: job.name.0, until });
        let may_drop = failure.fault.proves_forgery() && self.verifier.settings.forged == Forged::Drop;
        if let Some(sender) = job.upstream.filter(|_| may_drop) {
            self.decisions.push(Decision::ListPoison { key: fingerprint(&self.secret, &sender, &job.wire), until });
        }
        self.decisions.push(Decision::EraseFromForwarder(job.full_name()));
    }
}

/// The entry of the job's name may have been replaced meanwhile.
fn checked(store: &KernelStore, job: &Job) -> Checked {
    let slot = store.slot(job.name).filter(|&slot| store.storage.digest(slot) == job.digest);
    Checked { name: job.name, digest: job.digest, slot, is_held: job.candidate.is_some() }
}
