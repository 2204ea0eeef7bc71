//! Our own policy. The kernel bounds every share by itself; this tightens on a holder whose
//! Interests lie in the PIT for long. Their number counts, not their ratio, so a blend hides nothing.

use std::{collections::BTreeMap, time::Duration};

use bytemuck::Zeroable;
use ndn_xdp_common::{
    flood::{Restraint, Rule},
    layout::Time,
    wire::Span,
};

use super::{
    Holder, Order, Strategy,
    census::{Census, Fate, PATIENCE, Sample, Tally},
    narrowing::Prefixes,
};
use crate::name::Name;

/// In parts of the PIT: what a holder may waste, what it is then cut to, and how full the PIT must
/// be before Interests that are only late count as waste.
const WASTE_PART: u64 = 8;
const TIGHT_PART: u64 = 64;
const PRESSURE_PART: u64 = 4;
/// What a restrained holder may have pending under its answered prefixes.
const LOOSE_PART: u64 = 4;
/// A holder at its limit is losing honest Interests, so it is judged once its Interests have waited
/// this long, and twice as long as its slowest answer.
const HASTE: Duration = Duration::from_millis(150);
/// Where answered and failing Interests cannot be told apart, the failures must go on this long. A
/// router further on may only have dropped some, and cutting the rest would spread that loss.
const PERSISTENCE: Duration = Duration::from_secs(3);
/// A limit lifts once nothing has run into it for this long.
const COOLING: Duration = Duration::from_secs(3);

struct Case {
    drops: u64,
    /// When it was last wasteful or ran into its limit, if it is restrained.
    felt: Option<Time>,
    /// Since when new Interests have kept failing outside the failing prefixes.
    mixed_since: Option<Time>,
    prefixes: Prefixes,
}

pub struct Auto {
    capacity: u64,
    cases: BTreeMap<Holder, Case>,
}

impl Auto {
    pub fn new(capacity: u64) -> Self {
        Self { capacity, cases: BTreeMap::new() }
    }

    fn part(&self, part: u64) -> u64 {
        (self.capacity / part).max(1)
    }

    fn review(
        &self,
        tally: &Tally,
        samples: &[Sample],
        before: Option<Case>,
        is_under_pressure: bool,
        now: Time,
    ) -> Case {
        let mut case =
            before.unwrap_or(Case { drops: 0, felt: None, mixed_since: None, prefixes: Prefixes::default() });
        let is_dropping = std::mem::replace(&mut case.drops, tally.drops) != tally.drops;
        let slowest = samples.iter().filter(|sample| sample.fate == Fate::Prompt).map(|sample| sample.waited).max();
        let patience = if is_dropping { HASTE.max(2 * slowest.unwrap_or_default()) } else { PATIENCE };
        let overdue = samples.iter().filter(|sample| sample.fate == Fate::Waiting && sample.waited >= patience).count();
        let waste = tally.late + tally.expired + overdue as f64;
        let is_wasteful = waste >= self.part(WASTE_PART) as f64
            && (is_under_pressure || tally.expired >= self.part(TIGHT_PART) as f64);
        case.felt = match case.felt {
            felt if is_wasteful || felt.is_some() && is_dropping && waste > 0.0 => Some(now),
            felt => felt.filter(|&felt| now.since(felt) < COOLING),
        };
        if case.felt.is_none() {
            return Case { mixed_since: None, prefixes: Prefixes::default(), ..case };
        }
        case.prefixes = Prefixes::find(samples, patience, &case.prefixes.failing);
        let is_new_failure =
            |sample: &&Sample| matches!(sample.fate, Fate::Late | Fate::Expired) && sample.waited < PERSISTENCE;
        let unexplained =
            samples.iter().filter(is_new_failure).filter(|sample| !is_under(&case.prefixes.failing, sample));
        // Once it is cut, its drops show that it goes on.
        let is_mixed =
            unexplained.count() as u64 > self.part(TIGHT_PART) / 2 || is_dropping && is_persistent(&case, now);
        case.mixed_since = case.mixed_since.or(Some(now)).filter(|_| is_mixed);
        case
    }

    /// Three budgets, so that none can starve another: for the failing prefixes, the answered ones
    /// and the rest. The kernel has one count for the holder, so each limit leaves room for what
    /// the others hold.
    fn restraint(&self, case: &Case, samples: &[Sample], now: Time) -> Restraint {
        let Prefixes { failing, answered } = &case.prefixes;
        let (mut all, mut held, mut are_others_answered) = (0, [0; 3], false);
        for sample in samples {
            let kind = [failing, answered].iter().position(|prefixes| is_under(prefixes, sample)).unwrap_or(2);
            let weight = if matches!(sample.fate, Fate::Waiting | Fate::Late) { u64::from(sample.weight) } else { 0 };
            all += weight;
            held[kind] += weight;
            are_others_answered |= kind == 2 && sample.fate == Fate::Prompt;
        }
        let unclaimed = if failing.is_empty() { 0 } else { self.part(TIGHT_PART).saturating_sub(held[0]) };
        let limit = |kind: usize, part: u64| all - held[kind] + self.part(part) + if kind == 0 { 0 } else { unclaimed };
        let is_spared = are_others_answered && !is_persistent(case, now);
        let mut restraint =
            Restraint { limit: if is_spared { u64::MAX } else { limit(2, TIGHT_PART) }, ..Restraint::zeroed() };
        let rules = failing
            .iter()
            .map(|prefix| (prefix, limit(0, TIGHT_PART), 0))
            .chain(answered.iter().map(|prefix| (prefix, limit(1, LOOSE_PART), 1)));
        for (rule, (prefix, limit, is_favoured)) in restraint.rules.iter_mut().zip(rules) {
            *rule = Rule { limit, is_favoured, ..Rule::zeroed() };
            rule.prefix.read(prefix.as_bytes(), Span { at: 0, len: prefix.as_bytes().len() });
        }
        restraint
    }
}

fn is_under(prefixes: &[Name], sample: &Sample) -> bool {
    prefixes.iter().any(|prefix| prefix.is_prefix_of(sample.head()))
}

fn is_persistent(case: &Case, now: Time) -> bool {
    case.mixed_since.is_some_and(|since| now.since(since) >= PERSISTENCE)
}

impl Strategy for Auto {
    fn interval(&self) -> Duration {
        Duration::from_millis(90)
    }

    fn judge(&mut self, census: &Census, now: Time) -> BTreeMap<Holder, Order> {
        let is_under_pressure = census.tallies[&Holder::All].space() >= self.part(PRESSURE_PART);
        let (mut before, mut orders) = (std::mem::take(&mut self.cases), BTreeMap::new());
        for (&holder, tally) in &census.tallies {
            let Some(samples) = &tally.samples else { continue };
            let case = self.review(tally, samples, before.remove(&holder), is_under_pressure, now);
            if case.felt.is_some() {
                let (restraint, prefixes) = (self.restraint(&case, samples, now), case.prefixes.failing.clone());
                orders.insert(
                    holder,
                    Order { restraint, reason: "too many of its Interests expire or wait long".into(), prefixes },
                );
            }
            self.cases.insert(holder, case);
        }
        orders
    }
}
