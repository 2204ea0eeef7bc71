//! Verification on the live path: its state, and the standing of each entry under the policy.

mod checker;
mod checking;
mod failure;
mod job;
pub mod report;
mod vetting;
mod waiting;

pub(super) use self::job::name_in;
use std::{collections::HashSet, sync::Arc, time::SystemTime};

use ndn_xdp_common::{decide::forgery::Sender, wire::data::Data};
use tokio::sync::Notify;

use self::{checker::Checker, failure::Failures, report::Checks, waiting::Waiting};
use super::Engine;
use crate::{
    defence::poisoning::{
        Digest, Fault,
        examiner::{Examiner, Standing},
        trust::{self, Trust},
    },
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
}
