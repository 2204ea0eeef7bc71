//! Our own policy. A [`Jury`] finds the faces whose requests nobody shares, and a [`Ledger`] learns
//! from the other faces' requests what each name is worth.

mod forecast;
mod jury;
mod ledger;
mod overlap;
mod seats;
mod unshared;

use std::cmp::Reverse;

use ndn_xdp_common::{
    decide::admission::{Chance, Gate},
    hash::NameHash,
};
use rustc_hash::FxHashMap;

use self::{jury::Jury, ledger::Ledger, overlap::SEATS, unshared::Unshared};
use super::{Admission, Appraiser, Attack, PeriodEnd, Verdicts, prefixes::NameSample};
use crate::{
    defence::{FaceId, Request},
    store::SlotId,
};

/// Among a name's askers, stands for any face without a seat that has been judged and is no outlier.
const TRUSTED: u64 = 1 << SEATS;
const MAX_FACES_REPORTED: usize = 256;
/// An attack is reported if it makes one request in this many, and at least as many in a period.
const ALARM_PART: u64 = 32;

pub struct Auto {
    jury: Jury,
    ledger: Ledger,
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
            jury: Jury::new(capacity),
            ledger: Ledger::new(capacity),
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

    /// The kernel refuses only what would lose its contest anyway.
    fn suspects(&self) -> FxHashMap<NameHash, Chance> {
        self.unshared
            .repeated()
            .filter(|&name| self.ledger.is_hopeless(name))
            .map(|name| (name, Chance::NONE))
            .collect()
    }
}

impl Admission for Auto {
    fn gate(&self) -> Gate {
        Gate::SCREEN_WHEN_FULL
    }

    fn on_request(&mut self, request: &Request<'_>) {
        let (place, epoch) = (self.ledger.find_or_add(request.name), self.jury.epoch());
        let finding = self.jury.hear(request.face, request.at, |seat| self.ledger.mark(place, seat, epoch));
        let is_unseated_and_trusted = finding.is_known && !finding.is_outlier && !finding.is_seated;
        let askers = self.ledger.mark(place, if is_unseated_and_trusted { TRUSTED } else { 0 }, epoch);
        let is_shared = askers & (TRUSTED | self.jury.trusted_seats()) != 0;
        if finding.is_outlier {
            self.unshared.add(request.name, is_shared);
        }
        self.period.requests += 1;
        if finding.is_outlier && self.unshared.are_harmful() {
            self.ignore(request, finding.is_known);
            if !is_shared {
                self.ledger.discredit(place);
            }
        } else if self.ledger.count(place) {
            self.unshared.end_round();
        }
        if let Some(slot) = request.slot {
            self.ledger.place_in(place, slot);
        }
    }

    fn end_period(&mut self, end: PeriodEnd) -> Option<Verdicts> {
        self.jury.end_period(end.now);
        let period = std::mem::take(&mut self.period);
        if period.ignored < ALARM_PART.max(period.requests / ALARM_PART) || !end.is_store_full {
            return Some(Verdicts::default());
        }
        let mut faces: Vec<(FaceId, u64)> = period.faces.into_iter().collect();
        faces.retain(|&(face, _)| self.jury.is_outlier(face));
        faces.sort_unstable_by_key(|&(face, requests)| (Reverse(requests), face));
        let faces: Vec<FaceId> = faces.into_iter().map(|(face, _)| face).collect();
        let attack = (!faces.is_empty()).then(|| Attack { faces, prefixes: period.names.prefixes() });
        Some(Verdicts { suspects: self.suspects(), attack, ..Verdicts::default() })
    }

    fn reputation(&self, face: FaceId) -> Option<f64> {
        self.jury.standing(face).map(|standing| standing.min(1.0).into())
    }

    fn appraiser(&mut self) -> Option<&mut dyn Appraiser> {
        Some(self)
    }
}

impl Appraiser for Auto {
    fn on_data(&mut self, name: NameHash, face: FaceId) -> f32 {
        match self.ledger.find(name) {
            Some(place) => self.ledger.worth_on_arrival(place),
            None if self.jury.is_outlier(face) => 0.0,
            // Its Interest was not sampled.
            None => {
                let place = self.ledger.find_or_add(name);
                self.ledger.count(place);
                self.ledger.worth_on_arrival(place)
            }
        }
    }

    fn on_stored(&mut self, name: NameHash, slot: SlotId) {
        let place = self.ledger.find_or_add(name);
        self.ledger.place_in(place, slot);
    }

    fn worth(&self, slot: SlotId) -> f32 {
        self.ledger.worth_of_slot(slot)
    }

    fn weakest(&mut self, slots: usize, is_evictable: &dyn Fn(SlotId) -> bool) -> Option<SlotId> {
        self.ledger.weakest(slots, is_evictable)
    }
}
