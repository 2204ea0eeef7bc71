//! Verification on the live path: which Data is withheld, and the checks that release it.

mod checker;
mod failure;
mod job;
pub mod report;
mod waiting;

use std::{collections::HashSet, sync::Arc, time::SystemTime};

use ndn_xdp_common::{
    Outcome,
    decide::forgery::Sender,
    layout::{Event, Time},
    wire::data::Data,
};
use sha2::{Digest as _, Sha256};
use tokio::sync::Notify;

use self::{
    checker::Checker,
    failure::Failures,
    job::Job,
    report::Checks,
    waiting::{MAX_ROUNDS, Waiting},
};
use super::{Engine, fill::Fill};
use crate::{
    defence::{
        FaceId,
        poisoning::{
            Digest, Fault,
            backlog::Occasion,
            certificate::Certificate,
            examiner::{Examiner, Plan, Standing},
            keyring::Verdict,
            trust::{self, Trust},
        },
    },
    kernel,
    name::{self, Name},
    policy::{Policy, Unverifiable, VerificationMode},
    store::SlotId,
};

pub struct Verifier {
    pub(super) examiner: Examiner,
    trust: Arc<Trust>,
    /// None while there is no rule to check by.
    checker: Option<Checker>,
    pub(super) finished: Arc<Notify>,
    waiting: Waiting,
    /// Where each withheld entry came from, by slot.
    upstreams: Vec<Option<Sender>>,
    /// Packets that are checked before they are stored.
    on_trial: HashSet<Digest>,
    next_expiry: Option<SystemTime>,
    hits_so_far: u64,
    checks: Checks,
    failures: Failures,
}

/// All that can fail in a change of the verifier's settings.
pub struct Change {
    trust: Arc<Trust>,
    checker: Option<Checker>,
}

impl Verifier {
    pub fn new() -> Self {
        Self {
            examiner: Examiner::new(Default::default(), true),
            trust: Arc::default(),
            checker: None,
            finished: Arc::default(),
            waiting: Waiting::default(),
            upstreams: Vec::new(),
            on_trial: HashSet::new(),
            next_expiry: None,
            hits_so_far: 0,
            checks: Checks::default(),
            failures: Failures::default(),
        }
    }

    /// Gives nothing if the policy changes nothing here.
    pub fn prepare(&self, policy: &Policy, trust: Trust) -> std::io::Result<Option<Change>> {
        let (settings, trust) = (&policy.verification, Arc::new(trust));
        if (settings, &trust, policy.observe_only)
            == (&self.examiner.settings, &self.trust, !self.examiner.may_restrain)
        {
            return Ok(None);
        }
        let has_work = settings.mode != VerificationMode::Off && !trust.rules().is_empty();
        let start = || Checker::start(trust.clone(), settings.cpu_percent.0, self.finished.clone());
        Ok(Some(Change { checker: has_work.then(start).transpose()?, trust }))
    }

    pub fn has_cause_for_alarm(&self) -> bool {
        let is_recent =
            |upstream: &failure::Upstream| kernel::now().since(upstream.last.0) < self.examiner.settings.suspect_for.0;
        !self.examiner.watch.accused.is_empty()
            || self.failures.upstreams.back().is_some_and(|latest| is_recent(latest.1))
    }

    pub fn has_rule_for(&self, name: &[u8]) -> bool {
        self.checker_for(name).is_some()
    }

    fn checker_for(&self, name: &[u8]) -> Option<&Checker> {
        self.checker.as_ref().filter(|_| self.trust.rule_for(name).is_some())
    }

    /// Judges Data that is under no rule. Gives nothing if it is not to be stored.
    fn settle(&self, data: &Data<'_>) -> Result<Option<Standing>, Fault> {
        let settings = &self.examiner.settings;
        Ok(match settings.mode {
            VerificationMode::Off => Some(Standing::Unverifiable),
            _ if trust::check_digest(data)? => Some(Standing::Verified(None)),
            _ => (settings.unverifiable == Unverifiable::Serve).then_some(Standing::Unverifiable),
        })
    }
}

