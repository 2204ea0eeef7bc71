//! The distinct-user Shield (Pani et al., 2019): a name's rating is the smoothed share of users who
//! ask for it in a period, and a full store admits only names that are rated above a threshold.

use hashlink::LinkedHashMap;
use ndn_xdp_common::{
    decide::admission::{Chance, Gate},
    hash::NameHash,
};
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

use super::{Admission, PeriodEnd, Verdicts};
use crate::{
    defence::{FaceId, Request},
    policy::DistinctUsersSection,
};

/// A face counts as a user until it has been silent for this many periods.
const USER_MEMORY: u64 = 30;

pub struct DistinctUsers {
    alpha: f64,
    threshold: f64,
    /// The size of each table.
    limit: usize,
    asked: FxHashSet<(NameHash, FaceId)>,
    /// The period in which each user last asked.
    users: FxHashMap<FaceId, u64>,
    period: u64,
    /// The name that has gone unasked longest is first.
    ratings: LinkedHashMap<NameHash, f64, FxBuildHasher>,
    refused: FxHashMap<NameHash, Chance>,
}

impl DistinctUsers {
    pub fn new(section: &DistinctUsersSection, limit: usize) -> Self {
        Self {
            alpha: section.alpha.0,
            threshold: section.threshold.0,
            limit,
            asked: FxHashSet::default(),
            users: FxHashMap::default(),
            period: 0,
            ratings: LinkedHashMap::default(),
            refused: FxHashMap::default(),
        }
    }
}

impl Admission for DistinctUsers {
    fn gate(&self) -> Gate {
        Gate::SCREEN_WHEN_FULL
    }

    fn on_request(&mut self, request: &Request<'_>) {
        if self.asked.len() < 4 * self.limit && self.users.len() < self.limit {
            self.asked.insert((request.name, request.face));
            self.users.insert(request.face, self.period);
        }
    }

    fn end_period(&mut self, _: PeriodEnd) -> Option<Verdicts> {
        let mut askers: FxHashMap<NameHash, u32> = FxHashMap::default();
        self.asked.drain().for_each(|(name, _)| *askers.entry(name).or_default() += 1);
        for (name, askers) in askers {
            let before = self.ratings.remove(&name).unwrap_or(1.0);
            let rating = self.alpha * f64::from(askers) / self.users.len() as f64 + (1.0 - self.alpha) * before;
            self.ratings.insert(name, rating);
            if rating > self.threshold {
                self.refused.remove(&name);
            } else {
                self.refused.insert(name, Chance::NONE);
            }
        }
        while self.ratings.len() > self.limit {
            self.ratings.pop_front().map(|(name, _)| self.refused.remove(&name));
        }
        self.period += 1;
        self.users.retain(|_, last| self.period - *last < USER_MEMORY);
        Some(Verdicts { suspects: self.refused.clone(), ..Verdicts::default() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_that_one_user_in_ten_repeats_is_refused_from_the_period_that_the_formula_gives() {
        let mut shield = DistinctUsers::new(&DistinctUsersSection::default(), 100);
        let refused: Vec<Vec<NameHash>> = (0..25)
            .map(|period| {
                (0..10).for_each(|face| shield.on_request(&Request::of(1, face)));
                (0..50).for_each(|_| shield.on_request(&Request::of(2, 0)));
                shield.on_request(&Request::of(100 + period, 0));
                shield.end_period(PeriodEnd::FULL).unwrap().suspects.into_keys().collect()
            })
            .collect();
        // 0.1 + 0.9 x 0.9^n falls to 0.2 at n = 21. The names of the scan are never refused.
        assert!(refused[..20].iter().all(Vec::is_empty));
        assert!(refused[20..].iter().all(|names| names == &[NameHash(2)]));
    }
}
