//! Confidence intervals, from how a figure varies between the runs of a row.

use std::collections::BTreeMap;

use ndn_xdp_core::moments::Moments;
use rustc_hash::FxHashMap;
use serde::Serialize;
use serde_json::Value;

use crate::score::Figures;

/// By figure, half the width of the 95% interval of its mean. Counts, which are summed over the runs, have none.
#[derive(Clone, Default, Serialize)]
pub struct Intervals(BTreeMap<String, f64>);

impl Intervals {
    pub fn get(&self, figure: &str) -> Option<f64> {
        self.0.get(figure).copied()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

fn half_width(runs: &Moments) -> Option<f64> {
    let freedom = runs.count.checked_sub(1).filter(|&freedom| freedom > 0)?;
    Some(student_t(freedom) * (runs.variance() / f64::from(runs.count)).sqrt())
}

/// The quantile 0.975. Beyond the table, Cornish and Fisher's series is right to three places.
fn student_t(freedom: u32) -> f64 {
    const TABLE: [f64; 6] = [12.7062, 4.3027, 3.1824, 2.7764, 2.5706, 2.4469];
    const SERIES: [f64; 5] = [1.959_964, 2.372_272, 2.822_499, 2.555_85, 1.589_534];
    let series = || SERIES.iter().rev().fold(0.0, |sum, term| sum / f64::from(freedom) + term);
    TABLE.get(freedom as usize - 1).copied().unwrap_or_else(series)
}

/// The figures of each run so far, by the part of the report that they are in.
#[derive(Default)]
pub struct Runs(FxHashMap<String, BTreeMap<String, Moments>>);

/// Gives each part of the report: what it is called, its figures, and the place for their intervals.
fn for_each_part(figures: &mut Figures, mut on_part: impl FnMut(String, Value, &mut Intervals)) {
    fn value_of(part: &impl Serialize) -> Value {
        serde_json::to_value(part).unwrap_or_default()
    }
    for group in &mut figures.groups {
        on_part(format!("group {}", group.group), value_of(group), &mut group.ci95);
    }
    for router in &mut figures.routers {
        on_part(format!("router {}", router.router), value_of(router), &mut router.ci95);
    }
    for moment in &mut figures.over_time {
        on_part(format!("time {}", moment.time), value_of(moment), &mut moment.ci95);
    }
    for rank in &mut figures.by_rank {
        on_part(format!("rank {}", rank.rank), value_of(rank), &mut rank.ci95);
    }
    on_part(String::new(), value_of(figures), &mut figures.ci95);
}

impl Runs {
    pub fn add(&mut self, mut figures: Figures) {
        for_each_part(&mut figures, |part, values, _| {
            let spreads = self.0.entry(part).or_default();
            for (figure, value) in values.as_object().into_iter().flatten().filter(|(figure, _)| *figure != "time") {
                if let Some(value) = value.as_f64().filter(|_| value.is_f64()) {
                    spreads.entry(figure.clone()).or_default().add(value);
                }
            }
        });
    }

    /// Gives the figures of all the runs together their intervals.
    pub fn annotate(&self, pooled: &mut Figures) {
        for_each_part(pooled, |part, _, intervals| {
            let spreads = self.0.get(&part).into_iter().flatten();
            intervals.0 = spreads.filter_map(|(figure, spread)| Some((figure.clone(), half_width(spread)?))).collect();
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_quantiles_are_those_of_the_printed_tables() {
        for (freedom, expected) in [(1, 12.706), (7, 2.365), (9, 2.262), (19, 2.093), (120, 1.980)] {
            assert!((student_t(freedom) - expected).abs() < 0.001, "{freedom}: {}", student_t(freedom));
        }
    }
}
