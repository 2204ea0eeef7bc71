//! CoMon++ (Salah et al., 2017): the ranking of its Algorithm 2, and the embedded controller, which
//! gives one router's store over to the best names.

use std::{
    collections::{HashMap, VecDeque},
    hash::Hash,
};

use ndn_xdp_common::{cs::admission::Gate, hash::NameHash};
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::{Admission, PeriodEnd, Verdicts};
use crate::{bounded, defence::Request, policy::AdmissionSection, store::Limits};

pub fn new(section: &AdmissionSection, limits: Limits) -> impl Admission + use<> {
    Comon::new(section.comon.history.0, limits.capacity)
}

/// Each name's rank in recent periods, the latest period first.
#[derive(Serialize, Deserialize)]
pub struct Ranking<K>(VecDeque<Vec<(K, u32)>>);

impl<K> Default for Ranking<K> {
    fn default() -> Self {
        Self(VecDeque::new())
    }
}

impl<K: Hash + Ord> Ranking<K> {
    pub fn periods(&self) -> usize {
        self.0.len()
    }

    /// With a `history` of one this is Algorithm 1. Silence says nothing about popularity, and is left out.
    pub fn add_period<W: Ord>(&mut self, weights: Vec<(K, W)>, history: usize) {
        if !weights.is_empty() {
            self.0.push_front(rank(weights));
        }
        self.0.truncate(history);
    }

    pub fn best(&self, count: usize) -> Vec<&K> {
        // A controller's keys are names from the wire, so this table's hash is keyed.
        let mut scores: HashMap<&K, f64> = HashMap::new();
        for (age, ranks) in (1..).zip(&self.0) {
            for (name, rank) in ranks {
                *scores.entry(name).or_default() += f64::from(*rank) / f64::from(age);
            }
        }
        let mut best: Vec<(&K, f64)> = scores.into_iter().collect();
        best.sort_unstable_by(|a, b| b.1.total_cmp(&a.1).then(a.0.cmp(b.0)));
        best.into_iter().take(count).map(|(name, _)| name).collect()
    }
}

/// Ranks from 1 for the lightest. Ties share the lowest rank, so that the many names of a scan lift
/// none of their own.
fn rank<K, W: Ord>(mut weights: Vec<(K, W)>) -> Vec<(K, u32)> {
    weights.sort_unstable_by(|a, b| a.1.cmp(&b.1));
    let mut ranks = Vec::with_capacity(weights.len());
    for tied in weights.chunk_by(|a, b| a.1 == b.1) {
        ranks.extend(std::iter::repeat_n(ranks.len() as u32 + 1, tied.len()));
    }
    weights.into_iter().map(|(name, _)| name).zip(ranks).collect()
}

pub struct Comon {
    requests: FxHashMap<NameHash, u32>,
    /// The most names counted in a period.
    limit: usize,
    ranking: Ranking<NameHash>,
    history: usize,
}

impl Comon {
    pub fn new(history: usize, capacity: usize) -> Self {
        Self {
            requests: FxHashMap::default(),
            limit: (4 * capacity).max(1 << 17),
            ranking: Ranking::default(),
            history,
        }
    }
}

impl Admission for Comon {
    fn gate(&self) -> Gate {
        Gate::CLOSED
    }

    fn on_request(&mut self, request: &Request<'_>) {
        bounded::shed_rarest(&mut self.requests, self.limit, |&count| count.into());
        *self.requests.entry(request.name).or_default() += 1;
    }

    fn end_period(&mut self, end: PeriodEnd) -> Option<Verdicts> {
        if self.requests.is_empty() {
            return None;
        }
        self.ranking.add_period(self.requests.drain().collect(), self.history);
        Some(Verdicts { white_list: self.ranking.best(end.room).into_iter().copied().collect(), ..Verdicts::default() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn period(comon: &mut Comon, counts: &[(u64, u32)]) -> Vec<u64> {
        for &(name, count) in counts {
            (0..count).for_each(|_| comon.on_request(&Request::of(name, 0)));
        }
        comon.end_period(PeriodEnd::FULL).unwrap().white_list.iter().map(|name| name.0).collect()
    }

    #[test]
    fn a_sudden_name_must_stay_popular_to_get_in() {
        let calm = [(1, 9), (2, 5), (3, 1)];
        let attacked = [(1, 9), (2, 5), (3, 1), (4, 1), (9, 1000)];
        let mut comon = Comon::new(3, 2);
        period(&mut comon, &calm);
        period(&mut comon, &[(1, 9), (2, 5), (3, 1), (4, 1)]);
        // 1 scores 4 + 4/2 + 3/3, 2 scores 3 + 3/2 + 2/3, and the newcomer only 5.
        assert_eq!(period(&mut comon, &attacked), [1, 2]);
        assert_eq!(period(&mut comon, &attacked), [9, 1]);
    }

    #[test]
    fn a_scan_neither_grows_the_table_nor_hides_popular_names() {
        let mut comon = Comon::new(3, 2);
        (100..400_000).for_each(|name| comon.on_request(&Request::of(name, 0)));
        assert!(comon.requests.len() <= comon.limit);
        assert_eq!(period(&mut comon, &[(1, 3), (2, 2)]), [1, 2]);
    }
}
