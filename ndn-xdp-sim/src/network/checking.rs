//! Forged Data and its checks. The agent's own verifier and queue decide; a check only takes time.
//!
//! As in the paper, a first hit waits for its check, and so does Data that is checked before it is stored.

use std::rc::Rc;

use ndn_xdp_common::{
    hash::{NameHash, scramble},
    time::Time,
};
use ndn_xdp_core::{
    defence::{
        FaceId,
        poisoning::{
            Diagnosis, Digest, Fault,
            check_queue::Occasion,
            verifier::{Checked, Conclusion, Failed, Intake, VerifyState},
        },
    },
    policy::VerificationMode,
    store::Store,
};

use super::{Asker, Job, Network, Node, Packet, Reply, checker::SimulatedChecker};
use crate::{router::MemoryStorage, workload::UserRequest};

/// A packet is known by its name and its forgery, which is zero for the genuine one.
fn digest(name: NameHash, forgery: u64) -> Digest {
    bytemuck::cast([name.0, forgery, 0, 0])
}

impl Node {
    fn checker_and_store(&mut self) -> Option<(&mut SimulatedChecker, &mut Store<MemoryStorage>)> {
        Some((self.checker.as_mut()?, &mut self.cache.as_mut()?.cache.store))
    }
}

impl Network<'_> {
    pub(super) fn on_lookup(&mut self, router: usize, face: FaceId, demand: &UserRequest, now: Time) {
        let Some(checker) = &mut self.nodes[router].checker else { return };
        self.score.checks.on_lookup(now);
        while now >= checker.period_ends {
            checker.verifier.end_period(std::mem::take(&mut checker.hits), checker.period_ends);
            let attack_detector = &checker.verifier.attack_detector;
            let hostile = attack_detector.accused.iter().filter(|face| checker.hostile.contains(face)).count();
            self.score.checks.on_period(
                checker.period_ends,
                checker.period,
                attack_detector.ratio,
                (hostile, attack_detector.accused.len() - hostile),
            );
            checker.period_ends = checker.period_ends.after(checker.period);
        }
        checker.hostile.extend((!demand.is_honest).then_some(face));
    }

    /// As in the kernel, a block stops only what the store does not answer.
    pub(super) fn is_blocked(&self, router: usize, asker: &Asker) -> bool {
        let checker = self.nodes[router].checker.as_ref();
        checker
            .is_some_and(|it| !it.verifier.blocked.is_empty() && it.verifier.blocked.contains_key(&self.face_of(asker)))
    }

    /// Answers an Interest whose Data is stored, or lets it wait. Gives it back if it must go on.
    pub(super) fn serve(&mut self, router: usize, asker: Asker, now: Time) -> Option<Asker> {
        let name = asker.demand.object().name;
        let face = self.face_of(&asker);
        let mut forgery = 0;
        let is_blocked = self.is_blocked(router, &asker);
        if let Some((checker, store)) = self.nodes[router].checker_and_store()
            && let Some(slot) = store.slot(name)
        {
            checker.hits += 1;
            forgery = checker.forgeries[slot.0 as usize];
            if checker.verifier.state(slot).is_unverified() {
                if is_blocked {
                    return None;
                }
                if checker.verifier.on_hit(store, slot, face, checker.check_queue.load(now)) {
                    checker.queue_stored(slot, name, Occasion::Hit, Some(face));
                }
                if checker.verifier.state(slot) != (VerifyState::Checking { is_urgent: true }) {
                    return Some(asker);
                }
                checker.waiting.entry(name).or_default().push(asker);
                self.start_check(router, now);
                return None;
            }
            self.score.checks.forged_served += u64::from(forgery != 0);
        }
        self.answer(asker, true, forgery, now);
        None
    }

    /// Data has come from upstream.
    pub(super) fn verify_before_insert(&mut self, router: usize, reply: Reply, now: Time) {
        let name = reply.demand.object().name;
        let forgery = reply.forgery;
        let first_asker = self.nodes[router].pit.get(&name).and_then(|askers| askers.first());
        let face = first_asker.map_or(reply.demand.face, |(asker, _)| self.face_of(asker));
        let node = &mut self.nodes[router];
        let stored = node.cache.as_ref().and_then(|router| router.cache.store.slot(name));
        let Some((checker, store)) =
            node.checker_and_store().filter(|it| it.0.verifier.settings.mode != VerificationMode::Off)
        else {
            return self.deliver(router, &reply, stored.is_none().then_some(VerifyState::Unverifiable), now);
        };
        let intake = if stored.is_some_and(|slot| checker.forgeries[slot.0 as usize] == forgery) {
            Intake::Refuse
        } else {
            checker.verifier.on_data(store, (name, || digest(name, forgery)), face, checker.check_queue.load(now), now)
        };
        if let Intake::CheckFirst { rival: Some(rival), .. } = intake {
            checker.queue_stored(rival, name, Occasion::Hit, Some(face));
        }
        match intake {
            Intake::StoreUnverified => self.deliver(router, &reply, Some(VerifyState::NEW), now),
            Intake::CheckFirst { is_due: true, .. } => {
                checker.check_queue.push(Job { name, forgery, held: Some(reply) }, Occasion::BeforeStore, Some(face));
            }
            Intake::CheckFirst { .. } | Intake::Refuse | Intake::KnownForgery(_) => {
                self.deliver(router, &reply, None, now)
            }
        }
        self.start_check(router, now);
    }

    pub(super) fn on_stored(&mut self, router: usize, reply: &Reply, state: VerifyState) {
        if let Some((checker, store)) = self.nodes[router].checker_and_store()
            && let Some(slot) = store.slot(reply.demand.object().name)
        {
            checker.forgeries.resize(checker.forgeries.len().max(slot.0 as usize + 1), 0);
            checker.forgeries[slot.0 as usize] = reply.forgery;
            checker.verifier.on_stored(store, slot, state, None);
        }
    }

    fn start_check(&mut self, router: usize, now: Time) {
        let Some((checker, store)) = self.nodes[router].checker_and_store() else { return };
        if checker.check_queue.len() == 0
            && let Some(slot) = checker.verifier.begin_idle_check(store)
            && let Some(name) = store.name_in(slot)
        {
            checker.queue_stored(slot, name, Occasion::Idle, None);
        }
        if checker.is_busy {
            return;
        }
        let (job, wait) = match checker.check_queue.next(now) {
            Ok(job) => (Some(Box::new(job)), checker.check_time),
            Err(Some(wait)) => (None, wait),
            Err(None) => return,
        };
        if job.is_some() {
            checker.check_queue.spend(wait, now);
        }
        checker.is_busy = true;
        self.send(router, Packet::Checked(job), now.after(wait));
    }

    /// Without a job, it is the wait for the budget that has ended.
    pub(super) fn on_checked(&mut self, router: usize, job: Option<Box<Job>>, now: Time) {
        if let Some(checker) = &mut self.nodes[router].checker {
            checker.is_busy = false;
        }
        if let Some(job) = job {
            self.conclude(router, *job, now);
        }
        self.start_check(router, now);
    }

    fn conclude(&mut self, router: usize, Job { name, forgery, held }: Job, now: Time) {
        let Some((checker, store)) = self.nodes[router].checker_and_store() else { return };
        self.score.checks.on_check(forgery != 0, now);
        let slot = store.slot(name).filter(|slot| checker.forgeries[slot.0 as usize] == forgery);
        let packet = Checked { name, digest: digest(name, forgery), slot, is_held: held.is_some() };
        let forged = Failed { fault: Fault::BadSignature, diagnosis: Diagnosis::Forged };
        let result = if forgery == 0 { Ok(VerifyState::Verified(None)) } else { Err(forged) };
        let state = match checker.verifier.on_checked(store, &packet, result, now) {
            Conclusion::Insert(state) => {
                // It takes the place of any rival.
                store.erase(name);
                Some(state)
            }
            Conclusion::Nothing | Conclusion::Failed(_) => None,
        };
        if let Some(reply) = held {
            return self.deliver(router, &reply, state, now);
        }
        for asker in checker.waiting.remove(&name).unwrap_or_default() {
            if forgery == 0 { self.answer(asker, true, 0, now) } else { self.forward(router, asker, now) }
        }
    }

    pub(super) fn produce(&self, demand: Rc<UserRequest>) -> Reply {
        let draw = scramble(self.agenda.scheduled ^ demand.object().name.0);
        let is_forged = (draw as f64) < self.forged_share * u64::MAX as f64;
        Reply { demand, is_from_store: false, forgery: if is_forged { draw | 1 } else { 0 } }
    }
}
