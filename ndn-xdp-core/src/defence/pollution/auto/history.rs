//! What is remembered of each name, stored or not: how it has been asked for, and by whom.
//!
//! A name has up to two tallies. The *plain* one leaves out the faces that are set apart for their deep discount, so
//! they can neither raise nor lower it. The *gross* one has all requests, and is kept only for names that such a face
//! asks for. Each tally has a *sponsor*, drawn from its recent requests. A name is worth the greater of the two
//! forecasts, each times its sponsor's discount, and is charged to that sponsor.

use ndn_xdp_common::hash::{NameHash, scramble};

use super::{
    account_id::AccountId,
    habits::Familiarity,
    shares::Shares,
    sparse::Sparse,
    tallies::{Rank, Tallies, Tally},
};

/// The history has a set of this many records for each slot of the store.
const WAYS: usize = 8;
const MIN_SETS: usize = 1 << 10;
const MAX_SETS: usize = 1 << 22;
/// A run of new names is a scan once it would fill one part in this many of the store, and is this long.
const SCAN_PART: usize = 8;
const MIN_SCAN: usize = 4;
/// A sponsor is drawn from about this many of a name's latest requests.
const SPONSOR_MEMORY: f32 = 16.0;
/// A name has returned soon if it is asked for again within this many requests for each slot of the store.
const SOON: usize = 4;
const MIN_PLAIN_PART: f32 = 1e-3;
/// Data of this name has been offered to the store. Some names never have any, or none that may be stored.
const HAS_DATA: u64 = 1 << AccountId::BITS;
/// The name has been asked for once, as part of a download.
const IS_NEW_SEGMENT: u64 = HAS_DATA << 1;

/// A name's place in the history.
#[derive(Clone, Copy)]
pub struct Place(u32);

#[derive(Clone, Copy, Default)]
pub struct Ranks {
    plain: Rank,
    gross: Rank,
}

#[derive(Clone, Copy)]
pub struct Valuation {
    pub worth: f32,
    /// What it would be worth if nobody were discounted.
    pub gross_worth: f32,
    /// Whom the room that it takes is charged to.
    pub holder: AccountId,
}

pub struct History {
    names: Sparse<[NameHash; WAYS]>,
    /// For each name, a bit for each account that has asked for it, [`HAS_DATA`] and [`IS_NEW_SEGMENT`].
    askers: Sparse<u64>,
    plain: Tallies,
    gross: Tallies,
    /// The part of recent requests that the plain tallies counted, which is how the two tallies' clocks compare.
    plain_part: f32,
    capacity: usize,
    /// The latest requests in a row that were each for a new name.
    novelties: usize,
    draws: u64,
}

impl History {
    pub fn new(capacity: usize) -> Self {
        let sets = capacity.clamp(MIN_SETS, MAX_SETS);
        Self {
            names: Sparse::new(sets),
            askers: Sparse::new(sets * WAYS),
            plain: Tallies::new(sets * WAYS, capacity),
            gross: Tallies::new(sets * WAYS, capacity),
            plain_part: 1.0,
            capacity,
            novelties: 0,
            draws: 0,
        }
    }

    fn set_of(&self, name: NameHash) -> usize {
        (((name.0 >> 32) * self.names.len() as u64) >> 32) as usize
    }

    pub fn find(&self, name: NameHash) -> Option<Place> {
        let set = self.set_of(name);
        self.names[set].iter().position(|&known| known == name).map(|way| Place((set * WAYS + way) as u32))
    }

    /// A new name takes the place of the least promising one in its set.
    pub fn find_or_add(&mut self, name: NameHash, shares: &Shares) -> Place {
        self.find(name).unwrap_or_else(|| {
            let first = self.set_of(name) * WAYS;
            let promise = |&index: &usize| self.value(self.ranks(Place(index as u32)), shares).worth.to_bits();
            let index = (first..first + WAYS).min_by_key(promise).unwrap_or(first);
            self.plain.clear(index);
            self.gross.clear(index);
            self.names[index / WAYS][index % WAYS] = name;
            self.askers[index] = 0;
            Place(index as u32)
        })
    }

    pub fn ranks(&self, Place(index): Place) -> Ranks {
        Ranks { plain: self.plain.rank(index as usize), gross: self.gross.rank(index as usize) }
    }

