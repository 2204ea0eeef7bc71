//! Confidence intervals, from how a figure varies between the runs of a row.

use std::collections::BTreeMap;

use ndn_xdp_core::moments::Moments;
use serde::Serialize;

/// By figure, half the width of the 95% interval of its mean. Counts, which are summed over the runs, have none.
#[derive(Clone, Default, Serialize)]
pub struct Intervals(BTreeMap<String, f64>);

impl Intervals {
    pub(crate) fn of<'a>(figures: impl Iterator<Item = (&'a String, &'a Moments)>) -> Self {
        Self(figures.filter_map(|(figure, runs)| Some((figure.clone(), half_width(runs)?))).collect())
    }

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
