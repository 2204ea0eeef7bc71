//! Every comparison with a paper that the docs have.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow};
use ndn_xdp_core::text::{self, printable};
use ndn_xdp_sim::{experiment::Experiment, plot::of_sim::Axis, scenario::Scenario};
use serde::Serialize;

use super::{
    detector,
    output::{Output, save_plot, table},
    sim::{Changes, Report},
};

const EXAMPLES: &str = "\
Examples:
  ndn-xdp papers --out results --dfn DFN.txt --as3967 AS-3967_delays.ns3.txt --trace web07.txt
  ndn-xdp papers --out results --only cppc,shield --set runs=10";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The folder for the tables and plots. It is made if need be
    #[arg(long, value_name = "FOLDER")]
    out: PathBuf,
    /// The DFN topology of the Shield and Poseidon report
    #[arg(long, value_name = "FILE")]
    dfn: Option<String>,
    /// The AS-3967 topology of the CoMon++ paper
    #[arg(long, value_name = "FILE")]
    as3967: Option<String>,
    /// A web trace, for CacheShield
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Only the comparisons whose names start with these
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    only: Vec<String>,
    /// Change a key in every scenario, such as runs=10
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

/// An outside file.
#[derive(Clone, Copy)]
enum Needs {
    Nothing,
    Dfn,
    As3967,
    Trace,
}

struct Comparison {
    name: &'static str,
    scenario: &'static str,
    set: &'static [&'static str],
    needs: Needs,
    /// `time`, `rank` or a swept key.
    over: &'static str,
    /// The page that has the paper's figures beside ours.
    page: &'static str,
}

const fn of(scenario: &'static str, over: &'static str, page: &'static str) -> Comparison {
    Comparison { name: scenario, scenario, set: &[], needs: Needs::Nothing, over, page }
}

const POLLUTION: &str = "pollution.md#beside-the-papers";
const FLOODING: &str = "flooding.md#figures";
const POISONING: &str = "poisoning.md#against-the-paper";
const NETWORK: &str = "network.md#against-the-paper";
/// It scores a model, and has no plot.
const DETECTOR: &str = "shield-detector";

const COMPARISONS: &[Comparison] = &[
    of("cacheshield-single", "time", POLLUTION),
    of("cacheshield-complex", "time", POLLUTION),
    of("cacheshield-merging", "time", POLLUTION),
    of("cacheshield-splitting", "time", POLLUTION),
    Comparison { needs: Needs::Trace, ..of("cacheshield-trace", "time", POLLUTION) },
    of("shield-xc", "time", POLLUTION),
    Comparison { needs: Needs::Dfn, ..of("shield-dfn", "time", POLLUTION) },
    Comparison { name: DETECTOR, set: &["policies=none"], ..of("shield-xc", "", POLLUTION) },
    of("cppc", "rank", POLLUTION),
    of("cppc-size", "capacity", POLLUTION),
    of("cppc-threshold", "attack_rate", POLLUTION),
    Comparison {
        name: "cppc-above",
        set: &["attack_rate=1.01,1.05,1.2"],
        ..of("cppc-threshold", "attack_rate", POLLUTION)
    },
    of("flood-line", "time", FLOODING),
    of("flood-xc", "time", FLOODING),
    Comparison { needs: Needs::Dfn, ..of("flood-dfn", "time", FLOODING) },
    of("verify", "forged", POISONING),
    of("verify-delay", "check_ms", POISONING),
    of("verify-shifting", "time", POISONING),
    of("verify-slru", "policy.store.protected_percent", POISONING),
    of("verify-attack", "time", POISONING),
    Comparison { set: &["grid=true"], needs: Needs::As3967, ..of("comon", "alpha", NETWORK) },
    Comparison {
        name: "comon-authors",
        set: &[
            "alpha=1.5,2.5",
            "attackers=0.9",
            "attacks=locality-disruption",
            "policies=comon++",
            "runs=4",
            "duration=400000",
            "isp.authors_monitors=true",
            "policy.admission.period=2000",
        ],
        needs: Needs::As3967,
        ..of("comon", "alpha", NETWORK)
    },
];

#[derive(Serialize)]
struct Outcome {
    comparison: &'static str,
    files: Vec<String>,
    /// Why it was not run.
    skipped: Option<String>,
    page: String,
}