impl Engine {
    /// Judges every entry anew, under the policy that the cache now has.
    pub(super) fn change_verifier(&mut self, Change { trust, checker }: Change) {
        let (is_same_trust, verifier) = (trust == self.verifier.trust, &mut self.verifier);
        (verifier.examiner.settings, verifier.examiner.may_restrain) =
            (self.cache.policy.verification.clone(), !self.cache.policy.observe_only);
        (verifier.trust, verifier.checker, verifier.waiting) = (trust, checker, Waiting::default());
        verifier.on_trial.clear();
        if !is_same_trust {
            verifier.examiner.forget_failures();
        }
        if !is_same_trust || verifier.checker.is_none() || self.cache.policy.observe_only {
            self.tables.clear_poison();
        }
        self.judge_store(is_same_trust);
    }

    pub(super) fn judge_store(&mut self, is_same_trust: bool) {
        for (name, slot) in self.cache.store.iter().collect::<Vec<_>>() {
            let Ok(data) = Data::parse(self.cache.store.shelf.packet(slot).wire) else { continue };
            let standing = match self.verifier.examiner.standing(slot) {
                _ if self.verifier.checker_for(data.name()).is_none() => self.verifier.settle(&data).ok().flatten(),
                verified @ Standing::Verified(Some(_)) if is_same_trust => Some(verified),
                _ => Some(Standing::NEW),
            };
            match standing {
                Some(standing) => self.set_standing(slot, standing),
                None => self.cache.store.erase(name),
            }
        }
    }

    fn set_standing(&mut self, slot: SlotId, standing: Standing) {
        self.cache.store.shelf.set_withheld(slot, standing.is_withheld());
        self.verifier.examiner.set_standing(slot, standing);
        if let Standing::Verified(Some(until)) = standing {
            self.verifier.next_expiry = Some(self.verifier.next_expiry.map_or(until, |next| next.min(until)));
        }
    }

    /// Stores Data that is not stored yet: at once, withheld, or after its check.
    pub(super) fn vet(&mut self, data: &Data<'_>, fill: Fill, event: &Event, now: Time) {
        if self.verifier.checker_for(data.name()).is_some() {
            return self.vet_under_rule(data, fill, event, now);
        }
        match self.verifier.settle(data) {
            Ok(standing) => {
                let checks = &mut self.verifier.checks;
                match standing {
                    Some(Standing::Verified(_)) => checks.digests += 1,
                    _ => checks.unverifiable += 1,
                }
                match standing {
                    Some(standing) => self.store_as(data, fill, standing, None, now),
                    None => self.fills.refused += 1,
                }
            }
            Err(fault) => {
                self.verifier.checks.digests += 1;
                self.condemn(
                    &Job::new(data.wire, fill.name, self.tables.sender(event), Occasion::BeforeStore),
                    fault,
                    now,
                );
            }
        }
    }

    /// NFD stores some packets that we do not read, such as those with a length that is not in its
    /// shortest form. Under a rule, that must not be a forger's way in.
    pub(super) fn vet_unreadable(&mut self, wire: &[u8], event: &Event, now: Time) {
        let is_ruled = |name: &&[u8]| self.verifier.checker_for(name).is_some() && Data::parse(wire).is_err();
        if let Some(name) = job::name_in(wire).filter(is_ruled).filter(|_| event.flags & Event::ADMITTED != 0) {
            let (name, upstream) = (name::hash(&self.cache.secret, name), self.tables.sender(event));
            self.condemn(&Job::new(wire, name, upstream, Occasion::BeforeStore), Fault::Malformed, now);
        }
    }

    /// Has a withheld entry checked without waiting for a hit.
    pub(super) fn check_early(&mut self, slot: SlotId) {
        if matches!(self.verifier.examiner.standing(slot), Standing::Unchecked { .. }) {
            self.check_stored(slot, Occasion::BeforeStore);
        }
    }

