//! CoMon++ (Salah et al., 2017) on one router: the store is given over to a white-list of the
//! names with the best scores under the paper's Algorithm 2.

use std::collections::VecDeque;

use ndn_xdp_common::{decide::admission::Gate, hash::NameHash};
use rustc_hash::FxHashMap as HashMap;

use super::{Admission, PeriodEnd, Verdicts};
use crate::defence::Request;

pub struct Comon {
    requests: HashMap<NameHash, u32>,
    /// The most names counted in a period.
    limit: usize,
    /// Each name's rank in recent periods, the latest period first.
    ranks: VecDeque<Vec<(NameHash, u32)>>,
    history: usize,
}

impl Comon {
    pub fn new(history: usize, capacity: usize) -> Self {
        Self { requests: HashMap::default(), limit: (4 * capacity).max(1 << 17), ranks: VecDeque::new(), history }
    }
}

/// Ranks from 1 for the least requested. Ties share the lowest rank, so that the many names of a
/// scan lift none of their own.
fn rank(requests: impl Iterator<Item = (NameHash, u32)>) -> Vec<(NameHash, u32)> {
    let mut names: Vec<(NameHash, u32)> = requests.collect();
    names.sort_unstable_by_key(|&(_, count)| count);
    let mut rank = 1;
    for tied in names.chunk_by_mut(|a, b| a.1 == b.1) {
        tied.iter_mut().for_each(|name| name.1 = rank);
        rank += tied.len() as u32;
    }
    names
}

impl Admission for Comon {
    fn gate(&self) -> Gate {
        Gate::CLOSED
    }

    fn on_request(&mut self, request: &Request<'_>) {
        // A full table sheds its rarest names, so a scan cannot lock popular ones out.
        let mut floor = 1;
        while self.requests.len() >= self.limit >> u32::from(floor > 1) {
            self.requests.retain(|_, count| *count > floor);
            floor *= 2;
        }
        *self.requests.entry(request.name).or_default() += 1;
    }

    fn end_period(&mut self, end: PeriodEnd) -> Option<Verdicts> {
        // Silence says nothing about popularity.
        if self.requests.is_empty() {
            return None;
        }
        self.ranks.push_front(rank(self.requests.drain()));
        self.ranks.truncate(self.history);

        let mut scores: HashMap<NameHash, f64> = HashMap::default();
        for (age, ranks) in (1..).zip(&self.ranks) {
            for &(name, rank) in ranks {
                *scores.entry(name).or_default() += f64::from(rank) / f64::from(age);
            }
        }
        let mut best: Vec<(NameHash, f64)> = scores.into_iter().collect();
        best.sort_unstable_by(|a, b| b.1.total_cmp(&a.1).then(a.0.cmp(&b.0)));
        let white_list = best.into_iter().take(end.room).map(|(name, _)| name).collect();
        Some(Verdicts { white_list, ..Verdicts::default() })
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
        let (calm, attacked) = ([(1, 9), (2, 5), (3, 1)], [(1, 9), (2, 5), (3, 1), (4, 1), (9, 1000)]);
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
