//! The checks that wait for the CPU, and the share of it that they may have.

use std::{collections::VecDeque, time::Duration};

use hashlink::LinkedHashMap;
use ndn_xdp_common::time::Time;

use crate::defence::FaceId;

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

/// How busy the checks are.
#[derive(Clone, Copy)]
pub struct Load {
    /// For a check that someone waits for.
    pub has_room: bool,
    pub is_exhausted: bool,
}

pub struct CheckQueue<J> {
    /// Faces take turns, so that what one has queued before it was accused holds up no other.
    urgent: LinkedHashMap<Option<FaceId>, VecDeque<J>>,
    urgent_len: usize,
    idle: VecDeque<J>,
    share: f64,
    /// When the work done so far will have been paid for.
    paid_at: Time,
}

impl<J> CheckQueue<J> {
    pub fn new(cpu_percent: f64) -> Self {
        let share = cpu_percent / 100.0;
        Self { urgent: LinkedHashMap::new(), urgent_len: 0, idle: VecDeque::new(), share, paid_at: Time(0) }
    }

    pub fn len(&self) -> usize {
        self.urgent_len + self.idle.len()
    }

    pub fn has_room(&self, occasion: Occasion) -> bool {
        if occasion == Occasion::Idle { self.len() < MAX_IDLE } else { self.urgent_len < MAX_URGENT }
    }

    /// Call only if it has room. `asker` is the face whose request calls for the check.
    pub fn push(&mut self, job: J, occasion: Occasion, asker: Option<FaceId>) {
        if occasion == Occasion::Idle {
            return self.idle.push_back(job);
        }
        self.urgent_len += 1;
        match self.urgent.get_mut(&asker) {
            Some(queue) => queue.push_back(job),
            None => _ = self.urgent.insert(asker, [job].into()),
        }
    }

    pub fn load(&self, now: Time) -> Load {
        Load { has_room: self.has_room(Occasion::Hit), is_exhausted: self.is_exhausted(now) }
    }

    pub fn is_exhausted(&self, now: Time) -> bool {
        self.paid_at.since(now) > BURST / 2 || self.urgent_len > MAX_URGENT / 2
    }

    /// The next job, or how long to wait for the budget if there is one.
    pub fn next(&mut self, now: Time) -> Result<J, Option<Duration>> {
        let wait = self.paid_at.since(now).saturating_sub(if self.urgent.is_empty() { BURST / 4 } else { BURST });
        if !wait.is_zero() && self.len() > 0 {
            return Err(Some(wait));
        }
        let Some((asker, mut queue)) = self.urgent.pop_front() else { return self.idle.pop_front().ok_or(None) };
        let job = queue.pop_front();
        self.urgent_len -= 1;
        if !queue.is_empty() {
            self.urgent.insert(asker, queue);
        }
        job.ok_or(None)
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
    fn a_face_with_a_long_queue_holds_up_no_other() {
        let mut check_queue = CheckQueue::new(25.0);
        (0..2000).for_each(|job| check_queue.push(job, Occasion::Hit, Some(FaceId(66))));
        (5000..5002).for_each(|job| check_queue.push(job, Occasion::Hit, Some(FaceId(1))));
        let order: Vec<i32> = std::iter::from_fn(|| check_queue.next(Time(0)).ok()).collect();
        assert_eq!((&order[..6], order.len(), check_queue.len()), (&[0, 5000, 1, 5001, 2, 3][..], 2002, 0));
    }

    #[test]
    fn checks_keep_to_their_share_and_idle_ones_leave_a_reserve() {
        const CHECK: Duration = Duration::from_millis(1);
        for (occasion, ends_exhausted) in [(Occasion::Hit, true), (Occasion::Idle, false)] {
            let mut check_queue = CheckQueue::new(25.0);
            let mut now = Time(0);
            let mut done = 0;
            while now.since(Time(0)) < Duration::from_secs(100) {
                if check_queue.len() == 0 {
                    check_queue.push((), occasion, None);
                }
                now = now.after(match check_queue.next(now) {
                    Ok(()) => {
                        check_queue.spend(CHECK, now);
                        done += 1;
                        CHECK
                    }
                    Err(wait) => wait.unwrap(),
                });
            }
            assert!((25_000..=25_501).contains(&done), "{done}");
            assert_eq!(check_queue.is_exhausted(now), ends_exhausted);
        }
    }
}
