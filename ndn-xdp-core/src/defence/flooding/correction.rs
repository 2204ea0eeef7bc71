//! Correcting our count of pending Interests by the forwarder's own.

use std::{collections::VecDeque, time::Duration};

use ndn_xdp_common::time::Time;

/// NFD repeats a report for a second, and may be slow to give it.
const HISTORY: Duration = Duration::from_secs(3);
/// Longer than an entry that the forwarder has discarded stays in our count.
const EXCESS_KEPT: Duration = Duration::from_mins(1);

#[derive(Clone, Copy)]
pub struct Reading {
    pub pending: u64,
    /// When the forwarder counted.
    pub at: Time,
}

#[derive(Default)]
pub struct Correction {
    /// Our own count at each tick.
    history: VecDeque<(Time, u64)>,
    pub reading: Option<Reading>,
    /// How many more the forwarder holds than we count.
    pub difference: i64,
    confirmed: Time,
}

impl Correction {
    /// Goes on from an earlier controller's `difference`, until there is a reading.
    pub fn resumed(difference: i64, now: Time) -> Self {
        Self { difference: difference.min(0), confirmed: now, ..Self::default() }
    }

    pub fn on_count(&mut self, count: u64, now: Time) {
        while self.history.pop_front_if(|(at, _)| now.since(*at) > HISTORY).is_some() {}
        self.history.push_back((now, count));
        // Entries that the forwarder never held have left our count too, and must not hide new ones.
        self.difference = self.difference.max(-(count as i64));
        if now.since(self.confirmed) > EXCESS_KEPT {
            self.difference = 0;
        }
    }

    /// Without a reading, what we were last told that we count in excess is still left out for a while.
    pub fn on_reading(&mut self, reading: Option<Reading>) {
        let difference = |reading: Reading| {
            let &(then, count) = self.history.iter().min_by_key(|(at, _)| at.0.abs_diff(reading.at.0))?;
            let least_since = self.history.iter().filter(|(at, _)| *at >= then).map(|&(_, count)| count).min()?;
            Some((reading.pending as i64 - count as i64).max(-(least_since as i64)))
        };
        self.difference = reading.and_then(difference).unwrap_or(self.difference.min(0));
        self.confirmed = reading.map_or(self.confirmed, |reading| reading.at);
        self.reading = reading;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_is_compared_with_our_count_of_its_own_time() {
        let mut correction = Correction::default();
        let at = |millis: u64| Time(millis * 1_000_000);
        for (millis, count) in [(0, 500), (500, 900), (1000, 5000)] {
            correction.on_count(count, at(millis));
        }
        correction.on_reading(Some(Reading { pending: 2, at: at(10) }));
        assert_eq!(correction.difference, -498);
        correction.on_count(100, at(1500));
        assert_eq!(correction.difference, -100);
        correction.on_reading(None);
        assert_eq!(correction.difference, -100);
        correction.on_count(100, at(61_000));
        assert_eq!(correction.difference, 0);
    }
}
