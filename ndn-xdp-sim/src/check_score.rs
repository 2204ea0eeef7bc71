//! What is counted of verification in a simulation.

use std::time::Duration;

use ndn_xdp_common::time::Time;
use serde::Serialize;

use crate::{ratio, scenario::Scenario};

#[derive(Default)]
pub struct CheckScore {
    from: Time,
    attack_start: Time,
    lookups: u64,
    checks: u64,
    failures: u64,
    pub forged_served: u64,
    periods: u64,
    first_hit_ratios: f64,
    false_alarms: u64,
    alarms: u64,
    flagged_after: Option<u64>,
}

#[derive(Serialize)]
pub struct CheckFigures {
    pub checks: u64,
    /// Checks for each request that reaches a store.
    pub overhead: f64,
    /// The share of checks that found a forgery.
    pub efficiency: f64,
    pub forged_served: u64,
    pub first_hit_ratio: f64,
    pub periods: u64,
    /// Periods that accused an attacker's face, and any other.
    pub alarms: u64,
    pub false_alarms: u64,
    /// Periods from the start of the attack to its first alarm.
    pub flagged_after: Option<u64>,
}

impl CheckScore {
    pub fn new(scenario: &Scenario) -> Self {
        let [from, attack_start] = [scenario.measure_from(), scenario.attack_start].map(|time| Time(0).after(time.0));
        Self { from, attack_start, ..Self::default() }
    }

    pub fn on_lookup(&mut self, now: Time) {
        self.lookups += u64::from(now >= self.from);
    }

    pub fn on_check(&mut self, has_failed: bool, now: Time) {
        self.checks += u64::from(now >= self.from);
        self.failures += u64::from(now >= self.from && has_failed);
    }

    /// `accused` counts the attackers' faces, and then the others. A false alarm counts from the start.
    pub fn on_period(&mut self, end: Time, period: Duration, first_hit_ratio: f64, accused: (usize, usize)) {
        self.false_alarms += u64::from(accused.1 > 0);
        if accused.0 > 0 {
            self.alarms += 1;
            self.flagged_after.get_or_insert(end.since(self.attack_start).div_duration_f64(period).ceil() as u64);
        }
        if end > self.from {
            self.periods += 1;
            self.first_hit_ratios += first_hit_ratio;
        }
    }

    /// Adds another run of the same row.
    pub fn merge(&mut self, other: &Self) {
        self.lookups += other.lookups;
        self.checks += other.checks;
        self.failures += other.failures;
        self.forged_served += other.forged_served;
        self.periods += other.periods;
        self.first_hit_ratios += other.first_hit_ratios;
        self.false_alarms += other.false_alarms;
        self.alarms += other.alarms;
        self.flagged_after = self.flagged_after.or(other.flagged_after);
    }

    pub fn figures(&self) -> Option<CheckFigures> {
        (self.lookups > 0).then(|| CheckFigures {
            checks: self.checks,
            overhead: ratio(self.checks, self.lookups),
            efficiency: ratio(self.failures, self.checks),
            forged_served: self.forged_served,
            first_hit_ratio: self.first_hit_ratios / self.periods.max(1) as f64,
            periods: self.periods,
            alarms: self.alarms,
            false_alarms: self.false_alarms,
            flagged_after: self.flagged_after,
        })
    }
}
