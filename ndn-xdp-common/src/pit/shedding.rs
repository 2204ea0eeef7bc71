//! Dropping a flood unread, so that it cannot take a core by the work of refusing it.
//!
//! Each CPU judges half a million refused Interests a second from one sender, which is ten times what NFD can read. While
//! a sender is ahead of that, its other Interests are dropped without a look at their names.

use crate::{reason::Reason, set_hash::SetHasher, time::Time, wire::envelope::FlowKey};

const NS_FOR_A_REFUSAL: u64 = 2000;
/// A burst of 10,000 is judged in full.
const BURST_NS: u64 = 20_000_000;
const FLOOD_BITS: u32 = 6;

/// A sender that has lately been refused.
#[repr(C)]
struct Flood {
    key: [u64; 2],
    /// When its refusals so far would end, at the rate that we grant.
    judged_until: Time,
    /// Its Interests that were dropped unread since the last refusal, and that refusal's reason.
    unread: u64,
    reason: Reason,
}

/// It is valid as all zeros.
#[repr(C)]
pub struct Shedding {
    /// When the last sender will no longer be ahead, or zero.
    until: Time,
    floods: [Flood; 1 << FLOOD_BITS],
}

impl Shedding {
    /// The place and the key of a flow, less its source port. What the same sender has routed elsewhere is another flow.
    #[inline(always)]
    fn flood_of(&mut self, flow: &FlowKey, ifindex: u64, hasher: &SetHasher) -> (&mut Flood, [u64; 2]) {
        let [from, to] = [&flow.from, &flow.to].map(|end| hasher.address(end, flow.transport));
        let key = [from, to ^ flow.to.port << 32 ^ ifindex.rotate_right(16)];
        let place = from.wrapping_add(ifindex).wrapping_mul(hasher.secret.0[0] | 1) >> (64 - FLOOD_BITS);
        (&mut self.floods[place as usize], key)
    }

    /// Whether [`Self::reason_to_drop`] is worth asking.
    #[inline(always)]
    pub fn is_active(&self) -> bool {
        self.until != Time(0)
    }

    #[inline(always)]
    pub fn reason_to_drop(&mut self, flow: &FlowKey, ifindex: u64, hasher: &SetHasher, now: Time) -> Option<Reason> {
        if now >= self.until {
            self.until = Time(0);
            return None;
        }
        let (flood, key) = self.flood_of(flow, ifindex, hasher);
        if flood.key[0] != key[0] || flood.key[1] != key[1] || flood.judged_until.0 <= now.0 + BURST_NS {
            return None;
        }
        flood.unread += 1;
        Some(flood.reason)
    }

    /// Gives how many of the sender's Interests have been dropped unread since its last refusal.
    #[inline(always)]
    pub fn on_refusal(&mut self, flow: &FlowKey, ifindex: u64, hasher: &SetHasher, reason: Reason, now: Time) -> u64 {
        let (flood, key) = self.flood_of(flow, ifindex, hasher);
        if flood.key[0] != key[0] || flood.key[1] != key[1] {
            if flood.judged_until > now {
                return 0;
            }
            flood.key = key;
            flood.unread = 0;
        }
        // Frames that cannot be dropped unread are still refused, but run up no debt beyond the burst.
        let judged_until = flood.judged_until.0.max(now.0).min(now.0 + BURST_NS) + NS_FOR_A_REFUSAL;
        flood.judged_until = Time(judged_until);
        flood.reason = reason;
        let unread = core::mem::take(&mut flood.unread);
        if judged_until > now.0 + BURST_NS {
            // It lasts a while longer, so that it is not switched on and off for each refusal.
            self.until = Time(now.0 + BURST_NS);
        }
        unread
    }
}

#[cfg(test)]
mod tests {
    use bytemuck::Zeroable;

    use super::*;
    use crate::{hash::Secret, wire::envelope::Mac};

    /// Of a flood for 100 ms, the share that is judged. Nothing of another sender may be dropped meanwhile.
    fn judged_share(ns_between_frames: u64) -> f64 {
        let flood = || Flood { key: [0; 2], judged_until: Time(0), unread: 0, reason: Reason::ServedByXdp };
        let mut shedding = Shedding { until: Time(0), floods: core::array::from_fn(|_| flood()) };
        let hasher = SetHasher::new(Secret([5, 6]));
        let count = 100_000_000 / ns_between_frames;
        let mut flooder = FlowKey::zeroed();
        let mut other = FlowKey::zeroed();
        let mut judged = 0;
        let mut reported = 0;
        flooder.from.mac = Mac(2);
        for number in 1..=count {
            let now = Time(number * ns_between_frames);
            other.from.mac = Mac(2 + 2 * number);
            assert_eq!(shedding.reason_to_drop(&other, 1, &hasher, now), None);
            if shedding.reason_to_drop(&flooder, 1, &hasher, now).is_none() {
                judged += 1;
                reported += 1 + shedding.on_refusal(&flooder, 1, &hasher, Reason::OverShare, now);
            }
        }
        assert!(count - reported <= NS_FOR_A_REFUSAL / ns_between_frames);
        assert_eq!(shedding.reason_to_drop(&flooder, 1, &hasher, Time(100_000_000 + NS_FOR_A_REFUSAL)), None);
        judged as f64 / count as f64
    }

    #[test]
    fn only_what_exceeds_the_rate_is_dropped_unread() {
        assert_eq!(judged_share(2000), 1.0);
        assert!((judged_share(100) - 0.06).abs() < 0.001);
    }
}