    fn vet_under_rule(&mut self, data: &Data<'_>, fill: Fill, event: &Event, now: Time) {
        let upstream = self.tables.sender(event);
        let job = || Job { fill: Some(fill), ..Job::new(data.wire, fill.name, upstream, Occasion::BeforeStore) };
        let examiner = &mut self.verifier.examiner;
        if examiner.has_failures()
            && let Some(fault) = examiner.known_fault(&Sha256::digest(data.wire).into())
            // Any other gets a new check, as its certificate may have turned up.
            && fault.proves_forgery()
        {
            return self.condemn(&job(), fault, now);
        }
        let (rival, face) = (self.cache.store.slot(fill.name), self.face_id(fill.face));
        match self.verifier.examiner.plan(fill.name, rival.is_some(), now) {
            Plan::Withhold => self.store_as(data, fill, Standing::NEW, upstream, now),
            Plan::Skip => self.fills.refused += 1,
            Plan::CheckFirst => {
                // One of the two is likely to be forged, and the forwarder may have either.
                rival.inspect(|&rival| self.on_withheld_hit(rival, face, now));
                let (job, verifier) = (job(), &mut self.verifier);
                let Some(checker) = &verifier.checker else { return };
                if !checker.has_room(job.occasion) || verifier.examiner.restrains(face, checker.is_exhausted()) {
                    verifier.checks.shed += 1;
                } else if verifier.on_trial.insert(job.digest) {
                    checker.submit(job);
                }
            }
        }
    }

    fn store_as(&mut self, data: &Data<'_>, fill: Fill, standing: Standing, upstream: Option<Sender>, now: Time) {
        let Some(slot) = self.store(data, fill, standing.is_withheld(), now) else { return };
        self.set_standing(slot, standing);
        let (upstreams, index) = (&mut self.verifier.upstreams, slot.0 as usize);
        if upstream.is_some() || index < upstreams.len() {
            upstreams.resize(upstreams.len().max(index + 1), None);
            upstreams[index] = upstream;
        }
    }

    /// Call when `face` has asked for a stored entry, or is sent it by the forwarder.
    pub(super) fn on_withheld_hit(&mut self, slot: SlotId, face: FaceId, now: Time) {
        let Verifier { examiner, checker: Some(checker), .. } = &mut self.verifier else { return };
        if !examiner.standing(slot).is_withheld() {
            return;
        }
        if examiner.standing(slot) == Standing::NEW {
            self.cache.store.shelf.count_use(slot, now);
        }
        if examiner.on_hit(slot, face, checker.is_exhausted()) {
            self.check_stored(slot, Occasion::Hit);
        }
    }

    fn check_stored(&mut self, slot: SlotId, occasion: Occasion) {
        let (verifier, store) = (&mut self.verifier, &self.cache.store);
        let Some((checker, name)) = verifier.checker.as_ref().zip(store.name_in(slot)) else { return };
        if !checker.has_room(occasion) {
            return verifier.checks.shed += 1;
        }
        let upstream = verifier.upstreams.get(slot.0 as usize).copied().flatten();
        checker.submit(Job::new(store.shelf.packet(slot).wire, name, upstream, occasion));
        verifier.examiner.set_standing(slot, Standing::Checking { is_urgent: occasion != Occasion::Idle });
    }

    /// Takes note of Data that is a certificate, which may complete a chain.
    pub(super) fn learn_certificate(&mut self, data: &Data<'_>) {
        let verifier = &mut self.verifier;
        let Some(checker) = verifier.checker.as_ref() else { return };
        let Some(certificate) = Certificate::recognise(data) else { return };
        let woken = verifier.waiting.wake(&certificate.subject);
        checker.learn(certificate);
        // These were admitted to the queue once, and there are no more of them than may wait.
        woken.into_iter().for_each(|job| checker.submit(job));
    }

    pub(super) fn on_certificate_fetched(&mut self, locator: &Name, found: Option<&[u8]>) {
        let data = found.and_then(|wire| Data::parse(wire).ok());
        let full_name = data.map(|data| name::with_digest(data.name(), &Sha256::digest(data.wire).into()));
        self.verifier.waiting.on_fetched(locator, full_name);
        data.inspect(|data| self.learn_certificate(data));
    }