    #[inline]
    pub fn value(&self, Ranks { plain, gross }: Ranks, shares: &Shares) -> Valuation {
        let own = self.plain.worth(plain);
        let all = self.gross.worth(gross);
        let worth = own * shares.discount(plain.sponsor);
        if all == 0.0 {
            return Valuation { worth, gross_worth: own, holder: plain.sponsor };
        }
        let gross_worth = all / self.plain_part;
        match gross_worth * shares.discount(gross.sponsor) {
            discounted if discounted > worth => Valuation { worth: discounted, gross_worth, holder: gross.sponsor },
            _ => Valuation { worth, gross_worth, holder: plain.sponsor },
        }
    }

    /// While nothing but new names come, the forecast cannot tell a scan from a change of taste.
    pub fn is_part_of_scan(&self, place: Place) -> bool {
        self.novelties > (self.capacity / SCAN_PART).max(MIN_SCAN) && self.is_asked_once(place)
    }

    pub fn is_asked_once(&self, Place(index): Place) -> bool {
        let is_once_in = |tallies: &Tallies| tallies.get(index as usize).is_none_or(|tally| tally.count <= 1.0);
        is_once_in(&self.plain) && is_once_in(&self.gross)
    }

    /// Its next request undoes this.
    pub fn mark_new_segment(&mut self, Place(index): Place) {
        self.askers[index as usize] |= IS_NEW_SEGMENT;
    }

    pub fn is_new_segment(&self, Place(index): Place) -> bool {
        self.askers[index as usize] & IS_NEW_SEGMENT != 0
    }

    pub fn on_data(&mut self, Place(index): Place) {
        self.askers[index as usize] |= HAS_DATA;
    }

    /// What is known of a name that `asker` is about to be counted for.
    pub fn familiarity(&self, Place(index): Place, asker: AccountId) -> Familiarity {
        let index = index as usize;
        let tallies = if self.gross.get(index).is_some() { &self.gross } else { &self.plain };
        let Some(tally) = tallies.get(index) else { return Familiarity::NEW };
        let gap = tallies.age(tally.rank);
        let is_soon = (gap as usize) < SOON * self.capacity;
        Familiarity {
            is_new: false,
            is_soon,
            has_data: self.askers[index] & HAS_DATA != 0,
            repeated_after: (self.askers[index] & asker.bit() != 0).then_some(gap),
            leader: (is_soon && tally.count <= 1.0).then_some(tally.rank.sponsor),
        }
    }

    pub fn count(&mut self, Place(index): Place, asker: AccountId, shares: &Shares) {
        let index = index as usize;
        self.novelties = if self.askers[index] & !HAS_DATA == 0 { self.novelties + 1 } else { 0 };
        self.askers[index] = self.askers[index] & !IS_NEW_SEGMENT | asker.bit();
        let is_apart = shares.is_set_apart(asker);
        let step = (f32::from(!is_apart) - self.plain_part) / (4 * self.names.len()) as f32;
        self.plain_part = (self.plain_part + step).max(MIN_PLAIN_PART);

        self.draws += 1;
        let draw = (scramble(self.draws) >> 40) as f32 / (1 << 24) as f32;
        let is_drawn = |tally: &Tally| draw * (tally.count + 1.0).min(SPONSOR_MEMORY) < 1.0;
        let has_sponsor_apart = |tally: &Tally| shares.is_set_apart(tally.rank.sponsor);
        // The sponsor of a tally that keeps it, and otherwise the asker.
        let sponsor = |kept: Option<&Tally>| {
            kept.map(|tally| tally.rank.sponsor).filter(|&sponsor| shares.is_open(sponsor)).unwrap_or(asker)
        };
        let pattern = shares.account(asker).habits.pattern();

        self.gross.tick();
        if is_apart {
            if self.gross.get(index).is_none() {
                self.gross.copy_from(&self.plain, index);
            }
            // What its requests add must not count at the discount of a face that is within its cap.
            let kept = self.gross.get(index).filter(|tally| has_sponsor_apart(tally) && !is_drawn(tally));
            return self.gross.count(index, sponsor(kept), pattern);
        }
        self.plain.tick();
        // Nor may it pull down a name that such a face asks for.
        let kept = self.plain.get(index).filter(|tally| !has_sponsor_apart(tally) && !is_drawn(tally));
        self.plain.count(index, sponsor(kept), pattern);
        let Some(gross) = self.gross.get(index) else { return };
        if self.plain.get(index).is_some_and(|tally| tally.count >= gross.count) {
            return self.gross.clear(index);
        }
        let kept = Some(gross).filter(|tally| has_sponsor_apart(tally) || !is_drawn(tally));
        self.gross.count(index, sponsor(kept), pattern);
    }
}
