//! The benchmark. docs/benchmark.md has its method. Rows take turns within each round and ratios
//! are taken within a round, because the machine's speed drifts.

mod against_nfd;
mod cable;
mod catalogue;
mod commands;
pub mod controller;
mod fetch;
mod figures;
mod large_store;
mod load;
mod other_traffic;
mod peers;
mod period;
mod program_time;
mod router;
mod satisfaction;
mod senders;
mod settings;
mod throughput;
mod two_cores;
mod xdp_loop;

use anyhow::{Result, ensure};

use self::{
    catalogue::{LARGE, NAMES, SMALL, name, names},
    figures::Figures,
};
pub use self::{
    figures::{Ratio, Row, Target},
    settings::{Settings, Subject},
};
use crate::{Nfd, process};

/// Rows that are measured together.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Part {
    ProgramTime,
    Loop,
    Throughput,
    Peers,
    Senders,
    Stores,
    Period,
    Commands,
    Hits,
    Misses,
    Floods,
    Fetches,
    OtherTraffic,
}

pub fn run(settings: &Settings, parts: &[Part]) -> Result<Vec<Row>> {
    ensure!(process::is_on_path("ethtool"), "`ethtool` is not on PATH: install it");
    let mut figures = Figures::default();
    for part in parts {
        let measure = match part {
            Part::ProgramTime => program_time::measure,
            Part::Loop => xdp_loop::measure,
            Part::Throughput => throughput::measure,
            Part::Senders => senders::measure,
            Part::Stores => large_store::measure,
            Part::Period => period::measure,
            Part::Commands => commands::measure,
            Part::Hits => against_nfd::measure_hits,
            Part::OtherTraffic => other_traffic::measure,
            Part::Peers | Part::Misses | Part::Floods | Part::Fetches if !Nfd::is_installed() => continue,
            Part::Peers => peers::measure,
            Part::Misses => against_nfd::measure_misses,
            Part::Floods => satisfaction::measure,
            Part::Fetches => fetch::measure,
        };
        measure(settings, &mut figures)?;
    }
    Ok(figures.rows())
}
