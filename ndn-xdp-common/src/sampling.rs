//! Which requests the agent hears of. Each CPU has a budget of its own, so no line is shared.

use bytemuck::{Pod, Zeroable};

use crate::{hash::Secret, time::Time, wire::envelope::Endpoint};

/// A window is 2^26 ns, or 67 ms.
const WINDOW_BITS: u32 = 26;
const BUCKET_BITS: u32 = 8;
/// 30,000 requests a second: room for a face that sends 20,000 unevenly.
const FACE_SHARE: u32 = 2048;
/// Once a window has given this many samples, faces are cut to [`BUSY_FACE_SHARE`].
const BUSY: u32 = 2 * FACE_SHARE;
const BUSY_FACE_SHARE: u32 = 32;
/// A sample stands for one in this many of its sender's unsampled requests, so that no one name gets them all.
const SPREAD: u32 = 64;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct SenderCount {
    window: u32,
    samples: u32,
    /// Requests that no sample has stood for yet.
    unsampled: u32,
}

impl SenderCount {
    #[inline(always)]
    fn within(&mut self, window: u32) -> &mut Self {
        if self.window != window {
            // After a pause, the next request says nothing of the earlier ones.
            let unsampled = if self.window.wrapping_add(1) == window { self.unsampled } else { 0 };
            *self = Self { window, samples: 0, unsampled };
        }
        self
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Budget {
    all: SenderCount,
    senders: [SenderCount; 1 << BUCKET_BITS],
}

impl Budget {
    /// Gives nothing unless this request is sampled, and then how many unsampled ones it stands for.
    #[inline(always)]
    pub fn take(&mut self, sender: &Endpoint, now: Time, secret: &Secret) -> Option<u16> {
        let window = (now.0 >> WINDOW_BITS) as u32;
        let address = sender.mac.0 ^ sender.ip.0 ^ sender.ip.1 ^ sender.port << 48;
        let bucket = address.wrapping_mul(secret.0[0] | 1) >> (64 - BUCKET_BITS);
        let own = self.senders[bucket as usize].within(window);
        if own.samples >= FACE_SHARE || self.all.within(window).samples >= BUSY && own.samples >= BUSY_FACE_SHARE {
            own.unsampled += 1;
            return None;
        }
        own.samples += 1;
        self.all.samples += 1;
        let others = own.unsampled.div_ceil(SPREAD).min(u16::MAX.into());
        own.unsampled -= others;
        Some(others as u16)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::envelope::Mac;

    /// Samples in one second from a face that sends `loud_rate`, and from one that sends 100.
    fn sampled(loud_rate: u64) -> (u64, u64) {
        let mut budget = Budget::zeroed();
        let secret = Secret([0x9e37_79b9_7f4a_7c15, 0]);
        let mut take = |mac, now| {
            u64::from(budget.take(&Endpoint { mac: Mac(mac), ..Endpoint::zeroed() }, now, &secret).is_some())
        };
        (0..loud_rate).fold((0, 0), |(loud, quiet), i| {
            let now = Time(i * 1_000_000_000 / loud_rate);
            (loud + take(2, now), quiet + if i % (loud_rate / 100) == 0 { take(4, now) } else { 0 })
        })
    }

    #[test]
    fn every_request_is_seen_below_the_budget() {
        assert_eq!(sampled(20_000), (20_000, 100));
    }

    #[test]
    fn a_loud_faces_samples_stand_for_all_but_its_last_window() {
        let mut budget = Budget::zeroed();
        let sender = Endpoint::zeroed();
        let samples = (0..2_000_000).filter_map(|number| budget.take(&sender, Time(number * 1000), &Secret([1, 2])));
        let estimate: u64 = samples.map(|others| 1 + u64::from(others)).sum();
        assert!((2_000_000 - (1 << WINDOW_BITS) / 1000..=2_000_000).contains(&estimate), "{estimate}");
    }

    #[test]
    fn a_loud_face_is_capped_and_drowns_nobody() {
        let (loud, quiet) = sampled(2_000_000);
        assert!(loud < 32_000, "{loud}");
        assert_eq!(quiet, 100);
    }
}
