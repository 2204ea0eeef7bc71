//! The detector of Conti, Gasti and Teoli (2013). It admits everything, and raises the alarm when the shares of a
//! sample of names stray further from what it has learned than they did while it was learning.

use ndn_xdp_common::{cs::admission::Gate, hash::NameHash};
use rustc_hash::FxHashMap;

use super::{Admission, Attack, PeriodEnd, Verdicts};
use crate::{
    defence::Request,
    moments::Moments,
    policy::{AdmissionSection, ContiSection},
    store::Limits,
};

pub fn new(section: &AdmissionSection, _: Limits) -> impl Admission + use<> {
    Conti {
        settings: section.conti.clone(),
        sample: FxHashMap::default(),
        requests: 0,
        snapshots: 0,
        variations: Moments::default(),
        is_alarmed: false,
        was_alarmed: false,
        has_heard: false,
    }
}

#[derive(Default)]
struct Counts {
    in_snapshot: u32,
    while_learning: u64,
}

struct Conti {
    settings: ContiSection,
    /// The first names that are asked for, which is a random sample weighted by popularity.
    sample: FxHashMap<NameHash, Counts>,
    /// In the running snapshot.
    requests: usize,
    snapshots: usize,
    variations: Moments,
    /// By the latest snapshot, and by any in the running period.
    is_alarmed: bool,
    was_alarmed: bool,
    has_heard: bool,
}

impl Conti {
    fn end_snapshot(&mut self) {
        let size = self.settings.snapshot.0 as f64;
        let learning = self.settings.learning.0;
        let learned_from = self.snapshots.min(learning) as f64 * size;
        // Shares are of all requests, so that an attack on names outside the sample lowers them.
        let variation_of = |counts: &Counts| {
            (f64::from(counts.in_snapshot) / size - counts.while_learning as f64 / learned_from).abs()
        };
        let variation: f64 = self.sample.values().map(variation_of).sum();
        let is_learning = self.snapshots < learning;
        if !is_learning {
            let threshold = self.variations.mean + self.settings.deviations.0 * self.variations.variance().sqrt();
            self.is_alarmed = variation > threshold;
            self.was_alarmed |= self.is_alarmed;
        } else if self.snapshots > 0 {
            self.variations.add(variation);
        }
        for counts in self.sample.values_mut() {
            let in_snapshot = std::mem::take(&mut counts.in_snapshot);
            counts.while_learning += if is_learning { in_snapshot.into() } else { 0 };
        }
        self.snapshots += 1;
        self.requests = 0;
    }
}

impl Admission for Conti {
    fn gate(&self) -> Gate {
        Gate::OPEN
    }

    fn on_request(&mut self, request: &Request<'_>) {
        if self.snapshots == 0 && self.sample.len() < self.settings.sample.0 {
            self.sample.entry(request.name).or_default();
        }
        if let Some(counts) = self.sample.get_mut(&request.name) {
            counts.in_snapshot += 1;
        }
        self.has_heard = true;
        self.requests += 1;
        if self.requests == self.settings.snapshot.0 {
            self.end_snapshot();
        }
    }

    fn end_period(&mut self, _: PeriodEnd) -> Option<Verdicts> {
        // Without requests no snapshot ends, and the alarm would stand for ever.
        let is_attacked =
            std::mem::take(&mut self.was_alarmed) | (std::mem::take(&mut self.has_heard) & self.is_alarmed);
        let attack = is_attacked.then(|| Attack { faces: Vec::new(), prefixes: Vec::new() });
        Some(Verdicts { attack, ..Verdicts::default() })
    }
}
