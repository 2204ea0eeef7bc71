//! Our estimate of the queue at a qdisc that shapes.

use bytemuck::{Pod, Zeroable};

use crate::{
    pace::{Backlog, Pace},
    time::Time,
};

/// More than the forwarder's sockets can have in the queue. The qdisc must have dropped any more, so the estimate forgets it.
const FORWARDERS_BYTES: u64 = 512 << 10;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct ShaperQueue {
    backlog: Backlog,
    /// Whether it has been over its bound since it was last empty.
    has_been_long: u64,
}

impl ShaperQueue {
    pub const EMPTY: Self = Self { backlog: Backlog::EMPTY, has_been_long: 0 };
    /// A queue with this bound, in bytes, is never congested. A larger one could overflow a time.
    pub const NO_BOUND: u64 = 1 << 30;

    /// Adds a frame of `len` bytes.
    #[inline(always)]
    pub fn add(&mut self, len: usize, ps_per_byte: u32, bound: u64, now: Time) {
        let pace = Pace::with_burst_of(bound, ps_per_byte.into());
        let was_congested = self.is_congested(now);
        self.backlog.add_behind_at_most(pace.ns_for(bound + FORWARDERS_BYTES), len, &pace, now);
        self.has_been_long = (bound != Self::NO_BOUND && (was_congested || self.backlog.exceeds(&pace, now))).into();
    }

    /// It stays so until it is empty. Before that, more Data may wait inside the forwarder, and our replies would overtake it.
    #[inline(always)]
    pub fn is_congested(&self, now: Time) -> bool {
        self.has_been_long != 0 && !self.backlog.is_empty(now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A byte takes a nanosecond.
    fn add(queue: &mut ShaperQueue, len: usize, now: u64) {
        queue.add(len, 1000, 100, Time(now));
    }

    #[test]
    fn a_queue_is_congested_from_its_bound_until_it_is_empty() {
        let mut queue = ShaperQueue::EMPTY;
        add(&mut queue, 100, 0);
        assert!(!queue.is_congested(Time(0)));
        add(&mut queue, 1, 0);
        add(&mut queue, 10, 100);
        assert_eq!([110, 111].map(|now| queue.is_congested(Time(now))), [true, false]);
        add(&mut queue, 100, 111);
        assert!(!queue.is_congested(Time(111)));
    }

    #[test]
    fn a_queue_without_a_bound_is_never_congested() {
        let is_congested_under = |bound| {
            let mut queue = ShaperQueue::EMPTY;
            (0..3).for_each(|_| queue.add(1 << 29, u32::MAX, bound, Time(0)));
            queue.is_congested(Time(0))
        };
        assert_eq!([ShaperQueue::NO_BOUND - 1, ShaperQueue::NO_BOUND].map(is_congested_under), [true, false]);
    }

    #[test]
    fn a_flood_that_the_qdisc_drops_leaves_a_bounded_debt() {
        let mut queue = ShaperQueue::EMPTY;
        (0..1_000_000).for_each(|_| add(&mut queue, 1000, 0));
        assert_eq!([1, 2].map(|times| queue.is_congested(Time(times * FORWARDERS_BYTES))), [true, false]);
    }
}
