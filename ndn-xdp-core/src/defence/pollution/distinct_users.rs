//! The distinct-user Shield (Pani et al., 2019): a name's rating is the smoothed share of users who
//! ask for it in a period, and a full store admits only names that are rated above a threshold.

use std::{borrow::Borrow, hash::Hash};

use hashlink::LinkedHashMap;
use ndn_xdp_common::{
    cs::admission::{Chance, Gate},
    hash::NameHash,
};
use rustc_hash::{FxHashMap, FxHashSet};
use serde::{Deserialize, Serialize};

use super::{Admission, PeriodEnd, Verdicts};
use crate::{
    bounded,
    defence::{FaceId, Request},
    policy::{AdmissionSection, DistinctUsersSection},
    store::Limits,
};

pub fn new(section: &AdmissionSection, limits: Limits) -> impl Admission + use<> {
    DistinctUsers::new(&section.distinct_users, limits.names_remembered())
}

/// A face counts as a user until it has been silent for this many periods.
const USER_MEMORY: u64 = 30;

/// The name that has gone unasked longest is first.
#[derive(Serialize, Deserialize)]
pub struct Ratings<K: Eq + Hash>(LinkedHashMap<K, f64>);

impl<K: Eq + Hash> Default for Ratings<K> {
    fn default() -> Self {
        Self(LinkedHashMap::new())
    }
}

impl<K: Eq + Hash> Ratings<K> {
    /// Takes each name's share of a period's users. A name that is new starts from 1.
    pub fn update(&mut self, shares: impl Iterator<Item = (K, f64)>, alpha: f64, limit: usize) {
        for (name, share) in shares {
            let before = self.0.remove(&name).unwrap_or(1.0);
            bounded::insert(&mut self.0, limit, name, alpha * share + (1.0 - alpha) * before);
        }
    }

    pub fn is_at_most<Q: Eq + Hash + ?Sized>(&self, name: &Q, threshold: f64) -> bool
    where
        K: Borrow<Q>,
    {
        self.0.get(name).is_some_and(|&rating| rating <= threshold)
    }
}

pub struct DistinctUsers {
    alpha: f64,
    threshold: f64,
    /// The size of each table.
    limit: usize,
    asked: FxHashSet<(NameHash, FaceId)>,
    /// The period in which each user last asked.
    users: FxHashMap<FaceId, u64>,
    period: u64,
    ratings: Ratings<NameHash>,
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
            ratings: Ratings::default(),
            refused: FxHashMap::default(),
        }
    }
}

impl Admission for DistinctUsers {
    fn gate(&self) -> Gate {
        Gate::SCREEN_WHEN_FULL
    }

    fn on_request(&mut self, request: &Request<'_>) {
        if self.asked.len() < 4 * self.limit
            && (self.users.len() < self.limit || self.users.contains_key(&request.face))
        {
            self.asked.insert((request.name, request.face));
            self.users.insert(request.face, self.period);
        }
    }

    fn end_period(&mut self, _: PeriodEnd) -> Option<Verdicts> {
        let mut askers: FxHashMap<NameHash, u32> = FxHashMap::default();
        self.asked.drain().for_each(|(name, _)| *askers.entry(name).or_default() += 1);
        let shares = askers.iter().map(|(&name, &askers)| (name, f64::from(askers) / self.users.len() as f64));
        self.ratings.update(shares, self.alpha, self.limit);
        self.refused.extend(askers.into_keys().map(|name| (name, Chance::NONE)));
        self.refused.retain(|name, _| self.ratings.is_at_most(name, self.threshold));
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
