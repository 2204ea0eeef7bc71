use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use ndn_xdp_agent::kernel::Mode;
use ndn_xdp_core::policy::values::Period;
use ndn_xdp_lab as lab;
use ndn_xdp_lab::{
    NdnRs, Nfd, bench,
    bench::{Part, Ratio, Row, Settings, Subject, Target},
};
use serde::Serialize;

use super::output::{Output, table};

#[derive(clap::Args)]
pub struct Args {
    /// How often each row is measured; the median is reported
    #[arg(long, default_value_t = 7, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// How long each throughput measurement lasts
    #[arg(long, value_name = "TIME", default_value = "250ms")]
    time: Period,
    /// Where our XDP program runs; the reflector, and the rows that need XDP_TX, are always native
    #[arg(long, value_enum, default_value = "auto", ignore_case = true)]
    mode: Mode,
    /// Measure only these groups of rows
    #[arg(long, value_name = "PART", value_enum, value_delimiter = ',', ignore_case = true)]
    only: Vec<Part>,
    /// The most names in a store; a million need 4 GiB
    #[arg(long, value_name = "N", default_value_t = 1_000_000, value_parser = clap::value_parser!(u32).range(4096..=1_000_000))]
    most_names: u32,
    /// Cut the file, the floods and the run of misses to a tenth, to check the set-up; their figures then mean little
    #[arg(long)]
    quick: bool,
    /// Another ndn-xdp binary, to be measured in turn with this one in the parts program-time, loop and peers
    #[arg(long, value_name = "FILE")]
    baseline: Option<PathBuf>,
    /// The same as `--only program-time`
    #[arg(long, conflicts_with = "only")]
    program_time: bool,
}

#[derive(Serialize)]
struct Report {
    rows: Vec<Row>,
    nfd: bool,
    ndn_rs: bool,
}

pub fn run(args: &Args, output: Output) -> Result<()> {
    lab::prepare()?;
    if !Nfd::is_installed() {
        eprintln!("nfd is not on PATH, so the rows that compare with it are skipped");
    }
    if !NdnRs::is_installed() {
        eprintln!("ndn-fwd is not on PATH, so the rows that compare with ndn-rs are skipped");
    }
    let mut subjects = vec![Subject { binary: std::env::current_exe()?, is_baseline: false }];
    if let Some(path) = &args.baseline {
        let binary = path.canonicalize().with_context(|| format!("cannot find the baseline {}", path.display()))?;
        let version = std::process::Command::new(&binary).arg("--version").output();
        let is_ours = version.is_ok_and(|output| output.stdout.starts_with(b"ndn-xdp "));
        ensure!(is_ours, "the baseline {} is not an ndn-xdp binary that can be run", path.display());
        subjects.push(Subject { binary, is_baseline: true });
    }
    let settings = Settings {
        subjects,
        object: crate::OBJECT,
        rounds: args.rounds.into(),
        each: args.time.0,
        mode: args.mode,
        most_names: args.most_names as usize,
        divisor: if args.quick { 10 } else { 1 },
    };
    let is_wanted = |part: &Part| match args.program_time {
        true => *part == Part::ProgramTime,
        false => args.only.is_empty() || args.only.contains(part),
    };
    let parts: Vec<Part> = Part::value_variants().iter().copied().filter(is_wanted).collect();
    output.print(
        &Report { rows: bench::run(&settings, &parts)?, nfd: Nfd::is_installed(), ndn_rs: NdnRs::is_installed() },
        |report| {
            let rows = report.rows.iter().map(|Row { row, unit, spread, target, met, ratios }| {
                let describe = |Ratio { against, ratio, min, max, target, met }: &Ratio| {
                    format!(
                        "{ratio:.2} x {against} ({min:.2} to {max:.2}){}",
                        verdict(*target, *met).map_or(String::new(), |it| format!(", {it}"))
                    )
                };
                let verdicts: Vec<String> = ratios.iter().map(describe).chain(verdict(*target, *met)).collect();
                let range = format!("{} to {}", figure(spread.min), figure(spread.max));
                [row.to_string(), figure(spread.median), unit.to_string(), range, verdicts.join("; ")]
            });
            table(["ROW", ">MEDIAN", "UNIT", ">RANGE", "RATIO"], rows)
        },
    )
}

fn figure(value: f64) -> String {
    format!("{value:.*}", if value < 10.0 { 2 } else { 0 })
}

fn verdict(target: Option<Target>, met: Option<bool>) -> Option<String> {
    let verdict = if met? { "met" } else { "MISSED" };
    Some(match target? {
        Target::AtMost(most) => format!("at most {}: {verdict}", figure(most)),
        Target::AtLeast(least) => format!("at least {}: {verdict}", figure(least)),
    })
}
