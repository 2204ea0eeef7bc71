//! Dividing the store into shares and caps. Room is counted in slots.

use super::account::{Account, Owner};

/// The most that a face holds while others want the room, in shares. Honest faces differ by that much.
const MAX_CAP: f32 = 2.0;
/// And in entries, where shares are so small that chance alone would put a face over two of them.
const MAX_CAP_ENTRIES: f32 = 4.0;
/// What is left to a face that repeats more names than its cap holds, in shares.
const MIN_CAP: f32 = 1.0 / 3.0;
/// What a face may claim back of its share, however many others are over theirs. The promise is a half, and the rest
/// covers the tolerance below.
const FLOOR: f32 = 0.625;
/// Faces that together lack less than this part of the store do so by chance.
const TOLERANCE: f32 = 1.0 / 64.0;
/// The newcomers stand for many faces, so on a router with many their share is this part of the store.
const NEWCOMERS_PART: f32 = 1.0 / 16.0;
/// How far lending falls at one review. It rises four times more slowly.
const LENDING_STEP: f32 = 1.0 / 64.0;

pub struct Caps {
    /// From 0, where a face's cap is its share, to 1, where it is [`MAX_CAP`] shares.
    lending: f32,
    /// All the room that is charged, and the mean of one entry.
    pub total: f32,
    pub usual_room: f32,
}

impl Caps {
    pub fn new() -> Self {
        Self { lending: 1.0, total: 0.0, usual_room: 1.0 }
    }

    /// Sets each open account's share and cap.
    pub fn divide(&mut self, accounts: &mut [Account], discounts: &[f32]) {
        let entries: u32 = accounts.iter().map(|account| account.entries).sum();
        self.total = accounts.iter().map(|account| account.held).sum::<f64>() as f32;
        self.usual_room = (self.total / entries.max(1) as f32).max(1.0);
        let active =
            || accounts.iter().zip(discounts).filter(|(account, _)| account.owner.is_some() && !account.is_idle);

        // Room that a face has no use for, or that its cut cap denies it, is divided among the others.
        let weight = |account: &Account| account.weight * (MAX_CAP * (1.0 - account.lost_repeats)).clamp(MIN_CAP, 1.0);
        let share = level(self.total, active().map(|(account, _)| (self.demand(account), weight(account))));

        let undiscounted = active().filter(|(_, discount)| **discount == 1.0);
        let lack: f32 = undiscounted.map(|(account, _)| self.lack(account, share)).sum();
        let by_chance = (TOLERANCE * self.total).max((active().count() as f32).sqrt() * self.usual_room);
        let step = if lack > by_chance { -LENDING_STEP } else { LENDING_STEP / 4.0 };
        self.lending = (self.lending + step).clamp(0.0, 1.0);

        let is_pool = |account: &Account| matches!(account.owner, Some(Owner::Newcomers(_)));
        let pools = active().filter(|(account, _)| is_pool(account)).count().max(1);
        let pool_share = share.max(NEWCOMERS_PART * self.total / pools as f32);
        for account in accounts.iter_mut().filter(|account| account.owner.is_some()) {
            account.share = account.weight * if is_pool(account) { pool_share } else { share };
            account.cap = self.cap(account);
        }
    }

    fn demand(&self, account: &Account) -> f32 {
        account.load() + account.missed_returns * self.usual_room
    }

    /// How far a face is below its floor. One that is above it offsets half an entry, as entries are whole.
    fn lack(&self, account: &Account, share: f32) -> f32 {
        // A quiet face always misses more than it holds, and is short of room only if it holds much less.
        let floor = (FLOOR * share * account.weight).min(self.demand(account) / 4.0);
        (floor - account.load()).max(-self.usual_room / 2.0)
    }

    /// A set of repeated names that fits loses nothing, and keeps the whole cap. One that does not fit loses some, which
    /// cuts the cap, so that it loses more, down to [`MIN_CAP`]. That is what tells false locality from a stream.
    fn cap(&self, account: &Account) -> f32 {
        let most = (MAX_CAP * account.share).max(MAX_CAP_ENTRIES * self.usual_room);
        let cap = account.share + self.lending * (most - account.share);
        (cap * (1.0 - account.lost_repeats)).max(MIN_CAP * account.share)
    }
}

/// Weighted max-min fairness: the level at which claims, each cut to the level times its weight, add up to `room`.
/// Each claim is a demand and a weight.
fn level(room: f32, claims: impl Iterator<Item = (f32, f32)>) -> f32 {
    let mut claims: Vec<(f32, f32)> = claims.map(|(demand, weight)| (demand / weight, weight)).collect();
    claims.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let mut room = f64::from(room);
    let mut weights: f64 = claims.iter().map(|claim| f64::from(claim.1)).sum();
    let mut level = room;
    for (demand_by_weight, weight) in claims {
        level = room / weights;
        if f64::from(demand_by_weight) >= level {
            break;
        }
        room -= f64::from(demand_by_weight * weight);
        weights -= f64::from(weight);
    }
    level as f32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_a_small_claim_leaves_goes_to_the_others_by_weight() {
        assert_eq!(level(100.0, [(500.0, 1.0), (10.0, 1.0), (500.0, 2.0)].into_iter()), 30.0);
        assert_eq!(level(100.0, [(500.0, 1.0); 4].into_iter()), 25.0);
        assert_eq!(level(100.0, [].into_iter()), 100.0);
    }
}
