use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};
use ndn_xdp_core::text::printable;
use ndn_xdp_sim::{
    experiment::{Experiment, Row},
    plot,
    plot::Axis,
    scenario,
    scenario::{SHIPPED, Scenario},
};
use serde::Serialize;
use serde_json::json;

use super::output::{Output, percent, progress, table, wide_table};

const EXAMPLES: &str = "\
Examples:
  ndn-xdp sim --list
  ndn-xdp sim auto-attacks --svg attacks.svg
  ndn-xdp sim shield-xc --set capacity=50,100 --routers --csv
  ndn-xdp sim cppc --show > mine.toml";
/// What `--over rate` tries, unless the scenario sweeps it.
const RATES: &str = "attack_rate=0,0.5,1,2,4";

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
    /// Report in CSV
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    /// Also plot the hit ratio
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// What to plot it over: time, rate (of the attack), rank, or a swept key
    #[arg(long, value_name = "AXIS", default_value = "time", requires = "svg")]
    over: String,
}

#[derive(clap::Args)]
pub struct Changes {
    /// An ndnSIM, Rocketfuel, Mini-NDN or GraphML file; or single, xc, line:N, tree:FANOUTxLEVELS
    #[arg(long, value_name = "FILE")]
    topology: Option<String>,
    /// Change a key of the scenario; several values, with commas, are each tried
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

impl Changes {
    pub fn experiment(&self, source: &str, scenario: Scenario) -> Result<Experiment> {
        let experiment = Experiment::new(scenario, self.topology.as_deref(), &self.set);
        let experiment = experiment.map_err(|error| anyhow!(printable(&format!("{source}: {error}"))))?;
        experiment.notes.iter().for_each(|note| eprintln!("ndn-xdp: note: {note}"));
        Ok(experiment)
    }
}

#[derive(Serialize)]
struct Report<'a> {
    scenario: &'a str,
    about: &'a str,
    rows: Vec<Row>,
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
        scenario.assign(RATES).map_err(|cause| anyhow!(cause))?;
    }
    let experiment = args.changes.experiment(source, scenario)?;
    let rows = experiment.run(&progress("{pos} of {len} rows"));
    let report = Report { scenario: source, about: &experiment.stages[0].scenario.about, rows };
    let of_floods = experiment.stages[0].scenario.pit_capacity.is_some();
    let (headings, cells) = tabulate(&report.rows, args.routers, of_floods, args.csv);
    let text = if args.csv {
        as_csv(&headings, &cells)?
    } else {
        format!("{}\n\n{}", printable(report.about), wide_table(&headings, cells))
    };
    let printed = output.print(&report, |_| text.trim_start().into());
    if let Some(file) = &args.svg {
        let cannot = || format!("cannot write the plot {}", printable(&file.to_string_lossy()));
        std::fs::write(file, plot::svg(source, &report.rows, &axis, of_floods).with_context(cannot)?)
            .with_context(cannot)?;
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

/// With `is_raw`, headings are keys and figures are plain numbers.
fn tabulate(rows: &[Row], has_routers: bool, of_floods: bool, is_raw: bool) -> (Vec<String>, Vec<Vec<String>>) {
    let ratio = |ratio: f64| if is_raw { format!("{ratio:.6}") } else { percent(ratio) };
    let time = |millis: Option<f64>| millis.map(|millis| format!("{millis:.2}")).unwrap_or_default();
    let mut headings: Vec<&str> = rows[0].settings.keys().map(String::as_str).collect();
    headings.extend(["attack", "policy"].into_iter().chain(has_routers.then_some("router")));
    headings.extend([">hit_ratio", ">byte_hit_ratio", ">rtt_ms"]);
    let further = |Row { best_static, figures: all, .. }: &Row| -> Vec<(&str, String)> {
        match (&all.checks, &all.isp) {
            (_, Some(isp)) => vec![
                (">hops", format!("{:.2}", isp.hops)),
                (">ftbm_hops", format!("{:.2}", isp.ftbm_hops)),
                (">signalling_bytes", format!("{:.0}", isp.signalling_bytes)),
                (">signalling_overhead", ratio(isp.signalling_overhead)),
            ],
            (Some(checks), _) => vec![
                (">satisfaction", ratio(all.satisfaction)),
                (">overhead", ratio(checks.overhead)),
                (">efficiency", ratio(checks.efficiency)),
                (">forged_served", checks.forged_served.to_string()),
                (">first_hit_ratio", ratio(checks.first_hit_ratio)),
                (">flagged_after", checks.flagged_after.map(|periods| periods.to_string()).unwrap_or_default()),
                (">false_alarms", checks.false_alarms.to_string()),
            ],
            _ if of_floods => vec![(">satisfaction", ratio(all.satisfaction))],
            _ => vec![
                (">edge_hit_ratio", ratio(all.edge_hit_ratio)),
                (">best_static", ratio(*best_static)),
                (">detection_rate", ratio(all.detection_rate)),
                (">false_alarm_rate", ratio(all.false_alarm_rate)),
            ],
        }
    };
    headings.extend(further(&rows[0]).into_iter().map(|figure| figure.0));
    // A sweep may give rows different groups.
    let mut groups: Vec<&str> = Vec::new();
    for group in rows.iter().flat_map(|row| &row.figures.groups) {
        if !groups.contains(&group.group.as_str()) {
            groups.push(&group.group);
        }
    }
    let group_headings: Vec<String> = groups.iter().map(|group| format!(">{group}_hit_ratio")).collect();
    headings.extend(group_headings.iter().map(String::as_str));
    let mut cells = Vec::new();
    for row @ Row { policy, attack, settings, figures: all, .. } in rows {
        let start = |router: &str| -> Vec<String> {
            let labels = settings.values().map(plot::plain).chain([attack.clone(), policy.clone()]);
            labels.chain(has_routers.then(|| router.into())).map(|label| printable(&label)).collect()
        };
        let overall = [ratio(all.hit_ratio), ratio(all.byte_hit_ratio), time(Some(all.rtt_ms))];
        let of_group = |name: &&str| all.groups.iter().find(|group| group.group == *name).map(|it| ratio(it.hit_ratio));
        let by_group = groups.iter().map(|name| of_group(name).unwrap_or_default());
        let more: Vec<String> = further(row).into_iter().map(|figure| figure.1).chain(by_group).collect();
        cells.push([start("all"), overall.into(), more.clone()].concat());
        for router in all.routers.iter().filter(|_| has_routers) {
            let figures = vec![ratio(router.hit_ratio), ratio(router.byte_hit_ratio), time(router.rtt_ms)];
            cells.push([start(&router.router), figures, vec![String::new(); more.len()]].concat());
        }
    }
    let heading = |key: &str| {
        if is_raw {
            key.trim_start_matches('>').into()
        } else {
            printable(&key.rsplit('.').next().unwrap_or(key).replace('_', " ").to_uppercase())
        }
    };
    (headings.into_iter().map(heading).collect(), cells)
}

fn as_csv(headings: &[String], cells: &[Vec<String>]) -> Result<String> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    for row in std::iter::once(headings).chain(cells.iter().map(Vec::as_slice)) {
        // A spreadsheet would run a router's name as a formula.
        writer.write_record(
            row.iter()
                .map(|cell| if cell.starts_with(['=', '+', '-', '@']) { format!("'{cell}") } else { cell.clone() }),
        )?;
    }
    Ok(String::from_utf8(writer.into_inner()?)?)
}
