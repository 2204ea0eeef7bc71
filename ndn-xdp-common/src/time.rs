//! Time, and a clock for each CPU that is exact at modest rates and nearly free at high ones.

use core::time::Duration;

use bytemuck::{Pod, Zeroable};

/// Nanoseconds on `CLOCK_MONOTONIC`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(transparent)]
pub struct Time(pub u64);

impl Time {
    pub fn after(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration.as_nanos().try_into().unwrap_or(u64::MAX)))
    }

    pub const fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// In each timer tick, this many readings are exact. After that, one in as many is.
const EXACT_READINGS: u64 = 64;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Clock {
    tick: u64,
    readings: u64,
    last: Time,
}

impl Clock {
    /// A reading is never ahead, and at most this far behind: a few of the slowest timer ticks.
    pub const MAX_LAG_NS: u64 = 50_000_000;

    /// `tick` is the kernel's count of timer ticks, which costs nothing to read.
    #[inline(always)]
    pub fn read(&mut self, tick: u64, exact: impl FnOnce() -> Time) -> Time {
        if tick != self.tick {
            self.tick = tick;
            self.readings = 0;
        }
        let is_due = self.readings < EXACT_READINGS || self.readings.is_multiple_of(EXACT_READINGS);
        self.readings += 1;
        // Adding one keeps hits in order for LRU.
        self.last = if is_due { exact() } else { Time(self.last.0 + 1) };
        self.last
    }
}
