//! The accounts of all faces, and the discounts that hold each to its cap.

use std::time::Duration;

use ndn_xdp_common::time::Time;
use rustc_hash::FxHashMap;

use super::{
    account::{Account, Outcome, Owner},
    account_id::AccountId,
    caps::Caps,
    habits::Familiarity,
    newcomers::Newcomers,
};
use crate::defence::{FaceId, pollution::Weights};

const MAX_ACCOUNTS: usize = 1 << 14;
/// How far a discount moves at one review. It falls fast to stop an attack, and rises slowly so as not to overshoot.
const MAX_FALL: f32 = 0.7;
const MAX_RISE: f32 = 1.05;
const MIN_DISCOUNT: f32 = 1e-5;
/// Below this discount, a face's requests are counted apart from the others'. Above it, that would cost more than it saves.
const SET_APART_BELOW: f32 = 0.5;
/// A scan takes no room, but its requests would blur the forecast for everyone. This only just sets it apart.
const SCAN_DISCOUNT: f32 = 0.45;
/// A face's demand is remembered for this many requests for each slot, and no flood can make that shorter than this time.
const DEMAND_REQUESTS: f32 = 16.0;
const DEMAND_TIME: Duration = Duration::from_secs(8);
/// A face is idle once it has had no use for the store for this long, and for as many requests as the store has slots.
const IDLE_AFTER: Duration = Duration::from_secs(2);
/// Failed trials are held against a face for this many requests for each entry, which is some 32 trials' length.
const TRIAL_MEMORY: f32 = 64.0;
/// A neighbour that pauses for less keeps its account, and is not rationed again.
const CLOSE_AFTER: Duration = Duration::from_mins(1);

pub struct Shares {
    /// The first belongs to nobody, and holds the entries that no known face has asked for.
    accounts: Vec<Account>,
    /// By account. They are read for each entry that is compared, so they lie close together.
    discounts: Vec<f32>,
    ids: FxHashMap<Owner, AccountId>,
    closed: Vec<AccountId>,
    newcomers: Newcomers,
    weights: Weights,
    /// The faces that a detector accuses, each with the most that its requests may count for.
    accused: FxHashMap<FaceId, f32>,
    pub caps: Caps,
    capacity: usize,
    unreviewed: usize,
    reviewed_at: Time,
    /// Whether any Data has found the store full since the last review.
    has_been_full: bool,
}

impl Shares {
    pub fn new(capacity: usize) -> Self {
        Self {
            accounts: vec![Account::default()],
            discounts: vec![1.0],
            ids: FxHashMap::default(),
            closed: Vec::new(),
            newcomers: Newcomers::new(),
            weights: Weights::default(),
            accused: FxHashMap::default(),
            caps: Caps::new(),
            capacity,
            unreviewed: 0,
            reviewed_at: Time(0),
            has_been_full: false,
        }
    }

    pub fn account(&self, id: AccountId) -> &Account {
        &self.accounts[usize::from(id.0)]
    }

    fn account_mut(&mut self, id: AccountId) -> &mut Account {
        &mut self.accounts[usize::from(id.0)]
    }

    /// What the account's requests count for, from 0 to 1.
    pub fn discount(&self, id: AccountId) -> f32 {
        self.discounts[usize::from(id.0)]
    }

    pub fn is_set_apart(&self, id: AccountId) -> bool {
        self.discount(id) < SET_APART_BELOW
    }

    pub fn is_open(&self, id: AccountId) -> bool {
        self.account(id).owner.is_some()
    }

    /// The face's own account, or else that of its interface's newcomers.
    pub fn find(&self, face: FaceId, interface: u32) -> Option<AccountId> {
        self.ids.get(&Owner::Face(face)).or_else(|| self.ids.get(&Owner::Newcomers(interface))).copied()
    }

    pub fn set_weights(&mut self, weights: Weights) {
        self.weights = weights;
        for account in &mut self.accounts {
            account.weight = account.owner.map_or(0.0, |owner| weight_of(&self.weights, owner, account.interface));
        }
    }

    pub fn set_accused(&mut self, faces: &[FaceId], most: f32) {
        self.accused = faces.iter().map(|&face| (face, most.max(MIN_DISCOUNT))).collect();
    }

    /// The account that a request of `face` goes to.
    pub fn identify(&mut self, face: FaceId, interface: u32, now: Time) -> AccountId {
        if let Some(&own) = self.ids.get(&Owner::Face(face)) {
            return own;
        }
        let pool = self.open(Owner::Newcomers(interface), interface).unwrap_or_default();
        let is_established = self.weights.faces.contains_key(&face) || self.newcomers.admits(face, self.ids.len(), now);
        self.account_mut(pool).regulars[0] += u32::from(!is_established && self.newcomers.counts_as_regular(face));
        is_established.then(|| self.open(Owner::Face(face), interface)).flatten().unwrap_or(pool)
    }

