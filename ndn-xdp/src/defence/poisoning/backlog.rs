//! The checks that wait for the CPU, and the share of it that they may have.

use std::{collections::VecDeque, time::Duration};

use ndn_xdp_common::layout::Time;

const MAX_URGENT: usize = 4096;
const MAX_IDLE: usize = 32;
/// How far the checks may run ahead of their share. Idle ones stop at a quarter of it, and the
/// budget counts as exhausted at half, so that the rest is kept for honest first hits.
const BURST: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Occasion {
    Hit,
    BeforeStore,
    Idle,
}

pub struct Backlog<J> {
    urgent: VecDeque<J>,
    idle: VecDeque<J>,
    share: f64,
    /// When the work done so far will have been paid for.
    paid_at: Time,
}

impl<J> Backlog<J> {
    pub fn new(cpu_percent: f64) -> Self {
        Self { urgent: VecDeque::new(), idle: VecDeque::new(), share: cpu_percent / 100.0, paid_at: Time(0) }
    }

    pub fn len(&self) -> usize {
        self.urgent.len() + self.idle.len()
    }

    pub fn has_room(&self, occasion: Occasion) -> bool {
        if occasion == Occasion::Idle { self.len() < MAX_IDLE } else { self.urgent.len() < MAX_URGENT }
    }

    /// Call only if it has room.
    pub fn push(&mut self, job: J, occasion: Occasion) {
        if occasion == Occasion::Idle { &mut self.idle } else { &mut self.urgent }.push_back(job);
    }

    pub fn is_exhausted(&self, now: Time) -> bool {
        self.paid_at.since(now) > BURST / 2 || self.urgent.len() > MAX_URGENT / 2
    }

    /// The next job, or how long to wait for the budget if there is one.
    pub fn next(&mut self, now: Time) -> Result<J, Option<Duration>> {
        let (queue, credit) =
            if self.urgent.is_empty() { (&mut self.idle, BURST / 4) } else { (&mut self.urgent, BURST) };
        match self.paid_at.since(now).saturating_sub(credit) {
            wait if wait.is_zero() || queue.is_empty() => queue.pop_front().ok_or(None),
            wait => Err(Some(wait)),
        }
    }

    pub fn spend(&mut self, cpu: Duration, began: Time) {
        self.paid_at =
            self.paid_at.max(began).after(Duration::from_secs_f64((cpu.as_secs_f64() / self.share).min(3600.0)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn checks_keep_to_their_share_and_idle_ones_leave_a_reserve() {
        const CHECK: Duration = Duration::from_millis(1);
        for (occasion, ends_exhausted) in [(Occasion::Hit, true), (Occasion::Idle, false)] {
            let (mut backlog, mut now, mut done) = (Backlog::new(25.0), Time(0), 0);
            while now.since(Time(0)) < Duration::from_secs(100) {
                if backlog.len() == 0 {
                    backlog.push((), occasion);
                }
                now = now.after(match backlog.next(now) {
                    Ok(()) => {
                        backlog.spend(CHECK, now);
                        done += 1;
                        CHECK
                    }
                    Err(wait) => wait.unwrap(),
                });
            }
            assert!((25_000..=25_501).contains(&done), "{done}");
            assert_eq!(backlog.is_exhausted(now), ends_exhausted);
        }
    }
}
