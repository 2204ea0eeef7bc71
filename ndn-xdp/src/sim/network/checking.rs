//! Forged Data and its checks. The agent's own examiner and backlog decide; a check only takes time.
//!
//! As in the paper, a first hit waits for its check, and so does Data that is checked before it is stored.

use std::{rc::Rc, time::Duration};

use ndn_xdp_common::{
    hash::{NameHash, scramble},
    layout::Time,
};
use rustc_hash::{FxHashMap, FxHashSet};

use super::{Asker, Network, Packet, Reply};
use crate::{
    defence::{
        FaceId,
        poisoning::{
            Fault,
            backlog::{Backlog, Occasion},
            examiner::{Examiner, Plan, Standing},
        },
    },
    policy::{Policy, VerificationMode},
    sim::{scenario::Scenario, workload::Demand},
    store::SlotId,
};

pub struct Job {
    name: NameHash,
    forgery: u64,
    /// The Data, if it is not stored yet.
    held: Option<Reply>,
}

pub struct Checker {
    examiner: Examiner,
    backlog: Backlog<Job>,
    is_busy: bool,
    check_time: Duration,
    /// What each slot holds.
    forgeries: Vec<u64>,
    waiting: FxHashMap<NameHash, Vec<Asker>>,
    hits: u64,
    period_ends: Time,
    period: Duration,
    hostile: FxHashSet<FaceId>,
}

impl Checker {
    pub fn new(scenario: &Scenario, policy: &Policy) -> Option<Self> {
        let settings = policy.verification.clone();
        scenario.check_ms.map(|millis| Self {
            backlog: Backlog::new(settings.cpu_percent.0),
            examiner: Examiner::new(settings, !policy.observe_only),
            is_busy: false,
            check_time: Duration::from_secs_f64(millis.0 / 1e3),
            forgeries: Vec::new(),
            waiting: FxHashMap::default(),
            hits: 0,
            period_ends: Time(0).after(policy.admission.period.0),
            period: policy.admission.period.0,
            hostile: FxHashSet::default(),
        })
    }

    fn queue(&mut self, slot: SlotId, name: NameHash, occasion: Occasion, asker: Option<FaceId>) {
        if self.backlog.has_room(occasion) {
            self.backlog.push(Job { name, forgery: self.forgeries[slot.0 as usize], held: None }, occasion, asker);
            self.examiner.set_standing(slot, Standing::Checking { is_urgent: occasion != Occasion::Idle });
        }
    }
}

