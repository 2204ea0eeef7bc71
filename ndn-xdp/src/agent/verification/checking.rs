//! Starting the checks of withheld Data, and acting on their verdicts.

use std::time::SystemTime;

use ndn_xdp_common::{Outcome, layout::Time, wire::data::Data};
use sha2::{Digest as _, Sha256};

use super::{Verifier, job::Job, waiting::MAX_ROUNDS};
use crate::{
    agent::Engine,
    defence::{
        FaceId,
        poisoning::{Fault, backlog::Occasion, certificate::Certificate, examiner::Standing, keyring::Verdict},
    },
    kernel,
    name::{self, Name},
    store::SlotId,
};

impl Engine {
    /// Has a withheld entry checked without waiting for a hit.
    pub(in crate::agent) fn check_early(&mut self, slot: SlotId) {
        if matches!(self.verifier.examiner.standing(slot), Standing::Unchecked { .. }) {
            self.check_stored(slot, Occasion::BeforeStore, None);
        }
    }

    /// Call when `face` has asked for a stored entry, or is sent it by the forwarder.
    pub(in crate::agent) fn on_withheld_hit(&mut self, slot: SlotId, face: FaceId, now: Time) {
        let Verifier { examiner, checker: Some(checker), .. } = &mut self.verifier else { return };
        if !examiner.standing(slot).is_withheld() {
            return;
        }
        if examiner.standing(slot) == Standing::NEW {
            self.cache.store.shelf.count_use(slot, now);
        }
        if examiner.on_hit(slot, face, checker.is_exhausted()) {
            self.check_stored(slot, Occasion::Hit, Some(face));
        }
    }

    fn check_stored(&mut self, slot: SlotId, occasion: Occasion, asker: Option<FaceId>) {
        let (verifier, store) = (&mut self.verifier, &self.cache.store);
        let Some((checker, name)) = verifier.checker.as_ref().zip(store.name_in(slot)) else { return };
        if !checker.has_room(occasion) {
            return verifier.checks.shed += 1;
        }
        let upstream = verifier.upstreams.get(slot.0 as usize).copied().flatten();
        checker.submit(Job { asker, ..Job::new(store.shelf.packet(slot).wire, name, upstream, occasion) });
        verifier.examiner.set_standing(slot, Standing::Checking { is_urgent: occasion != Occasion::Idle });
    }

    /// Takes note of Data that is a certificate, which may complete a chain.
    pub(in crate::agent) fn learn_certificate(&mut self, data: &Data<'_>) {
        let verifier = &mut self.verifier;
        let Some(checker) = verifier.checker.as_ref() else { return };
        let Some(certificate) = Certificate::recognise(data) else { return };
        let woken = verifier.waiting.wake(&certificate.subject);
        checker.learn(certificate);
        // These were admitted to the queue once, and there are no more of them than may wait.
        woken.into_iter().for_each(|job| checker.submit(job));
    }

    pub(in crate::agent) fn on_certificate_fetched(&mut self, locator: &Name, found: Option<&[u8]>) {
        let data = found.and_then(|wire| Data::parse(wire).ok());
        let full_name = data.map(|data| name::with_digest(data.name(), &Sha256::digest(data.wire).into()));
        self.verifier.waiting.on_fetched(locator, full_name);
        data.inspect(|data| self.learn_certificate(data));
    }

    /// Acts on the checks that have ended, and if the agent `is_idle` starts more.
    pub(in crate::agent) fn collect_verdicts(&mut self, is_idle: bool) {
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
            self.check_stored(slot, Occasion::Idle, None);
        }
    }

    /// The slot that has the job's very packet, which may have been replaced meanwhile.
    pub(super) fn slot_of(&self, job: &Job) -> Option<SlotId> {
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

    pub(in crate::agent) fn tick_verifier(&mut self, has_period_ended: bool, now: Time) -> kernel::Result<()> {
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
