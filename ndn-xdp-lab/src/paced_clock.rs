//! A clock for paced traffic.

use std::time::{Duration, Instant};

/// A thread that is this much too late has been stalled.
const STALL: Duration = Duration::from_millis(100);

/// It leaves out the time for which its sender was stalled, so that the sender does not catch up in a burst.
pub struct PacedClock {
    began: Instant,
}

impl PacedClock {
    pub fn start() -> Self {
        Self { began: Instant::now() }
    }

    pub fn elapsed(&self) -> Duration {
        self.began.elapsed()
    }

    /// Goes back to the time that the sender `expected`, if it is far past that.
    pub fn leave_out_stall(&mut self, expected: Duration) {
        let delay = self.elapsed().saturating_sub(expected);
        if delay > STALL {
            self.began += delay;
        }
    }

    /// How long to wait with what is `due`.
    pub fn time_to(&mut self, due: Duration) -> Duration {
        self.leave_out_stall(due);
        due.saturating_sub(self.elapsed())
    }
}
