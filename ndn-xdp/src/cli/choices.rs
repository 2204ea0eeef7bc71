//! The policies that an offline command tries.

use std::path::PathBuf;

use anyhow::{Result, anyhow, ensure};
use ndn_xdp_core::policy::{AdmissionKind, MAX_CAPACITY, Policy, ReplacementKind, values::Count};
use ndn_xdp_sim::replay::{Capacity, Setting};

const MAX_ROWS: usize = 256;

/// Each takes a list, and every combination is tried.
#[derive(clap::Args)]
pub struct Choices {
    /// Packets in the store, or a share of the trace's names such as 10%
    #[arg(long, value_name = "N", value_delimiter = ',')]
    capacity: Vec<Capacity>,
    /// Any `policy` of [admission], such as auto, all or cacheshield
    #[arg(long, value_name = "A", value_delimiter = ',')]
    admission: Vec<AdmissionKind>,
    /// auto, lru, lfu-da, gdsf, slru, s3-fifo, sieve or w-tinylfu. For one of them alone, add --admission all
    #[arg(long, value_name = "R", value_delimiter = ',')]
    replacement: Vec<ReplacementKind>,
    /// A policy for whatever the flags leave open
    #[arg(long, value_name = "FILE")]
    policy: Vec<PathBuf>,
}

impl Choices {
    pub fn varies_capacity(&self) -> bool {
        self.capacity.len() > 1
    }

    pub fn settings(&self) -> Result<Vec<Setting>> {
        let mut policies: Vec<Policy> =
            self.policy.iter().map(|file| super::policy::read(file)).collect::<Result<_>>()?;
        policies.resize_with(policies.len().max(1), Policy::default);
        let mut settings = policies.into_iter().map(|policy| Setting { policy, share: None }).collect();
        settings = vary(settings, &self.capacity, |setting, value| match value {
            Capacity::Packets(packets) => setting.policy.store.capacity = packets,
            Capacity::Percent(share) => {
                // The real one is checked once the names have been counted.
                setting.policy.store.capacity = Count(MAX_CAPACITY);
                setting.share = Some(share);
            }
        })?;
        settings = vary(settings, &self.admission, |setting, value| setting.policy.admission.switch_to(value))?;
        settings = vary(settings, &self.replacement, |setting, value| setting.policy.store.replacement = value)?;
        for setting in &settings {
            setting.policy.check().map_err(|(key, cause)| anyhow!("{key}: {cause}"))?;
        }
        Ok(settings)
    }
}

/// Each setting with each of the values, if there are any.
fn vary<T: Copy>(settings: Vec<Setting>, values: &[T], set: impl Fn(&mut Setting, T)) -> Result<Vec<Setting>> {
    ensure!(settings.len() * values.len() <= MAX_ROWS, "that is more combinations than the limit of {MAX_ROWS}");
    let mut varied: Vec<Setting> = settings.iter().flat_map(|it| vec![it.clone(); values.len().max(1)]).collect();
    varied.iter_mut().zip(values.iter().cycle()).for_each(|(setting, &value)| set(setting, value));
    Ok(varied)
}
