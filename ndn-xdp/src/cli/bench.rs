use anyhow::Result;
use serde::Serialize;

use super::output::{Output, table};
use crate::{
    kernel::Mode,
    lab::{
        self, Nfd,
        bench::{self, Ratio, Row, Target},
    },
    policy::values::Period,
};

#[derive(clap::Args)]
pub struct Args {
    /// How often each row is measured; the median is reported
    #[arg(long, default_value_t = 7, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// How long each throughput measurement lasts
    #[arg(long, value_name = "TIME", default_value = "250ms")]
    time: Period,
    /// Where our XDP program runs; the reflector is always native
    #[arg(long, value_enum, default_value = "auto", ignore_case = true)]
    mode: Mode,
    /// Measure only the time that the program takes for a frame
    #[arg(long)]
    program_time: bool,
}

#[derive(Serialize)]
struct Report {
    rows: Vec<Row>,
    nfd: bool,
}

pub fn run(args: &Args, output: Output) -> Result<()> {
    lab::prepare()?;
    if !Nfd::is_installed() {
        eprintln!("nfd is not on PATH, so the rows that compare with it are skipped");
    }
    let rows = bench::run(args.rounds.into(), args.time.0, args.mode, !args.program_time)?;
    output.print(&Report { rows, nfd: Nfd::is_installed() }, |report| {
        let rows = report.rows.iter().map(|row| {
            let ratios: Vec<String> = row.ratios.iter().map(describe).collect();
            let range = format!("{:.0} to {:.0}", row.min, row.max);
            [row.row.into(), format!("{:.0}", row.median), row.unit.into(), range, ratios.join("; ")]
        });
        table(["ROW", ">MEDIAN", "UNIT", ">RANGE", "RATIO"], rows)
    })
}

fn describe(Ratio { against, ratio, target, met }: &Ratio) -> String {
    let verdict = if *met == Some(true) { "met" } else { "MISSED" };
    match target {
        Some(Target::AtMost(most)) => format!("{ratio:.2} x {against} (at most {most}: {verdict})"),
        Some(Target::AtLeast(least)) => format!("{ratio:.2} x {against} (at least {least}: {verdict})"),
        None => format!("{ratio:.2} x {against}"),
    }
}
