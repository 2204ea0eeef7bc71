//! Rationing new addresses, for each of which the forwarder opens a face.

use bytemuck::{Pod, Zeroable};

use crate::{barrier::opaque_index, time::Time};

/// A token bucket, kept as the time at which it will be full again.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub struct Bucket(u64);

impl Bucket {
    #[inline(always)]
    pub fn take(&mut self, now: Time, interval_ns: u64, burst: u64) -> bool {
        // A debt from an earlier, stricter policy is cut to what this one could have run up.
        self.0 = self.0.min(now.0 + burst * interval_ns);
        let full = self.0.max(now.0) + interval_ns;
        let has_token = full - now.0 <= burst * interval_ns;
        if has_token {
            self.0 = full;
        }
        has_token
    }

    /// Like `take`, but a refusal takes a token too. So nothing is given while the demand is above the rate.
    #[inline(always)]
    fn demand(&mut self, now: Time, interval_ns: u64, burst: u64) -> bool {
        self.0 = self.0.min(now.0 + 2 * burst * interval_ns).max(now.0) + interval_ns;
        self.is_within(now, interval_ns, burst)
    }

    #[inline(always)]
    fn is_within(&self, now: Time, interval_ns: u64, burst: u64) -> bool {
        self.0 <= now.0 + burst * interval_ns
    }
}

/// How many new faces of one kind the forwarder can bear.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct FacePrice {
    burst: u64,
    /// The time in which one more is earned.
    interval_ns: u64,
    /// The same for the pace at which the burst may be spent, which is about what NFD can do.
    surge_interval_ns: u64,
    /// The same for the pace at which arrivals are forgotten.
    arrival_interval_ns: u64,
}

impl FacePrice {
    const BURST_SPENT_IN_NS: u64 = 2_000_000_000;
    /// A flood is forgotten in twice this time.
    const CROWD_FORGOTTEN_IN_NS: u64 = 20_000_000_000;

    pub fn new(burst: u64, per_second: f64) -> Self {
        let interval_ns = (1e9 / per_second) as u64;
        Self {
            burst,
            interval_ns,
            surge_interval_ns: interval_ns.min(Self::BURST_SPENT_IN_NS / burst),
            arrival_interval_ns: interval_ns.min(Self::CROWD_FORGOTTEN_IN_NS / burst),
        }
    }

    /// The ports of one host get half of what their interface does.
    #[inline(always)]
    pub(super) fn admits_port(&self, ports: &mut Bucket, now: Time) -> bool {
        ports.take(now, 2 * self.interval_ns, self.burst / 2)
    }
}

/// Addresses that ask for the first, second, third or a later time each have a ration of their own. A forger must
/// ask as often as honest newcomers do in order to take theirs.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Ration {
    budgets: [Bucket; Ration::TIERS],
    surges: [Bucket; Ration::TIERS],
    /// Every new address, let in or not.
    arrivals: Bucket,
    start_up: Bucket,
}

impl Ration {
    const TIERS: usize = 4;

    #[inline(always)]
    pub fn admits(&mut self, asks: u64, price: &FacePrice, now: Time) -> bool {
        let tier = opaque_index((asks as usize).clamp(1, Self::TIERS) - 1) % Self::TIERS;
        // A crowd that one budget covers is no flood, however fast it came. That shows by the time of its first retry.
        let is_crowd = if asks <= 1 {
            self.arrivals.demand(now, price.arrival_interval_ns, price.burst);
            false
        } else {
            !self.is_flooded(price, now)
        };
        let surge = &mut self.surges[tier];
        let at_once = price.burst.div_ceil(8);
        // A tier that is flooded lets nobody in, and honest newcomers move on to the next. The last has no next.
        let is_in_pace = if tier + 1 < Self::TIERS {
            surge.demand(now, price.surge_interval_ns, at_once)
        } else {
            surge.take(now, price.surge_interval_ns, at_once)
        };
        (is_crowd || is_in_pace) && self.budgets[tier].take(now, price.interval_ns, price.burst)
    }

    /// Whether more new addresses have lately come than one budget covers.
    #[inline(always)]
    fn is_flooded(&self, price: &FacePrice, now: Time) -> bool {
        !self.arrivals.is_within(now, price.arrival_interval_ns, price.burst)
    }

    /// Whether an address that has been refused is one of a crowd, and has only to retry.
    #[inline(always)]
    pub fn only_defers(&self, asks: u64, price: &FacePrice, now: Time) -> bool {
        asks < Self::TIERS as u64 && !self.is_flooded(price, now)
    }

    /// Just after we start, every neighbour that the forwarder already has looks new.
    #[inline(always)]
    pub fn admits_at_start_up(&mut self, price: &FacePrice, now: Time) -> bool {
        self.start_up.take(now, price.interval_ns, Self::TIERS as u64 * price.burst)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_crowd_gets_in_and_a_flood_shuts_only_its_own_tier() {
        let price = FacePrice::new(256, 4.0);
        let at = |micros: u64| Time(micros * 1000);
        let crowd = &mut Ration::zeroed();
        assert!((0..256).all(|number| crowd.admits(1, &price, at(number * 10_000))));

        let at_once = &mut Ration::zeroed();
        assert_eq!((0..200).filter(|_| at_once.admits(1, &price, at(0))).count(), 32);
        assert!((32..200).all(|_| at_once.admits(2, &price, at(1_000_000))));

        let flooded = &mut Ration::zeroed();
        assert_eq!((0..50_000).filter(|number| flooded.admits(1, &price, at(number * 200))).count(), 32);
        assert_eq!((0..200).filter(|_| flooded.admits(2, &price, at(10_000_000))).count(), 32);

        // A minute later, a crowd fares as if there had been no flood.
        assert_eq!((0..200).filter(|_| flooded.admits(1, &price, at(70_000_000))).count(), 32);
        assert!((32..200).all(|_| flooded.admits(2, &price, at(71_000_000))));
    }
}