    fn open(&mut self, owner: Owner, interface: u32) -> Option<AccountId> {
        if let Some(&id) = self.ids.get(&owner) {
            return Some(id);
        }
        if self.closed.is_empty() && self.accounts.len() < MAX_ACCOUNTS {
            self.closed.push(AccountId(self.accounts.len() as u16));
            self.accounts.push(Account::default());
            self.discounts.push(1.0);
        }
        let id = self.closed.pop()?;
        let weight = weight_of(&self.weights, owner, interface);
        self.account_mut(id).reopen(owner, interface, weight);
        self.ids.insert(owner, id);
        Some(id)
    }

    pub fn charge(&mut self, id: AccountId, room: f32) {
        let account = self.account_mut(id);
        account.entries += 1;
        account.held += f64::from(room);
    }

    pub fn release(&mut self, id: AccountId, room: f32) {
        let account = self.account_mut(id);
        account.entries -= 1;
        account.held = if account.entries == 0 { 0.0 } else { account.held - f64::from(room) };
    }

    /// `asker` has had a hit on an entry that `holder` was charged for during `wait` requests. If the holder is over its
    /// share, the asker takes that charge over. Otherwise the first of a group would pay for all who follow it.
    pub fn share_cost(&mut self, holder: AccountId, asker: AccountId, room: f32, wait: u32) {
        let fullness = |id: AccountId| self.account(id).load() / self.account(id).share;
        if self.is_open(holder) && fullness(holder) > fullness(asker).max(1.0) {
            let cost = room * (wait as f32 / self.short_memory()).min(1.0);
            self.account_mut(holder).taken_over -= cost;
            self.account_mut(asker).taken_over += cost;
        }
    }

    /// Whether `holder` may have an entry in place of one of `victim`'s. At its cap it can take only from itself, and
    /// from faces that are discounted more. So the cap holds even before the discount has caught up.
    pub fn may_displace(&mut self, holder: AccountId, room: f32, victim: Option<AccountId>) -> bool {
        let account = self.account(holder);
        let is_allowed = account.owner.is_none()
            || account.load() < account.cap
            || victim.is_some_and(|victim| victim == holder || self.discount(victim) < self.discount(holder));
        if !is_allowed {
            self.account_mut(holder).refused += room;
        }
        is_allowed
    }

    /// Whether the account may have more room on trial.
    pub fn may_try(&self, id: AccountId, room: f32) -> bool {
        let account = self.account(id);
        account.owner.is_some() && account.tried + room <= account.cap.min(self.caps.total)
    }

    pub fn count_trial(&mut self, id: AccountId, room: f32) {
        let account = self.account_mut(id);
        account.tried = (account.tried + room).max(0.0);
    }

    /// Whether it would keep half of its share without one of its entries, or has no use for them.
    pub fn can_spare(&self, id: AccountId) -> bool {
        let account = self.account(id);
        account.owner.is_none() || account.is_idle || account.load() - self.caps.usual_room > account.share / 2.0
    }

    pub fn on_data(&mut self, face: FaceId, interface: u32, is_store_full: bool) {
        self.has_been_full |= is_store_full;
        if let Some(id) = self.find(face, interface) {
            self.account_mut(id).offers += 1.0;
        }
    }

    /// The part of the store that is the account's when every active face wants its own. It has more while they do not.
    pub fn least_share(&self, id: AccountId) -> f32 {
        let others =
            self.accounts.iter().zip(0..).filter(|&(it, index)| it.owner.is_some() && !it.is_idle && index != id.0);
        let own = self.account(id).weight;
        own / (own + others.map(|(account, _)| account.weight).sum::<f32>())
    }

    /// Comes before the request is counted, as it may be part of a pattern.
    pub fn note_habits(&mut self, id: AccountId, familiarity: Familiarity) {
        if let Some(leader) = familiarity.leader {
            self.account_mut(leader).habits.on_followed();
            self.account_mut(leader).has_had_use = true;
        }
        let memory = 8 * self.capacity.max(100);
        self.account_mut(id).habits.on_request(familiarity, memory);
    }

    /// If the face's discount has decided the request, gives whether it is a lost repeat.
    pub fn on_request(
        &mut self,
        id: AccountId,
        familiarity: Familiarity,
        outcome: Outcome,
        gross_worth: f32,
    ) -> Option<bool> {
        self.unreviewed += 1;
        let is_own_hit = matches!(outcome, Outcome::Hit(Some(holder)) if holder == id || self.discount(holder) < 1.0);
        let is_decided = (is_own_hit || outcome == Outcome::Denied) && self.discount(id) < 1.0;
        let usual_room = self.caps.usual_room;
        let account = self.account_mut(id);
        account.on_request(familiarity, outcome);
        if is_own_hit {
            account.on_own_hit(gross_worth);
        }
        let is_denied_repeat = outcome == Outcome::Denied && familiarity.repeated_after.is_some();
        is_decided.then(|| account.on_discounted_request(is_denied_repeat, gross_worth, usual_room))
    }

