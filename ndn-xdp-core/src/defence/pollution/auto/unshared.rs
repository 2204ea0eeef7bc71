//! The names that only outliers ask for.

use ndn_xdp_common::hash::NameHash;
use rustc_hash::FxHashMap;

/// A name is repeated once it has had this many requests in a round.
const REPEATS: u32 = 3;
/// They are left alone while they fit in one part in this many of the store.
const HARMLESS_PART: usize = 8;
const MAX_NAMES: usize = 1 << 14;

#[derive(Default)]
struct Round {
    names: FxHashMap<NameHash, u32>,
    requests: usize,
    repeated: usize,
}

pub struct Unshared {
    harmless: usize,
    /// This round of the history, and the one before.
    rounds: [Round; 2],
}

impl Unshared {
    pub fn new(capacity: usize) -> Self {
        Self { harmless: (capacity / HARMLESS_PART).max(2), rounds: Default::default() }
    }

    /// Call for each request of an outlier.
    pub fn add(&mut self, name: NameHash, is_shared: bool) {
        let round = &mut self.rounds[0];
        round.requests += 1;
        if !is_shared && (round.names.len() < MAX_NAMES.max(2 * self.harmless) || round.names.contains_key(&name)) {
            let requests = round.names.entry(name).or_default();
            *requests = requests.saturating_add(1);
            round.repeated += usize::from(*requests == REPEATS);
        }
    }

    /// Whether many are repeated, or they make a scan. A small crowd around a few names is neither.
    pub fn are_harmful(&self) -> bool {
        self.rounds.iter().any(|round| {
            let is_scan = round.names.len() > 2 * self.harmless && round.names.len() * 4 > round.requests;
            is_scan || round.repeated > self.harmless || round.names.len() >= MAX_NAMES.max(2 * self.harmless)
        })
    }

    pub fn end_round(&mut self) {
        self.rounds = [Round::default(), std::mem::take(&mut self.rounds[0])];
    }

    pub fn repeated(&self) -> impl Iterator<Item = NameHash> {
        let names = self.rounds.iter().flat_map(|round| &round.names);
        names.filter(|&(_, &requests)| requests >= REPEATS).map(|(&name, _)| name).take(MAX_NAMES)
    }
}
