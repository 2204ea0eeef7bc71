//! The benchmark. docs/benchmark.md has its method. Rows take turns within each round and ratios
//! are taken within a round, because the machine's speed drifts.

mod against_nfd;
mod cable;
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
mod throughput;
mod two_cores;
mod xdp_loop;

use std::{path::PathBuf, time::Duration};

use anyhow::{Result, ensure};
use ndn_xdp_agent::kernel::Mode;
use ndn_xdp_common::wire::tlv;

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

/// An ndn-xdp that is measured.
#[derive(Clone)]
pub struct Subject {
    pub binary: PathBuf,
    pub is_baseline: bool,
}

impl Subject {
    fn row(&self, row: &str) -> String {
        if self.is_baseline { figures::baseline_row(row) } else { row.into() }
    }
}

pub struct Settings {
    /// Ours, and then the baseline if there is one.
    pub subjects: Vec<Subject>,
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

impl Settings {
    fn ours(&self) -> &Subject {
        &self.subjects[0]
    }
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

/// A name of 30 encoded bytes, for a `kind` of five letters. Its last four bytes are the number.
fn name(kind: &str, number: usize) -> Vec<u8> {
    let last = [&b"seg"[..], &(number as u32).to_be_bytes()].concat();
    [packets::name(&format!("/bench/{kind}/video")), packets::element(tlv::GENERIC_COMPONENT, &last)].concat()
}

fn names(kind: &str) -> Vec<Vec<u8>> {
    (0..NAMES).map(|number| name(kind, number)).collect()
}
