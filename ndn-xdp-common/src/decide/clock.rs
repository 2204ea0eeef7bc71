//! A clock for each CPU that is exact at modest rates and nearly free at high ones.

use bytemuck::{Pod, Zeroable};

use crate::layout::Time;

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
            (self.tick, self.readings) = (tick, 0);
        }
        let is_due = self.readings < EXACT_READINGS || self.readings.is_multiple_of(EXACT_READINGS);
        self.readings += 1;
        // Adding one keeps hits in order for LRU.
        self.last = if is_due { exact() } else { Time(self.last.0 + 1) };
        self.last
    }
}
