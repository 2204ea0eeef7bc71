//! Dividing the store into shares and caps. Room is counted in slots.

use super::account::Account;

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
/// Newcomers who keep asking add a share each to theirs, up to this part of the store. They may all be one forger.
const MAX_NEWCOMERS_PART: f32 = 2.0 / 3.0;
/// So many add only half a share each. They will soon have their own, and a few forged ones should gain little.
const FEW_REGULARS: f32 = 12.0;
/// Caps are cut only if the faces that lose repeats together want this part of the store. A poller that is a little
/// over its cap costs the others little.
const GREEDY: f32 = 0.4;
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

        // A set of repeated names that fits loses nothing, and keeps the whole cap. One that does not fit loses some, which
        // cuts the cap, so that it loses more, down to `MIN_CAP`. That is what tells false locality from a stream.
        let is_cutting = active().map(|(account, _)| account.repeated_room).sum::<f32>() > GREEDY * self.total;
        let kept = |account: &Account| if is_cutting { 1.0 - account.lost_repeats } else { 1.0 };

        let pools = active().filter(|(account, _)| account.is_pool()).count().max(1) as f32;
        let established: f32 = active().filter(|(account, _)| !account.is_pool()).map(|it| it.0.weight).sum();
        let most_regulars = established * MAX_NEWCOMERS_PART / (1.0 - MAX_NEWCOMERS_PART) / pools;
        let weight = |account: &Account| account.weight * faces_in(account, most_regulars / account.weight);

        // Room that a face has no use for, or that its cut cap denies it, is divided among the others.
        let claim = |account: &Account| weight(account) * (MAX_CAP * kept(account)).clamp(MIN_CAP, 1.0);
        let share = level(self.total, active().map(|(account, _)| (self.demand(account), claim(account))));

        let undiscounted = active().filter(|(_, discount)| **discount == 1.0);
        let lack: f32 = undiscounted.map(|(account, _)| self.lack(account, share)).sum();
        self.steer_lending(lack, active().count());

        let all_demand: f32 = active().map(|(account, _)| self.demand(account)).sum();
        for account in accounts.iter_mut().filter(|account| account.owner.is_some()) {
            let least = if account.is_pool() { NEWCOMERS_PART * self.total / pools } else { 0.0 };
            let without_regulars = account.weight * share.max(least);
            account.share = without_regulars.max(weight(account) * share);
            let most = self.uncut_cap(without_regulars).max(MAX_NEWCOMERS_PART * self.total);
            let cap = self.uncut_cap(account.share).min(most) * kept(account);
            let others_demand = all_demand - if account.is_idle { 0.0 } else { self.demand(account) };
            account.cap = cap.max(MIN_CAP * account.share).max(self.total - others_demand);
        }
    }

    fn steer_lending(&mut self, lack: f32, faces: usize) {
        let by_chance = (TOLERANCE * self.total).max((faces as f32).sqrt() * self.usual_room);
        let step = if lack > by_chance { -LENDING_STEP } else { LENDING_STEP / 4.0 };
        self.lending = (self.lending + step).clamp(0.0, 1.0);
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

    fn uncut_cap(&self, share: f32) -> f32 {
        let most = (MAX_CAP * share).max(MAX_CAP_ENTRIES * self.usual_room);
        share + self.lending * (most - share)
    }
}

/// The faces that an account stands for. Newcomers who scan, or lose half of their repeats, are only one.
fn faces_in(account: &Account, most: f32) -> f32 {
    let regulars = account.regulars[0].max(account.regulars[1]) as f32;
    let faces = (regulars - regulars.min(FEW_REGULARS) / 2.0).min(most);
    if account.is_uncacheable() { 1.0 } else { (faces * (1.0 - 2.0 * account.lost_repeats)).max(1.0) }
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
