//! A simulated router's verifier, and its queue of checks.

use std::time::Duration;

use ndn_xdp_common::{hash::NameHash, time::Time};
use ndn_xdp_core::{
    defence::{
        FaceId,
        poisoning::{
            check_queue::{CheckQueue, Occasion},
            verifier::Verifier,
        },
    },
    policy::Policy,
    store::SlotId,
};
use rustc_hash::{FxHashMap, FxHashSet};

use super::{Asker, Job};
use crate::scenario::Scenario;

pub(super) struct SimulatedChecker {
    pub(super) verifier: Verifier,
    pub(super) check_queue: CheckQueue<Job>,
    pub(super) is_busy: bool,
    pub(super) check_time: Duration,
    /// What each slot holds.
    pub(super) forgeries: Vec<u64>,
    pub(super) waiting: FxHashMap<NameHash, Vec<Asker>>,
    pub(super) hits: u64,
    pub(super) period_ends: Time,
    pub(super) period: Duration,
    pub(super) hostile: FxHashSet<FaceId>,
}

impl SimulatedChecker {
    pub fn new(scenario: &Scenario, policy: &Policy) -> Option<Self> {
        let settings = policy.verification.clone();
        scenario.check_ms.map(|millis| Self {
            check_queue: CheckQueue::new(settings.cpu_percent.0),
            verifier: Verifier::new(settings, !policy.observe_only),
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

    pub(super) fn queue_stored(&mut self, slot: SlotId, name: NameHash, occasion: Occasion, asker: Option<FaceId>) {
        self.check_queue.push(Job { name, forgery: self.forgeries[slot.0 as usize], held: None }, occasion, asker);
    }
}