    /// Acts on the checks that have ended, and if the agent `is_idle` starts more.
    pub(super) fn collect_verdicts(&mut self, is_idle: bool) {
        let Some(checker) = &self.verifier.checker else { return };
        let now = kernel::now();
        for (job, verdict) in checker.take_verdicts() {
            *match job.occasion {
                Occasion::Hit => &mut self.verifier.checks.on_hit,
                Occasion::Idle => &mut self.verifier.checks.idle,
                Occasion::BeforeStore => &mut self.verifier.checks.before_store,
            } += u64::from(job.rounds == 0);
            match verdict {
                Verdict::Valid(until) => self.conclude(&job, Ok(Standing::Verified(until)), now),
                Verdict::Invalid(fault, wanted) if wanted.is_empty() => self.conclude(&job, Err(fault), now),
                // A certificate that came during the check found nothing to wake.
                Verdict::Invalid(..)
                    if job.rounds < MAX_ROUNDS / 2
                        && let Some(checker) = &self.verifier.checker
                        && checker.has_learned_since(&job) =>
                {
                    checker.submit(Job { rounds: job.rounds + 1, ..job });
                }
                Verdict::Invalid(..) if self.verifier.waiting.is_full() => {
                    self.verifier.checks.shed += 1;
                    self.conclude(&job, Ok(Standing::Unchecked { has_had_hit: true }), now);
                }
                Verdict::Invalid(fault, wanted) => self.verifier.waiting.park(job, fault, wanted, now),
            }
        }
        while is_idle
            && self.verifier.checker.as_ref().is_some_and(|checker| checker.has_room(Occasion::Idle))
            && !self.verifier.waiting.is_full()
            && let Some(slot) = self.verifier.examiner.next_idle(|slot| self.cache.store.name_in(slot).is_some())
        {
            self.check_stored(slot, Occasion::Idle);
        }
    }

    /// The slot that has the job's very packet, which may have been replaced meanwhile.
    fn slot_of(&self, job: &Job) -> Option<SlotId> {
        self.cache.store.slot(job.name).filter(|&slot| self.cache.store.shelf.digest(slot) == job.digest)
    }

    fn conclude(&mut self, job: &Job, result: Result<Standing, Fault>, now: Time) {
        if job.fill.is_some() {
            self.verifier.on_trial.remove(&job.digest);
        }
        match (result, self.slot_of(job), job.fill) {
            // A hit may have started a second check while an idle one waited.
            (Err(_), None, None) if self.verifier.examiner.known_fault(&job.digest).is_some() => {}
            (Err(fault), ..) => self.condemn(job, fault, now),
            (Ok(standing), Some(slot), _) => self.set_standing(slot, standing),
            (Ok(standing), None, Some(fill)) if !standing.is_withheld() => {
                self.store_as(&job.data(), fill, standing, job.upstream, now);
            }
            (Ok(_), None, _) => {}
        }
    }

    pub(super) fn tick_verifier(&mut self, has_period_ended: bool, now: Time) -> kernel::Result<()> {
        if self.verifier.checker.is_none() {
            return Ok(());
        }
        for (job, fault) in self.verifier.waiting.tick(&mut self.errands, !self.cache.policy.observe_only, now) {
            self.conclude(&job, fault.map_or(Ok(Standing::Unchecked { has_had_hit: true }), Err), now);
        }
        let date = SystemTime::now();
        if self.verifier.next_expiry.take_if(|expiry| *expiry < date).is_some() {
            for (_, slot) in self.cache.store.iter().collect::<Vec<_>>() {
                match self.verifier.examiner.standing(slot) {
                    Standing::Verified(Some(until)) if until < date => self.set_standing(slot, Standing::NEW),
                    verified @ Standing::Verified(Some(_)) => self.set_standing(slot, verified),
                    _ => {}
                }
            }
        }
        if has_period_ended {
            let counts = self.counts()?;
            let hits = [Outcome::ServedByXdp, Outcome::ServedByTc, Outcome::Unverified].map(|it| counts[it as usize]);
            let (hits, verifier): (u64, _) = (hits.iter().sum(), &mut self.verifier);
            let in_period = hits.saturating_sub(std::mem::replace(&mut verifier.hits_so_far, hits));
            verifier.examiner.watch.end_period(in_period, verifier.examiner.settings.theta.0);
        }
        Ok(())
    }
}
