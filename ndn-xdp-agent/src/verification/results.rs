//! What follows from a check: waiting for a certificate, serving the packet, or acting on its failure.

use std::{sync::Arc, time::SystemTime};

use ndn_xdp_common::{cs::forgery::fingerprint, time::Time};
use ndn_xdp_core::{
    defence::poisoning::{
        Diagnosis, Fault,
        chain::Link,
        check_queue::Occasion,
        keyring::Rejection,
        precedents::folder_of,
        verifier::{Checked, Conclusion, Failed, Failure, VerifyState},
    },
    name::Name,
    policy::Forged,
};

use super::{
    KernelStore, Verification, checker::Checker, failure::Mismatch, job::Job, poison_list::Effect, sent::Progress,
    waiting::MAX_ROUNDS,
};
use crate::{decision::Decision, pending_fill::PendingFill};

/// The state of an entry whose check was given up.
const SHED: VerifyState = VerifyState::Unchecked { has_had_hit: true };

impl Verification {
    /// Acts on the checks that have ended. Gives the packets that were held for theirs, and may now be stored.
    pub fn collect_results(&mut self, store: &mut KernelStore, now: Time) -> Vec<(Job, PendingFill, VerifyState)> {
        let mut passed = Vec::new();
        for (job, result) in self.checker.as_ref().map(Checker::take_results).unwrap_or_default() {
            let count = match job.occasion {
                Occasion::Hit => &mut self.checks.on_hit,
                Occasion::Idle => &mut self.checks.idle,
                Occasion::BeforeStore => &mut self.checks.before_store,
            };
            *count += u64::from(job.rounds == 0);
            let result = match result {
                Ok(acceptance) => Ok(acceptance.state),
                Err(rejection) if rejection.wanted.is_empty() => Err(rejection),
                // A certificate that came during the check found nothing to wake.
                Err(_)
                    if job.rounds < MAX_ROUNDS / 2
                        && let Some(checker) = &self.checker
                        && checker.has_learned_since(&job) =>
                {
                    checker.submit(Job { rounds: job.rounds + 1, ..job });
                    continue;
                }
                Err(rejection) if self.waiting.has_no_room_for_hopeless(&rejection) => Err(rejection),
                Err(_) if self.waiting.is_full() => {
                    self.checks.shed += 1;
                    Ok(SHED)
                }
                Err(rejection) => {
                    self.waiting.park(job, rejection, now);
                    continue;
                }
            };
            if let Some((state, pending_fill)) = self.conclude(store, &job, result, now).zip(job.pending_fill) {
                passed.push((job, pending_fill, state));
            }
        }
        self.erase_overdue_suspects(now);
        passed
    }

    /// Gives up on certificates that have not come, and on those that have expired by `date`.
    pub fn tick(&mut self, store: &mut KernelStore, now: Time, date: SystemTime) {
        self.date = date;
        for (job, rejection) in self.waiting.take_overdue(now) {
            self.conclude(store, &job, rejection.map_or(Ok(SHED), Err), now);
        }
        self.erase_overdue_suspects(now);
        self.decisions.extend(self.waiting.start_fetches(self.verifier.is_enforcing, now));
        self.verifier.expire_certificates(store, date);
    }

    /// A packet that waits for its certificate may be a forgery by a key that has none.
    fn erase_overdue_suspects(&mut self, now: Time) {
        for place in self.waiting.take_doubtful(now) {
            let (job, rejection) = self.waiting.get(place);
            if self.verifier.is_enforcing && self.diagnose(job, rejection) != Diagnosis::TrustMismatch {
                self.decisions.push(Decision::EraseFromForwarder(job.full_name()));
                self.waiting.suspect(place);
            }
        }
    }

    fn diagnose(&self, job: &Job, rejection: &Rejection) -> Diagnosis {
        let name = job.components();
        // Where no packet of a name could verify, no genuine one is being displaced.
        let are_rules_right = self.trust.rule_for(name).is_some_and(|rule| {
            rule.is_strict
                || rejection.fault != Fault::NoRule && self.precedents.has_one_for(folder_of(name, rule), self.date)
        });
        if rejection.is_proof {
            Diagnosis::Forged
        } else if !are_rules_right {
            Diagnosis::TrustMismatch
        } else if rejection.fault.is_in_packet() && rejection.wanted.is_empty() {
            Diagnosis::AgainstRules
        } else {
            Diagnosis::Suspect
        }
    }

