//! One count of the requests for each remembered name, and the forecast that is learned from it.

use bytemuck::Zeroable;

use super::{
    account_id::AccountId,
    forecast::{Forecast, LOOP_CLASS, class_of, followed_class_of, rising_class_of},
    habits::Pattern,
    sparse::Sparse,
};

/// Tallies that the hand passes for each request.
const STEP: usize = 4;
/// A count halves in this many requests for each slot of the store.
const HALF_LIFE: f32 = 256.0;
/// The share of a recent count that outlasts a round of the hand.
const RECENT_RETAINED: f32 = 0.7;
/// A name is rising from this recent count, if that is this many times what its past explains.
const RISING_COUNT: f32 = 2.5;
const RISING_FACTOR: f32 = 3.0;
/// After a silence, a count is cut to what would make the silence this many times the usual one.
const MAX_SURPRISE: f32 = 4.0;

/// What a name's worth follows from. A stored name has a copy, so that many can be compared quickly.
#[derive(Clone, Copy, Default, Zeroable)]
pub struct Rank {
    last: u32,
    class: u8,
    /// One of the name's recent askers.
    pub sponsor: AccountId,
}

#[derive(Clone, Copy, Zeroable)]
pub struct Tally {
    /// Requests, slowly forgotten, and the same quickly forgotten.
    pub count: f32,
    recent: f32,
    pub rank: Rank,
    /// The age up to which the forecast has been told of this wait.
    reported: u32,
    /// Whether its first asker's new names are usually soon asked for again.
    expects_followers: bool,
}

pub struct Tallies {
    tallies: Sparse<Tally>,
    in_use: usize,
    forecast: Forecast,
    /// Requests so far. Ages are counted in these, so no rate of traffic is special.
    clock: u64,
    next_refit: u64,
    capacity: usize,
    hand: usize,
    /// In requests.
    half_life: f32,
    /// The share of a count that outlasts a round of the hand.
    retained: f32,
}

impl Tallies {
    pub fn new(places: usize, capacity: usize) -> Self {
        let half_life = HALF_LIFE * capacity.max(100) as f32;
        Self {
            tallies: Sparse::new(places),
            in_use: 0,
            forecast: Forecast::new(capacity),
            clock: 0,
            next_refit: 0,
            capacity,
            hand: 0,
            half_life,
            retained: 0.5_f32.powf((places / STEP) as f32 / half_life),
        }
    }

    pub fn get(&self, place: usize) -> Option<&Tally> {
        (self.in_use > 0).then(|| &self.tallies[place]).filter(|tally| tally.count > 0.0)
    }

    pub fn rank(&self, place: usize) -> Rank {
        self.get(place).map(|tally| tally.rank).unwrap_or_default()
    }

    pub fn age(&self, rank: Rank) -> u32 {
        (self.clock as u32).wrapping_sub(rank.last)
    }

    pub fn worth(&self, rank: Rank) -> f32 {
        if rank.class == 0 { 0.0 } else { self.forecast.worth(rank.class, self.age(rank)) }
    }

    pub fn clear(&mut self, place: usize) {
        if self.get(place).is_some() {
            self.report_wait(place);
            self.tallies[place] = Tally::zeroed();
            self.in_use -= 1;
        }
    }

    /// Starts an empty tally from the one that `other` has of the same name.
    pub fn copy_from(&mut self, other: &Self, place: usize) {
        if self.in_use == 0 {
            self.forecast = other.forecast.clone();
        }
        let Some(&tally) = other.get(place) else { return };
        let age = other.age(tally.rank);
        // Class 0 keeps a wait that this forecast has not seen out of its evidence.
        let rank = Rank { last: (self.clock as u32).wrapping_sub(age), class: 0, ..tally.rank };
        self.tallies[place] = Tally { rank, reported: age, ..tally };
        self.in_use += 1;
    }

    /// Lets one request's time pass.
    pub fn tick(&mut self) {
        self.clock += 1;
        if self.in_use == 0 {
            return;
        }
        if self.clock >= self.next_refit {
            self.refit();
        }
        self.advance_hand();
    }

    pub fn count(&mut self, place: usize, sponsor: AccountId, Pattern { is_followed, is_in_loop }: Pattern) {
        let age = self.report_wait(place);
        let plausible = MAX_SURPRISE * self.history_length() / age as f32;
        let tally = &mut self.tallies[place];
        self.forecast.returned(tally.rank.class, age);
        let is_first = tally.count == 0.0;
        if is_first {
            tally.expects_followers = is_followed;
            self.in_use += 1;
        }
        tally.count = tally.count.min(plausible) + 1.0;
        tally.recent += 1.0;
        tally.reported = 0;
        let tally = *tally;
        let class = if is_in_loop { LOOP_CLASS } else { self.classify(&tally) };
        // The round that has just ended is the best guess for the next.
        if is_in_loop && !is_first && tally.rank.class != LOOP_CLASS {
            self.forecast.waited(LOOP_CLASS, 0, age);
            self.forecast.returned(LOOP_CLASS, age);
        }
        self.tallies[place].rank = Rank { last: self.clock as u32, class, sponsor };
    }

    fn classify(&self, &Tally { count, recent, expects_followers, .. }: &Tally) -> u8 {
        if let Some(class) = followed_class_of(count).filter(|_| expects_followers) {
            return class;
        }
        let recent_history = (self.tallies.len() / STEP) as f32 / (1.0 - RECENT_RETAINED);
        let has_risen =
            recent >= RISING_COUNT && recent / recent_history > RISING_FACTOR * count / self.history_length();
        if has_risen { rising_class_of(recent) } else { class_of(count) }
    }

    /// How many requests the counts are drawn from.
    fn history_length(&self) -> f32 {
        (self.clock as f32).min(self.half_life / std::f32::consts::LN_2)
    }

    /// At first the forecast is refitted often and forgets quickly, as counts are still growing.
    fn refit(&mut self) {
        let capacity = self.capacity as u64;
        let interval = (self.clock / 8).clamp(64, (capacity / 2).max(1024));
        let half_life = (32 * capacity).max(32_000).min(self.clock / 4 + 1000);
        self.forecast.refit(0.5_f64.powf(interval as f64 / half_life as f64));
        self.next_refit = self.clock + interval;
    }

    /// Gives the tally's age.
    fn report_wait(&mut self, place: usize) -> u32 {
        let Tally { count, rank, reported, .. } = self.tallies[place];
        let age = self.age(rank);
        if count > 0.0 {
            self.forecast.waited(rank.class, reported, age);
            self.tallies[place].reported = age;
        }
        age
    }

    /// Ages a few tallies, so that no request has to wait for a pass over all of them.
    fn advance_hand(&mut self) {
        for place in self.hand..self.hand + STEP {
            // Writing to an empty tally would make the system back its page.
            if self.tallies[place].count > 0.0 {
                self.report_wait(place);
                let tally = &mut self.tallies[place];
                // A count of zero would mean that the tally is not in use.
                tally.count = (tally.count * self.retained).max(f32::EPSILON);
                tally.recent *= RECENT_RETAINED;
            }
        }
        self.hand = if self.hand + STEP < self.tallies.len() { self.hand + STEP } else { 0 };
    }
}