pub fn run(args: &Args, output: Output) -> Result<()> {
    let names: Vec<&str> = COMPARISONS.iter().map(|comparison| comparison.name).collect();
    for start in args.only.iter().filter(|start| !names.iter().any(|name| name.starts_with(*start))) {
        text::choose("comparison", start, &names).map_err(|cause| anyhow!(printable(&cause)))?;
    }
    let cannot_write = || format!("cannot write to {}", printable(&args.out.to_string_lossy()));
    fs::create_dir_all(&args.out).with_context(cannot_write)?;
    let is_wanted =
        |name: &str| args.only.is_empty() || args.only.iter().any(|it| name.starts_with(&it.to_lowercase()));
    let mut jobs = Vec::new();
    // A wrong file or key is found before any of the long runs.
    for comparison in COMPARISONS.iter().filter(|comparison| is_wanted(comparison.name)) {
        let experiment =
            comparison.changes(args).map(|it| it.experiment(comparison.name, Scenario::load(comparison.scenario)?));
        jobs.push((
            comparison,
            match experiment {
                Ok(experiment) => Ok(experiment?),
                Err(flag) => Err(format!("it needs {flag} FILE")),
            },
        ));
    }
    let mut outcomes = Vec::new();
    for (comparison, experiment) in jobs {
        eprintln!(
            "{}: {}",
            comparison.name,
            experiment.as_ref().err().map_or("running".into(), |why| format!("skipped, as {why}"))
        );
        let files = experiment.as_ref().ok().map(|experiment| comparison.write(experiment, &args.out)).transpose()?;
        let files = files.unwrap_or_default();
        let page = format!("docs/{}", comparison.page);
        outcomes.push(Outcome { comparison: comparison.name, files, skipped: experiment.err(), page });
    }
    let rows = outcomes.iter().map(|Outcome { comparison, files, skipped, page }| {
        [
            comparison.to_string(),
            skipped.as_ref().map_or(files.join(" "), |why| format!("skipped: {why}")),
            page.clone(),
        ]
    });
    let index = table(["COMPARISON", "FILES", "THE PAPER'S FIGURES"], rows);
    fs::write(args.out.join("index.txt"), format!("{index}\n")).with_context(cannot_write)?;
    output.print(&serde_json::json!({ "comparisons": outcomes }), |_| index)
}

impl Comparison {
    /// The error is the flag that is missing.
    fn changes(&self, args: &Args) -> Result<Changes, &'static str> {
        let mut set: Vec<String> = self.set.iter().map(|it| it.to_string()).chain(args.set.iter().cloned()).collect();
        let topology = match self.needs {
            Needs::Nothing => None,
            Needs::Dfn => Some(args.dfn.clone().ok_or("--dfn")?),
            Needs::As3967 => Some(args.as3967.clone().ok_or("--as3967")?),
            Needs::Trace => {
                set.push(format!("trace={}", args.trace.as_ref().ok_or("--trace")?.display()));
                None
            }
        };
        Ok(Changes { topology, set })
    }

    /// Gives the names of the files.
    fn write(&self, experiment: &Experiment, folder: &Path) -> Result<Vec<String>> {
        let mut files = Vec::new();
        let mut path = |extension: &str| {
            files.push(format!("{}.{extension}", self.name));
            folder.join(format!("{}.{extension}", self.name))
        };
        let save = |path: PathBuf, text: String| {
            let cannot = || format!("cannot write {}", printable(&path.to_string_lossy()));
            fs::write(&path, format!("{}\n", text.trim_end())).with_context(cannot)
        };
        if self.name == DETECTOR {
            let report = detector::train_on(experiment)?;
            save(path("txt"), report.as_text())?;
            save(path("json"), serde_json::to_string_pretty(&report)?)?;
            return Ok(files);
        }
        let report = Report::of(self.name, experiment);
        let has_routers = matches!(self.name, "cacheshield-merging" | "cacheshield-splitting");
        save(path("txt"), report.as_text(has_routers))?;
        save(path("csv"), report.as_csv(has_routers)?)?;
        save(path("json"), serde_json::to_string_pretty(&report)?)?;
        let axis = match self.over {
            "rank" => Axis::Rank,
            key if report.sweeps(key) => Axis::Setting(key),
            _ => Axis::Time,
        };
        save_plot(&path("svg"), report.plot(&axis, false))?;
        Ok(files)
    }
}
