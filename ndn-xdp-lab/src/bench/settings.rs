//! What is measured, and for how long.

use std::{path::PathBuf, time::Duration};

use ndn_xdp_agent::kernel::Mode;

use super::figures;

/// An ndn-xdp that is measured.
#[derive(Clone)]
pub struct Subject {
    pub binary: PathBuf,
    pub is_baseline: bool,
}

impl Subject {
    pub(super) fn row(&self, row: &str) -> String {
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
    pub(super) fn ours(&self) -> &Subject {
        &self.subjects[0]
    }
}
