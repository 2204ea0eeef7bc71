//! Our own policy. A [`OutlierDetector`] finds the faces whose requests nobody shares, and a [`History`] learns
//! from the other faces' requests what each name is worth.

mod forecast;
mod history;
mod outliers;
mod overlap;
mod references;
mod unshared;

use std::cmp::Reverse;

use ndn_xdp_common::{
    cs::admission::{Chance, Gate},
    hash::NameHash,
};
use rustc_hash::FxHashMap;

use self::{history::History, outliers::OutlierDetector, overlap::MAX_REFERENCES, unshared::Unshared};
use super::{Admission, AdmissionFilter, Attack, PeriodEnd, Verdicts, prefixes::NameSample};
use crate::{
    defence::{FaceId, Request},
    policy::AdmissionSection,
    store::{Limits, SlotId},
};

pub fn new(_: &AdmissionSection, limits: Limits) -> impl Admission + use<> {
    Auto::new(limits.capacity)
}

/// Among a name's askers, stands for any face but a reference face that has been judged and is no outlier.
const TRUSTED: u64 = 1 << MAX_REFERENCES;
const MAX_FACES_REPORTED: usize = 256;
/// An attack is reported if it makes one request in this many, and at least as many in a period.
const ALARM_PART: u64 = 32;

pub struct Auto {
    outliers: OutlierDetector,
    history: History,
    unshared: Unshared,
    period: Period,
}

#[derive(Default)]
struct Period {
    requests: u64,
    ignored: u64,
    faces: FxHashMap<FaceId, u64>,
    names: NameSample,
}

impl Auto {
    pub fn new(capacity: usize) -> Self {
        Self {
            outliers: OutlierDetector::new(capacity),
            history: History::new(capacity),
            unshared: Unshared::new(capacity),
            period: Period::default(),
        }
    }

    fn ignore(&mut self, request: &Request<'_>, is_known: bool) {
        let period = &mut self.period;
        period.ignored += 1;
        period.names.offer(request.components);
        // Forged addresses must leave room in the report for the faces that last.
        if period.faces.len() < MAX_FACES_REPORTED >> u32::from(!is_known) || period.faces.contains_key(&request.face) {
            *period.faces.entry(request.face).or_default() += 1;
        }
    }

    /// The kernel refuses only what would lose against any victim anyway.
    fn suspects(&self) -> FxHashMap<NameHash, Chance> {
        self.unshared
            .repeated()
            .filter(|&name| self.history.is_hopeless(name))
            .map(|name| (name, Chance::NONE))
            .collect()
    }
}

impl Admission for Auto {
    fn gate(&self) -> Gate {
        Gate::SCREEN_WHEN_FULL
    }

    fn on_request(&mut self, request: &Request<'_>) {
        let (place, epoch) = (self.history.find_or_add(request.name), self.outliers.epoch());
        let judgement =
            self.outliers.hear(request.face, request.at, |reference| self.history.mark(place, reference, epoch));
        let is_other_trusted_face = judgement.is_known && !judgement.is_outlier && !judgement.is_reference;
        let askers = self.history.mark(place, if is_other_trusted_face { TRUSTED } else { 0 }, epoch);
        let is_shared = askers & (TRUSTED | self.outliers.trusted_references()) != 0;
        if judgement.is_outlier {
            self.unshared.add(request.name, is_shared);
        }
        self.period.requests += 1;
        if judgement.is_outlier && self.unshared.are_harmful() {
            self.ignore(request, judgement.is_known);
            if !is_shared {
                self.history.discredit(place);
            }
        } else if self.history.count(place) {
            self.unshared.end_round();
        }
        if let Some(slot) = request.slot {
            self.history.place_in(place, slot);
        }
    }

    fn end_period(&mut self, end: PeriodEnd) -> Option<Verdicts> {
        self.outliers.end_period(end.now);
        let period = std::mem::take(&mut self.period);
        if period.ignored < ALARM_PART.max(period.requests / ALARM_PART) || !end.is_store_full {
            return Some(Verdicts::default());
        }
        let mut faces: Vec<(FaceId, u64)> = period.faces.into_iter().collect();
        faces.retain(|&(face, _)| self.outliers.is_outlier(face));
        faces.sort_unstable_by_key(|&(face, requests)| (Reverse(requests), face));
        let faces: Vec<FaceId> = faces.into_iter().map(|(face, _)| face).collect();
        let attack = (!faces.is_empty()).then(|| Attack { faces, prefixes: period.names.prefixes() });
        Some(Verdicts { suspects: self.suspects(), attack, ..Verdicts::default() })
    }

    fn reputation(&self, face: FaceId) -> Option<f64> {
        self.outliers.relative_overlap(face).map(|relative_overlap| relative_overlap.min(1.0).into())
    }

    fn filter(&mut self) -> Option<&mut dyn AdmissionFilter> {
        Some(self)
    }
}

impl AdmissionFilter for Auto {
    fn on_data(&mut self, name: NameHash, face: FaceId) -> f32 {
        match self.history.find(name) {
            Some(place) => self.history.worth_on_arrival(place),
            None if self.outliers.is_outlier(face) => 0.0,
            // Its Interest was not sampled.
            None => {
                let place = self.history.find_or_add(name);
                self.history.count(place);
                self.history.worth_on_arrival(place)
            }
        }
    }

    fn on_stored(&mut self, name: NameHash, slot: SlotId) {
        let place = self.history.find_or_add(name);
        self.history.place_in(place, slot);
    }

    fn worth(&self, slot: SlotId) -> f32 {
        self.history.worth_of_slot(slot)
    }

    fn weakest(&mut self, slots: usize, is_evictable: &dyn Fn(SlotId) -> bool) -> Option<SlotId> {
        self.history.weakest(slots, is_evictable)
    }
}
