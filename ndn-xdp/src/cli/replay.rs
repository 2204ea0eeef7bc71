use std::path::PathBuf;

use anyhow::{Result, anyhow, ensure};
use ndn_xdp_core::{
    policy::{AdmissionKind, MAX_CAPACITY, Policy, ReplacementKind, values::Count},
    text::printable,
};
use ndn_xdp_sim::{replay, replay::Report, trace::Source};

use super::output::{Output, percent, progress, table};

const MAX_ROWS: usize = 256;

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  ndn-xdp replay access.csv.gz --capacity 1000,10000 --admission all,cacheshield,auto"
)]
pub struct Args {
    /// A pcap or pcapng, a table with a `name` column, or one key a line; perhaps gzipped. `-` is standard input
    trace: PathBuf,
    #[command(flatten)]
    choices: Choices,
    /// Take each whole line as a key, even if the lines look like a table
    #[arg(long)]
    keys: bool,
}

/// Each takes a list, and every combination is tried.
#[derive(clap::Args)]
pub struct Choices {
    /// Packets in the store
    #[arg(long, value_name = "N", value_delimiter = ',')]
    capacity: Vec<Count<1, MAX_CAPACITY>>,
    /// Any `policy` of [admission], such as auto, all or cacheshield
    #[arg(long, value_name = "A", value_delimiter = ',')]
    admission: Vec<AdmissionKind>,
    /// auto, lru, lfu-da, gdsf or slru
    #[arg(long, value_name = "R", value_delimiter = ',')]
    replacement: Vec<ReplacementKind>,
    /// A policy for whatever the flags leave open
    #[arg(long, value_name = "FILE")]
    policy: Vec<PathBuf>,
}

impl Choices {
    pub fn policies(&self) -> Result<Vec<Policy>> {
        fn vary<T: Copy>(policies: Vec<Policy>, values: &[T], set: impl Fn(&mut Policy, T)) -> Result<Vec<Policy>> {
            ensure!(
                policies.len() * values.len() <= MAX_ROWS,
                "that is more combinations than the limit of {MAX_ROWS}"
            );
            let mut varied: Vec<Policy> =
                policies.iter().flat_map(|policy| vec![policy.clone(); values.len().max(1)]).collect();
            varied.iter_mut().zip(values.iter().cycle()).for_each(|(policy, &value)| set(policy, value));
            Ok(varied)
        }
        let mut policies: Vec<Policy> =
            self.policy.iter().map(|file| super::policy::read(file)).collect::<Result<_>>()?;
        policies.resize_with(policies.len().max(1), Policy::default);
        policies = vary(policies, &self.capacity, |policy, value| policy.store.capacity = value)?;
        policies = vary(policies, &self.admission, |policy, value| policy.admission.switch_to(value))?;
        policies = vary(policies, &self.replacement, |policy, value| policy.store.replacement = value)?;
        policies.iter().try_for_each(Policy::check).map_err(|(key, cause)| anyhow!("{key}: {cause}"))?;
        Ok(policies)
    }
}

pub fn run(args: &Args, output: Output) -> Result<()> {
    let policies = args.choices.policies()?;
    let source = Source { path: &args.trace, is_keys: args.keys, has_uris: false, progress: progress("{bytes}") };
    output.print(&replay::run(source, policies)?, describe)
}

fn describe(report: &Report) -> String {
    let mut text = format!("{} requests", report.first.requests);
    if report.attack_requests > 0 {
        text += &format!(", and {} marked as attack, which the ratios leave out", report.attack_requests);
    }
    if report.skipped > 0 {
        text += &format!(", and {} other frames", report.skipped);
    }
    for (role, title) in report.columns.iter().filter(|(role, title)| !role.eq_ignore_ascii_case(title)) {
        text += &format!("\nthe column `{}` is taken as the {role}", printable(title));
    }
    let rows = report.rows.iter().map(|row| {
        let alarm = row.alarm.as_ref().map_or(String::new(), |alarm| {
            let few =
                |all: Vec<String>| all[..all.len().min(4)].join(", ") + if all.len() > 4 { " and more" } else { "" };
            let parts = [
                ("from", Vec::from_iter(alarm.faces.clone())),
                ("under", alarm.prefixes.iter().map(|it| it.to_string()).collect()),
            ];
            let parts =
                parts.into_iter().filter(|part| !part.1.is_empty()).map(|(word, all)| format!(" {word} {}", few(all)));
            printable(&format!("{:.0} s to {:.0} s{}", alarm.first, alarm.last, String::from_iter(parts)))
        });
        let ratios = (percent(row.hit_ratio), row.byte_hit_ratio.map_or("-".into(), percent));
        [
            row.capacity.to_string(),
            row.admission.clone(),
            row.replacement.clone(),
            row.hits.to_string(),
            ratios.0,
            ratios.1,
            alarm,
        ]
    });
    format!(
        "{text}\n\n{}",
        table([">CAPACITY", "ADMISSION", "REPLACEMENT", ">HITS", ">HIT RATIO", ">BYTE HIT RATIO", "ALARM"], rows)
    )
}
