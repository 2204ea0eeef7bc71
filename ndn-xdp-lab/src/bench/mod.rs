//! The benchmark. docs/benchmark.md has its method. Rows take turns within each round and ratios
//! are taken within a round, because the machine's speed drifts.

mod against_nfd;
mod cable;
pub mod controller;
mod fetch;
mod figures;
mod large_store;
mod load;
mod period;
mod program_time;
mod satisfaction;
mod senders;
mod throughput;

use std::time::Duration;

use anyhow::{Result, ensure};
use ndn_xdp_agent::kernel::Mode;

use self::figures::Figures;
pub use self::figures::{Ratio, Row, Target};
use crate::{Nfd, packets, process};

const NAMES: usize = 4096;
const SMALL: usize = 1100;
const LARGE: usize = 8000;

/// Rows that are measured together.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Part {
    ProgramTime,
    Throughput,
    Senders,
    Stores,
    Period,
    Hits,
    Misses,
    Floods,
    Fetches,
}

#[derive(Clone, Copy)]
pub struct Settings {
    /// The built BPF programs.
    pub object: &'static [u8],
    pub rounds: usize,
    /// How long one measurement of throughput lasts.
    pub each: Duration,
    pub mode: Mode,
    /// The names in the largest store.
    pub most_names: usize,
    /// Divides the work of the rows that take seconds.
    pub divisor: u32,
}

pub fn run(settings: Settings, parts: &[Part]) -> Result<Vec<Row>> {
    ensure!(process::is_on_path("ethtool"), "`ethtool` is not on PATH: install it");
    let mut figures = Figures::default();
    for part in parts {
        let measure = match part {
            Part::ProgramTime => program_time::measure,
            Part::Throughput => throughput::measure,
            Part::Senders => senders::measure,
            Part::Stores => large_store::measure,
            Part::Period => period::measure,
            Part::Hits => against_nfd::measure_hits,
            Part::Misses | Part::Floods | Part::Fetches if !Nfd::is_installed() => continue,
            Part::Misses => against_nfd::measure_misses,
            Part::Floods => satisfaction::measure,
            Part::Fetches => fetch::measure,
        };
        measure(settings, &mut figures)?;
    }
    Ok(figures.rows())
}

/// A name of 30 encoded bytes, for a `kind` of five letters and a number of up to seven digits.
fn name(kind: &str, number: usize) -> Vec<u8> {
    packets::name(&format!("/bench/{kind}/video/{number:07}"))
}

fn names(kind: &str) -> Vec<Vec<u8>> {
    (0..NAMES).map(|number| name(kind, number)).collect()
}
