//! What is still to happen in a simulation, in order of time and then of scheduling.

use std::{
    cmp::{Ordering, Reverse},
    collections::{BinaryHeap, VecDeque},
};

use ndn_xdp_common::time::Time;

/// Events with the same delay are scheduled in order, and most networks have few delays: a link's, a tick's and an
/// Interest's lifetime. So a few plain queues take nearly all events, and spare them the heap.
const LANES: usize = 4;

struct Event<T> {
    /// The time, and then the order of scheduling.
    when: (Time, u64),
    what: T,
}

impl<T> Ord for Event<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        self.when.cmp(&other.when)
    }
}

impl<T> PartialOrd for Event<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T> PartialEq for Event<T> {
    fn eq(&self, other: &Self) -> bool {
        self.when == other.when
    }
}

impl<T> Eq for Event<T> {}

pub struct Agenda<T> {
    /// Each is in order.
    lanes: [VecDeque<Event<T>>; LANES],
    /// The events that fit at the end of no lane.
    others: BinaryHeap<Reverse<Event<T>>>,
    /// How many events there have been.
    pub scheduled: u64,
}

impl<T> Agenda<T> {
    pub fn new() -> Self {
        Self { lanes: [const { VecDeque::new() }; LANES], others: BinaryHeap::new(), scheduled: 0 }
    }

    #[inline]
    pub fn schedule(&mut self, at: Time, what: T) {
        self.scheduled += 1;
        let event = Event { when: (at, self.scheduled), what };
        match self.lanes.iter_mut().find(|lane| lane.back().is_none_or(|last| last.when.0 <= at)) {
            Some(lane) => lane.push_back(event),
            None => self.others.push(Reverse(event)),
        }
    }

    /// Takes the next event, unless it comes after `end`.
    #[inline]
    pub fn next_until(&mut self, end: Time) -> Option<(Time, T)> {
        let mut earliest = self.others.peek().map_or((Time(u64::MAX), u64::MAX), |first| first.0.when);
        let mut its_lane = None;
        for lane in &mut self.lanes {
            if let Some(first) = lane.front().filter(|first| first.when < earliest) {
                earliest = first.when;
                its_lane = Some(lane);
            }
        }
        if earliest.0 > end {
            return None;
        }
        let event = match its_lane {
            Some(lane) => lane.pop_front()?,
            None => self.others.pop()?.0,
        };
        Some((event.when.0, event.what))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::{RngExt, SeedableRng, rngs::SmallRng};

    use super::*;

    #[test]
    fn events_come_in_order_of_time_and_ties_in_order_of_scheduling() {
        let mut random = SmallRng::seed_from_u64(1);
        let mut agenda = Agenda::new();
        let mut expected = BTreeSet::new();
        let mut has_used_the_heap = false;
        for number in 0..20_000 {
            let now = number / 3;
            let at = Time(now + random.random_range(0..40));
            agenda.schedule(at, number);
            expected.insert((at, number));
            has_used_the_heap |= !agenda.others.is_empty();
            while let Some(event) = agenda.next_until(Time(now)) {
                assert_eq!(Some(event), expected.pop_first());
            }
            assert!(expected.first().is_none_or(|first| first.0 > Time(now)));
        }
        assert!(has_used_the_heap);
        assert!(std::iter::from_fn(|| agenda.next_until(Time(u64::MAX))).eq(expected));
    }
}