    /// Gives the state in which a held packet is to be stored, if it is.
    pub(super) fn conclude(
        &mut self,
        store: &mut KernelStore,
        job: &Job,
        result: Result<VerifyState, Rejection>,
        now: Time,
    ) -> Option<VerifyState> {
        let has_passed = result.as_ref().is_ok_and(|state| !state.is_unverified());
        self.sent.set(&job.wire, if has_passed { Progress::Passed } else { Progress::Unchecked });
        if has_passed {
            self.failures.on_passed(job.name);
        }
        if let Ok(VerifyState::Verified(until)) = result
            && let Some(rule) = self.trust.rule_for(job.components())
        {
            self.precedents.note(&job.data(), rule, until);
        }
        let chain = result.as_ref().err().map(|rejection| rejection.chain.clone());
        let result = result.map_err(|it| Failed { fault: it.fault, diagnosis: self.diagnose(job, &it) });
        match self.verifier.on_checked(store, &checked(store, job), result, now) {
            Conclusion::Insert(state) => return Some(state),
            Conclusion::Failed(failure) => self.on_verify_failed(job, &failure, chain, now),
            Conclusion::Nothing => {}
        }
        None
    }

    pub(super) fn on_known_forgery(&mut self, store: &mut KernelStore, job: &Job, failed: Failed, now: Time) {
        let failure = self.verifier.on_failure(store, &checked(store, job), failed, now);
        self.on_verify_failed(job, &failure, None, now);
    }

    fn on_verify_failed(&mut self, job: &Job, failure: &Failure, chain: Option<Arc<Link>>, now: Time) {
        let &Failure { fault, diagnosis, suspect_until: until, .. } = failure;
        self.failures.count(failure);
        if let Some(chain) = &chain {
            self.failures.note_chain(job.name, diagnosis, chain.clone());
        }
        if diagnosis == Diagnosis::TrustMismatch {
            if let Some((folder, chain)) = self.folder_of(job.components()).zip(chain) {
                self.failures.note_mismatch(folder, fault, chain, now);
            }
            return;
        }
        self.failures.blame(job, fault, &self.secret, now);
        if !self.verifier.is_enforcing {
            return;
        }
        // Tagging starts first, so that the forwarder does not store it again just after erasing it.
        self.decisions.push(self.poison_list.add(job.name.0, Effect::Tag, diagnosis, until));
        let may_drop = diagnosis.is_final() && self.verifier.settings.forged == Forged::Drop;
        if let Some(sender) = job.upstream.filter(|_| may_drop) {
            let key = fingerprint(&self.secret, &sender, &job.wire);
            self.decisions.push(self.poison_list.add(key, Effect::Drop, diagnosis, until));
        }
        self.decisions.push(Decision::EraseFromForwarder(job.full_name()));
    }

    pub fn folder_of(&self, name: &[u8]) -> Option<Name> {
        self.trust.rule_for(name).map(|rule| Name::from_components(folder_of(name, rule)))
    }

    /// The folders that have had a mismatch within `suspect_for`, and where still nothing has verified. The latest is first.
    pub fn current_mismatches(&self, now: Time) -> impl Iterator<Item = (&Name, &Mismatch)> {
        let recent = self.failures.mismatches.iter().rev();
        let recent = recent.take_while(move |(_, it)| now.since(it.last.0) < self.verifier.settings.suspect_for.0);
        recent.filter(|(folder, it)| {
            it.last.1 == Fault::NoRule || !self.precedents.has_one_for(folder.as_bytes(), self.date)
        })
    }
}

/// The entry of the job's name may have been replaced meanwhile.
fn checked(store: &KernelStore, job: &Job) -> Checked {
    let slot = store.slot(job.name).filter(|&slot| store.storage.digest(slot) == job.digest);
    Checked { name: job.name, digest: job.digest, slot, is_held: !job.is_of_entry }
}