impl Network<'_> {
    fn slot_of(&self, router: usize, name: NameHash) -> Option<SlotId> {
        self.nodes[router].cache.as_ref()?.cache.store.slot(name)
    }

    pub(super) fn note_lookup(&mut self, router: usize, face: FaceId, demand: &Demand, now: Time) {
        let Some(checker) = &mut self.nodes[router].checker else { return };
        self.score.checks.on_lookup(now);
        while now >= checker.period_ends {
            let watch = &mut checker.examiner.watch;
            watch.end_period(std::mem::take(&mut checker.hits), checker.examiner.settings.theta.0);
            let hostile = watch.accused.iter().filter(|face| checker.hostile.contains(face)).count();
            self.score.checks.on_period(
                checker.period_ends,
                checker.period,
                watch.ratio,
                (hostile, watch.accused.len() - hostile),
            );
            checker.period_ends = checker.period_ends.after(checker.period);
        }
        checker.hostile.extend((!demand.is_honest).then_some(face));
    }

    /// Answers an Interest whose Data is stored, or lets it wait. Gives it back if it must go on.
    pub(super) fn serve(&mut self, router: usize, asker: Asker, now: Time) -> Option<Asker> {
        let (name, face) = (asker.demand.object().name, self.face_of(&asker));
        let mut forgery = 0;
        if let Some((slot, checker)) = self.slot_of(router, name).zip(self.nodes[router].checker.as_mut()) {
            checker.hits += 1;
            forgery = checker.forgeries[slot.0 as usize];
            if checker.examiner.standing(slot).is_withheld() {
                if checker.examiner.on_hit(slot, face, checker.backlog.is_exhausted(now)) {
                    checker.queue(slot, name, Occasion::Hit, Some(face));
                }
                if checker.examiner.standing(slot) != (Standing::Checking { is_urgent: true }) {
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
    pub(super) fn vet(&mut self, router: usize, reply: Reply, now: Time) {
        let name = reply.demand.object().name;
        let stored = self.slot_of(router, name);
        let Some(checker) =
            self.nodes[router].checker.as_mut().filter(|it| it.examiner.settings.mode != VerificationMode::Off)
        else {
            return self.deliver(router, &reply, stored.is_none().then_some(Standing::Unverifiable), now);
        };
        let is_stored = stored.is_some_and(|slot| checker.forgeries[slot.0 as usize] == reply.forgery);
        match checker.examiner.plan(name, stored.is_some(), now) {
            Plan::Withhold => self.deliver(router, &reply, Some(Standing::NEW), now),
            Plan::CheckFirst if !is_stored && checker.backlog.has_room(Occasion::BeforeStore) => {
                checker.backlog.push(
                    Job { name, forgery: reply.forgery, held: Some(reply) },
                    Occasion::BeforeStore,
                    None,
                );
            }
            Plan::CheckFirst | Plan::Skip => self.deliver(router, &reply, None, now),
        }
        self.start_check(router, now);
    }

    pub(super) fn note_stored(&mut self, router: usize, reply: &Reply, standing: Standing) {
        if self.nodes[router].checker.is_some()
            && let Some((slot, checker)) =
                self.slot_of(router, reply.demand.object().name).zip(self.nodes[router].checker.as_mut())
        {
            checker.forgeries.resize(checker.forgeries.len().max(slot.0 as usize + 1), 0);
            checker.forgeries[slot.0 as usize] = reply.forgery;
            checker.examiner.set_standing(slot, standing);
        }
    }

    fn start_check(&mut self, router: usize, now: Time) {
        let node = &mut self.nodes[router];
        let Some((checker, cache)) = node.checker.as_mut().zip(node.cache.as_ref()) else { return };
        let store = &cache.cache.store;
        if checker.backlog.len() == 0
            && let Some(slot) = checker.examiner.next_idle(|slot| store.name_in(slot).is_some())
            && let Some(name) = store.name_in(slot)
        {
            checker.queue(slot, name, Occasion::Idle, None);
        }
        if checker.is_busy {
            return;
        }
        let (job, wait) = match checker.backlog.next(now) {
            Ok(job) => (Some(Box::new(job)), checker.check_time),
            Err(Some(wait)) => (None, wait),
            Err(None) => return,
        };
        if job.is_some() {
            checker.backlog.spend(wait, now);
        }
        checker.is_busy = true;
        self.send(router, Packet::Checked(job), now.after(wait));
    }

    /// Without a job, it is the wait for the budget that has ended.
    pub(super) fn on_checked(&mut self, router: usize, job: Option<Box<Job>>, now: Time) {
        self.nodes[router].checker.iter_mut().for_each(|checker| checker.is_busy = false);
        if let Some(job) = job {
            self.conclude(router, *job, now);
        }
        self.start_check(router, now);
    }

    fn conclude(&mut self, router: usize, Job { name, forgery, held }: Job, now: Time) {
        let (slot, node) = (self.slot_of(router, name), &mut self.nodes[router]);
        let Some((checker, cache)) = node.checker.as_mut().zip(node.cache.as_mut()) else { return };
        self.score.checks.on_check(forgery != 0, now);
        let is_same = slot.is_some_and(|slot| checker.forgeries[slot.0 as usize] == forgery);
        if forgery != 0 {
            checker.examiner.on_failure(name, bytemuck::cast([forgery; 4]), Fault::BadSignature, now);
        }
        // A forgery goes, and so does the rival of genuine Data.
        if is_same == (forgery != 0) && (is_same || held.is_some()) {
            cache.cache.store.erase(name);
        } else if let Some(slot) = slot.filter(|_| is_same) {
            checker.examiner.set_standing(slot, Standing::Verified(None));
        }
        if let Some(reply) = held {
            return self.deliver(router, &reply, (forgery == 0).then_some(Standing::Verified(None)), now);
        }
        for asker in checker.waiting.remove(&name).unwrap_or_default() {
            if forgery == 0 { self.answer(asker, true, 0, now) } else { self.forward(router, asker, now) }
        }
    }

    pub(super) fn produce(&self, demand: Rc<Demand>) -> Reply {
        let draw = scramble(self.sent ^ demand.object().name.0);
        let is_forged = (draw as f64) < self.forged_share * u64::MAX as f64;
        Reply { demand, is_from_store: false, forgery: if is_forged { draw | 1 } else { 0 } }
    }
}
