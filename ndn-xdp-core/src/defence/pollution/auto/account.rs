//! One face's use of the store. Room is counted in slots.

use std::time::Duration;

use ndn_xdp_common::time::Time;

use super::{
    account_id::AccountId,
    habits::{Familiarity, Habits},
};
use crate::defence::FaceId;

/// A denied name counts as lost if it promised at least this part of what the face's hits do. The cold end of a skewed
/// catalogue does not, so only a face that spreads its repeats evenly has its cap cut.
const COMPARABLE_WORTH: f32 = 0.5;
/// A store is of no use to a face if none could answer this part of its requests.
const MIN_CACHEABLE: f32 = 1.0 / 8.0;
/// A face with a skewed catalogue loses fewer repeats than this.
const LOSING: f32 = 0.1;
/// The fewest requests that a mean is taken over.
const MIN_EVIDENCE: f32 = 32.0;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Owner {
    Face(FaceId),
    /// All the addresses of this interface that have no account of their own.
    Newcomers(u32),
}

/// What came of a request.
#[derive(Clone, Copy, PartialEq)]
pub enum Outcome {
    /// With the account that the entry is charged to.
    Hit(Option<AccountId>),
    /// A miss of a name that would be stored if nobody were discounted.
    Denied,
    Miss,
}

#[derive(Default)]
pub struct Account {
    /// None if the account is closed.
    pub owner: Option<Owner>,
    pub interface: u32,
    pub weight: f32,
    pub share: f32,
    pub cap: f32,

    pub entries: u32,
    pub held: f64,
    /// The charges that it has lately taken over from other faces, less those that they have taken from it.
    pub taken_over: f32,
    /// Room that its cap has refused it since the last review.
    pub refused: f32,
    /// The room that it has lately had on trial, less what was then hit.
    pub tried: f32,
    /// Of the newcomers' account: the addresses that have kept asking, in this interval and in the one before.
    pub regulars: [u32; 2],

    pub habits: Habits,
    /// Recent requests, and those of them that hit, or were for a name that had returned soon.
    pub requests: f32,
    pub cacheable: f32,
    /// Recent Data that was offered to the store on its way to this face.
    pub offers: f32,
    /// Recent misses of names whose Data had passed before. Each is an entry that it had a use for.
    pub missed_returns: f32,
    /// Of the hits that it would have without its discount, the part that it loses on names that it repeats.
    pub lost_repeats: f32,
    /// While it loses some: the room that all its repeats would take, at the highest recent estimate.
    pub repeated_room: f32,
    worth_of_hits: f32,
    pub is_scanning: bool,

    pub last_asked: Time,
    /// Since the last review: whether it has asked, and whether a store could have helped it or its followers.
    pub has_asked: bool,
    pub has_had_use: bool,
    /// The requests and the time since the last review that found that it had a use for the store.
    pub idle_requests: usize,
    pub idle_time: Duration,
    /// An idle face claims no share.
    pub is_idle: bool,
}

impl Account {
    /// It keeps what is charged to it, because a name's sponsor can outlast the account's last owner.
    pub fn reopen(&mut self, owner: Owner, interface: u32, weight: f32) {
        let Self { entries, held, .. } = *self;
        *self = Self { owner: Some(owner), interface, weight, cap: f32::MAX, entries, held, ..Self::default() };
    }

    pub fn is_pool(&self) -> bool {
        matches!(self.owner, Some(Owner::Newcomers(_)))
    }

    /// What is held to its cap.
    pub fn load(&self) -> f32 {
        (self.held as f32 + self.taken_over).max(0.0)
    }

    /// `retained` is what is left of the last estimate, and `total` is all the room there is.
    pub fn estimate_repeats(&mut self, retained: f32, total: f32) {
        let room = if self.lost_repeats > LOSING { self.load() / (1.0 - self.lost_repeats) } else { 0.0 };
        self.repeated_room = room.min(total).max(self.repeated_room * retained);
    }

    pub fn is_uncacheable(&self) -> bool {
        self.cacheable < MIN_CACHEABLE * self.requests && !self.habits.pattern().is_followed
    }

    pub fn on_request(&mut self, familiarity: Familiarity, outcome: Outcome) {
        let is_hit = matches!(outcome, Outcome::Hit(_));
        self.has_asked = true;
        self.has_had_use |= is_hit || familiarity.has_data;
        self.requests += 1.0;
        self.cacheable += f32::from(is_hit || familiarity.is_soon);
        self.missed_returns += f32::from(!is_hit && familiarity.has_data);
    }

    /// A hit on an entry that is its own, or another discounted face's.
    pub fn on_own_hit(&mut self, gross_worth: f32) {
        self.worth_of_hits += (gross_worth - self.worth_of_hits) / MIN_EVIDENCE;
    }

    /// A request that its discount has decided: such a hit, or a denied one. True if it is a lost repeat.
    pub fn on_discounted_request(&mut self, is_denied_repeat: bool, gross_worth: f32, usual_room: f32) -> bool {
        let is_lost = is_denied_repeat && gross_worth > COMPARABLE_WORTH * self.worth_of_hits;
        // A loop's hits and misses come in runs, which the mean must span.
        let memory = (4.0 * self.share / usual_room).max(MIN_EVIDENCE);
        self.lost_repeats += (f32::from(is_lost) - self.lost_repeats) / memory;
        is_lost
    }
}
