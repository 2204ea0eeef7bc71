mod tables;

use std::path::PathBuf;

use anyhow::{Result, anyhow};
use ndn_xdp_core::text::printable;
use ndn_xdp_sim::{
    experiment::{Experiment, Row},
    plot::{of_sim, of_sim::Axis},
    scenario,
    scenario::{SHIPPED, Scenario},
    setup::Setup,
};
use serde::Serialize;
use serde_json::json;

use self::tables::{Layout, tabulate};
use super::{
    input,
    output::{Output, csv, progress, save_plot, table, wide_table},
};

const EXAMPLES: &str = "\
Examples:
  ndn-xdp sim --list
  ndn-xdp sim auto-attacks --svg attacks.svg
  ndn-xdp sim shield-xc --set capacity=50,100 --routers --csv
  ndn-xdp sim auto-attacks --set runs=10 --set capacity=100,1000,10000 --svg size.svg --over capacity --log
  ndn-xdp sim cppc --show > mine.toml";
/// What `--over rate` tries, unless the scenario sweeps it.
const RATES: &str = "attack_rate=0,0.5,1,2,4";
const LOG_RATES: &str = "attack_rate=0.25,0.5,1,2,4";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A shipped scenario, or a file
    #[arg(required_unless_present = "list")]
    scenario: Option<String>,
    /// List the shipped scenarios
    #[arg(long, conflicts_with = "scenario")]
    list: bool,
    /// Print a shipped scenario, to start your own from
    #[arg(long)]
    show: bool,
    #[command(flatten)]
    changes: Changes,
    /// Report each router too
    #[arg(long)]
    routers: bool,
    /// Report in CSV, and say on standard error how the input was read
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    /// Also plot the hit ratio
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// What to plot it over: time, rate (of the attack), rank, or a swept key
    #[arg(long, value_name = "AXIS", default_value = "time", requires = "svg")]
    over: String,
    /// Make that axis logarithmic
    #[arg(long, requires = "svg")]
    log: bool,
}

#[derive(clap::Args)]
pub struct Changes {
    /// An ndnSIM, Rocketfuel, Mini-NDN, GraphML, GML or BRITE file, or an edge list; or single, xc, line:N, tree:FANOUTxLEVELS
    #[arg(long, value_name = "FILE")]
    pub topology: Option<String>,
    /// Change a key of the scenario; several values, with commas, are each tried
    #[arg(long, value_name = "KEY=VALUE")]
    pub set: Vec<String>,
}

impl Changes {
    pub fn experiment(&self, source: &str, scenario: Scenario) -> Result<Experiment> {
        let experiment = Experiment::new(scenario, self.topology.as_deref(), &self.set);
        experiment.map_err(|error| anyhow!(printable(&format!("{source}: {error}"))))
    }
}

#[derive(Serialize)]
pub struct Report<'a> {
    scenario: &'a str,
    about: &'a str,
    /// One for each topology, placement or trace that a sweep has.
    inputs: Vec<Setup>,
    rows: Vec<Row>,
    #[serde(skip)]
    of_floods: bool,
}

/// Each different way in which the stages are set up.
pub fn setups(experiment: &Experiment) -> Vec<Setup> {
    let mut setups = Vec::new();
    let mut seen = std::collections::HashSet::new();
    for setup in experiment.stages.iter().map(|stage| stage.setup()) {
        if seen.insert(serde_json::to_string(&setup).unwrap_or_default()) {
            setups.push(setup);
        }
    }
    setups[0].notes.extend(experiment.notes.iter().cloned());
    setups
}

pub fn describe_setups(setups: &[Setup]) -> String {
    setups.iter().map(input::describe_setup).collect::<Vec<_>>().join("\n")
}

impl<'a> Report<'a> {
    /// Runs the experiment.
    pub fn of(scenario: &'a str, experiment: &'a Experiment) -> Self {
        let first = &experiment.stages[0].scenario;
        let rows = experiment.run(&progress("{pos} of {len} rows"));
        Self {
            scenario,
            about: &first.about,
            inputs: setups(experiment),
            rows,
            of_floods: first.pit_capacity.is_some(),
        }
    }

    pub fn sweeps(&self, key: &str) -> bool {
        self.rows[0].settings.contains_key(key)
    }

    pub fn as_text(&self, has_routers: bool) -> String {
        let (headings, cells) = tabulate(&self.rows, Layout { has_routers, of_floods: self.of_floods, is_raw: false });
        let mut text = if self.about.is_empty() { String::new() } else { input::line("scenario", self.about) };
        text += &describe_setups(&self.inputs);
        if self.rows.iter().any(|row| !row.figures.ci95.is_empty()) {
            text += &input::line("±", "half the width of the 95% confidence interval over the runs");
        }
        format!("{text}\n{}", wide_table(&headings, cells))
    }

    pub fn as_csv(&self, has_routers: bool) -> Result<String> {
        let (headings, cells) = tabulate(&self.rows, Layout { has_routers, of_floods: self.of_floods, is_raw: true });
        csv(&headings, &cells)
    }

    pub fn plot(&self, axis: &Axis<'_>, is_log: bool) -> Result<String> {
        of_sim::svg(self.scenario, &self.rows, axis, self.of_floods, is_log)
    }
}

pub fn run(args: &Args, output: Output) -> Result<()> {
    let Some(source) = &args.scenario else { return list(output) };
    if args.show {
        let text = scenario::shipped_text(source).map_err(|cause| anyhow!(printable(&cause)))?;
        return output.print(&Scenario::load(source)?, |_| text.into());
    }
    let mut scenario = Scenario::load(source)?;
    let over = args.over.to_lowercase().replace('-', "_");
    let axis = match over.as_str() {
        "time" => Axis::Time,
        "rank" => Axis::Rank,
        "rate" | "attack_rate" => Axis::Setting("attack_rate"),
        key => Axis::Setting(key),
    };
    if matches!(axis, Axis::Setting("attack_rate")) && !scenario.sweep.contains_key("attack_rate") {
        scenario.assign(if args.log { LOG_RATES } else { RATES }).map_err(|cause| anyhow!(cause))?;
    }
    let experiment = args.changes.experiment(source, scenario)?;
    let report = Report::of(source, &experiment);
    let text = if args.csv {
        eprint!("{}", describe_setups(&report.inputs));
        report.as_csv(args.routers)?
    } else {
        report.as_text(args.routers)
    };
    let printed = output.print(&report, |_| text);
    if let Some(file) = &args.svg {
        save_plot(file, report.plot(&axis, args.log))?;
    }
    printed
}

fn list(output: Output) -> Result<()> {
    let mut scenarios = Vec::new();
    for &(name, text) in SHIPPED {
        scenarios.push([name.into(), Scenario::parse(name.as_ref(), text)?.about]);
    }
    let listed: Vec<_> = scenarios.iter().map(|[name, about]| json!({ "name": name, "about": about })).collect();
    output.print(&json!({ "scenarios": listed }), |_| table(["SCENARIO", "ABOUT"], scenarios))
}