    /// In requests: a few times what it takes to turn the store over, or enough to hear each face.
    fn short_memory(&self) -> f32 {
        (4 * self.capacity).max(32 * self.accounts.len()) as f32
    }

    /// Moves each discount towards what holds its face at its cap.
    pub fn review_if_due(&mut self, now: Time) {
        // A review takes time for each account.
        if self.unreviewed < (self.capacity / 8).max(2 * self.accounts.len()).max(32) {
            return;
        }
        let requests = std::mem::take(&mut self.unreviewed);
        let elapsed = now.since(std::mem::replace(&mut self.reviewed_at, now));
        self.note_idleness(requests, elapsed);
        if self.newcomers.begins_interval(now) {
            self.accounts.iter_mut().for_each(|account| account.regulars = [0, account.regulars[0]]);
        }
        self.caps.divide(&mut self.accounts, &self.discounts);
        self.steer_discounts();
        self.forget(requests as f32, elapsed);
    }

    fn note_idleness(&mut self, requests: usize, elapsed: Duration) {
        let many = self.capacity.max(8 * self.accounts.len());
        for account in &mut self.accounts {
            let has_had_use = std::mem::take(&mut account.has_had_use);
            account.idle_requests = if has_had_use { 0 } else { account.idle_requests + requests };
            account.idle_time = if has_had_use { Duration::ZERO } else { account.idle_time + elapsed };
            account.is_idle = account.idle_requests > many && account.idle_time > IDLE_AFTER;
            if account.has_asked {
                account.last_asked = self.reviewed_at;
            }
        }
    }

    fn steer_discounts(&mut self) {
        let has_been_full = std::mem::take(&mut self.has_been_full);
        let requests: f32 = self.accounts.iter().map(|account| account.requests).sum();
        let total = self.caps.total;
        for (account, discount) in self.accounts.iter_mut().zip(&mut self.discounts).filter(|it| it.0.owner.is_some()) {
            let wanted = account.load() + std::mem::take(&mut account.refused);
            let step = if has_been_full && wanted > 0.0 { (account.cap / wanted).powf(0.25) } else { MAX_RISE };
            // A silent face stays discounted, or what an attack has left behind would regain its worth.
            let most = if std::mem::take(&mut account.has_asked) { MAX_RISE } else { 1.0 };
            *discount = (*discount * step.clamp(MAX_FALL, most)).clamp(MIN_DISCOUNT, 1.0);
            let is_loud = account.requests * total > 2.0 * requests * account.share;
            account.is_scanning = is_loud && account.is_uncacheable();
            if account.is_scanning && has_been_full {
                *discount = discount.min(SCAN_DISCOUNT);
            }
            // Newcomers share an account, and one of them must not cost the others their hits.
            if let Some(Owner::Face(face)) = account.owner
                && let Some(&most) = self.accused.get(&face).filter(|_| has_been_full)
            {
                *discount = discount.min(most);
            }
            // Nobody else wants any room. The margin is for rounding.
            if account.cap >= 0.999 * total {
                *discount = 1.0;
            }
        }
    }

    fn forget(&mut self, requests: f32, elapsed: Duration) {
        let short = (-requests / self.short_memory()).exp();
        let by_requests = requests / (DEMAND_REQUESTS * self.capacity.max(100) as f32);
        let trials = (-requests / (TRIAL_MEMORY * self.caps.total.max(1.0) / self.caps.usual_room)).exp();
        let long = (-by_requests.min(elapsed.div_duration_f32(DEMAND_TIME))).exp();
        for ((account, discount), id) in self.accounts.iter_mut().zip(&mut self.discounts).zip(0..) {
            account.taken_over *= short;
            account.requests *= short;
            account.cacheable *= short;
            account.offers *= short;
            account.tried *= trials;
            account.missed_returns *= long;
            account.estimate_repeats(long, self.caps.total);
            if *discount == 1.0 {
                account.lost_repeats *= long;
            }
            let has_left =
                account.is_idle && account.entries == 0 && self.reviewed_at.since(account.last_asked) > CLOSE_AFTER;
            if let Some(owner) = account.owner.take_if(|_| has_left) {
                *discount = 1.0;
                self.ids.remove(&owner);
                self.closed.push(AccountId(id));
            }
        }
    }
}

fn weight_of(weights: &Weights, owner: Owner, interface: u32) -> f32 {
    let own = match owner {
        Owner::Face(face) => weights.faces.get(&face),
        Owner::Newcomers(_) => None,
    };
    own.or(weights.interfaces.get(&interface)).copied().unwrap_or(1.0)
}
