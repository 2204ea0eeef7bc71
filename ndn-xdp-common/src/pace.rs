//! How far a sender has run ahead of a rate.

use bytemuck::{Pod, Zeroable};

use crate::time::Time;

/// A rate, and how far ahead of it a burst may run.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Pace {
    pub ps_per_byte: u64,
    pub burst_ns: u64,
}

impl Pace {
    #[inline(always)]
    pub fn with_burst_of(bytes: u64, ps_per_byte: u64) -> Self {
        let burst_ns = Self { ps_per_byte, burst_ns: 0 }.ns_for(bytes);
        Self { ps_per_byte, burst_ns }
    }

    #[inline(always)]
    pub fn ns_for(&self, bytes: u64) -> u64 {
        bytes * self.ps_per_byte / 1000
    }
}

/// When a receiver that reads at some [`Pace`] will have read all that it has been sent.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub struct Backlog(Time);

impl Backlog {
    pub const EMPTY: Self = Self(Time(0));

    #[inline(always)]
    fn wait_ns(self, now: Time) -> u64 {
        self.0.0.saturating_sub(now.0)
    }

    #[inline(always)]
    pub fn is_empty(self, now: Time) -> bool {
        self.wait_ns(now) == 0
    }

    #[inline(always)]
    pub fn exceeds(self, pace: &Pace, now: Time) -> bool {
        self.wait_ns(now) > pace.burst_ns
    }

    #[inline(always)]
    pub fn add(&mut self, size: usize, pace: &Pace, now: Time) {
        // No debt outlasts the burst that ran it up.
        self.add_behind_at_most(2 * pace.burst_ns, size, pace, now);
    }

    /// Whatever was waiting beyond `most_ns` is forgotten.
    #[inline(always)]
    pub fn add_behind_at_most(&mut self, most_ns: u64, size: usize, pace: &Pace, now: Time) {
        self.0 = Time(now.0 + self.wait_ns(now).min(most_ns) + pace.ns_for(size as u64));
    }
}
