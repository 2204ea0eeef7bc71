//! The benchmark. docs/benchmark.md has its method. Rows take turns within each round and ratios
//! are taken within a round, because the machine's speed drifts.

mod load;
mod program_time;
mod satisfaction;
mod throughput;

use std::time::Duration;

use anyhow::{Result, ensure};
use serde::Serialize;

use super::{Nfd, packets, process};
use crate::kernel::Mode;

const NAMES: usize = 4096;
const SMALL: usize = 1100;
const LARGE: usize = 8000;

#[derive(Serialize)]
pub struct Row {
    pub row: &'static str,
    pub unit: &'static str,
    pub median: f64,
    pub min: f64,
    pub max: f64,
    pub ratios: Vec<Ratio>,
}

#[derive(Serialize)]
pub struct Ratio {
    pub against: &'static str,
    pub ratio: f64,
    pub target: Option<Target>,
    pub met: Option<bool>,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    AtMost(f64),
    AtLeast(f64),
}

/// A row, its baseline and its target.
const COMPARISONS: [(&str, &str, Option<Target>); 13] = [
    ("non-ndn", "bare", Some(Target::AtMost(1.3))),
    ("miss", "bare", Some(Target::AtMost(6.0))),
    ("drop", "bare", Some(Target::AtMost(5.0))),
    ("hit", "bare", Some(Target::AtMost(10.0))),
    ("miss-single-runs", "bare", None),
    ("hit-one-name", "bare", None),
    ("ethernet", "reflector", Some(Target::AtLeast(0.5))),
    ("ethernet", "nfd", Some(Target::AtLeast(5.0))),
    ("ethernet-xdp-tx", "reflector", Some(Target::AtLeast(0.5))),
    ("ethernet-8000", "reflector", Some(Target::AtLeast(0.2))),
    ("ethernet-8000", "nfd-8000", Some(Target::AtLeast(5.0))),
    ("udp", "ethernet", Some(Target::AtLeast(0.8))),
    ("nfd", "reflector", None),
];

/// A row's figure in each round.
struct Series {
    row: &'static str,
    unit: &'static str,
    rounds: Vec<f64>,
}

#[derive(Default)]
struct Figures(Vec<Series>);

impl Figures {
    fn add(&mut self, row: &'static str, unit: &'static str, figure: f64) {
        match self.0.iter_mut().find(|series| series.row == row) {
            Some(series) => series.rounds.push(figure),
            None => self.0.push(Series { row, unit, rounds: vec![figure] }),
        }
    }

    fn summarise(&self, Series { row, unit, rounds }: &Series) -> Row {
        let ratios =
            COMPARISONS.iter().filter(|comparison| comparison.0 == *row).filter_map(|&(_, against, target)| {
                let baseline = self.0.iter().find(|series| series.row == against)?;
                let ratio = median(rounds.iter().zip(&baseline.rounds).map(|(ours, theirs)| ours / theirs));
                let met = target.map(|target| match target {
                    Target::AtMost(most) => ratio <= most,
                    Target::AtLeast(least) => ratio >= least,
                });
                Some(Ratio { against, ratio, target, met })
            });
        let figures = || rounds.iter().copied();
        let (min, max) = (figures().fold(f64::MAX, f64::min), figures().fold(0.0, f64::max));
        Row { row, unit, median: median(figures()), min, max, ratios: ratios.collect() }
    }
}

pub fn run(rounds: usize, each: Duration, mode: Mode, has_traffic: bool) -> Result<Vec<Row>> {
    ensure!(process::is_on_path("ethtool"), "`ethtool` is not on PATH: install it");
    let mut figures = Figures::default();
    program_time::measure(rounds, &mut figures)?;
    if has_traffic {
        throughput::measure(rounds, each, mode, &mut figures)?;
    }
    if has_traffic && Nfd::is_installed() {
        satisfaction::measure(&mut figures)?;
    }
    Ok(figures.0.iter().map(|series| figures.summarise(series)).collect())
}

fn median(figures: impl Iterator<Item = f64>) -> f64 {
    let mut sorted: Vec<f64> = figures.collect();
    sorted.sort_by(f64::total_cmp);
    sorted[sorted.len() / 2]
}

/// Names of 30 encoded bytes, for a `kind` of five letters.
fn names(kind: &str) -> Vec<Vec<u8>> {
    (0..NAMES).map(|number| packets::name(&format!("/bench/{kind}/content/{number:05}"))).collect()
}
