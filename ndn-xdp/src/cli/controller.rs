use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use bytesize::ByteSize;
use ndn_xdp_agent::nats::{deploy, service, status, status::Status};
use ndn_xdp_core::{
    controller::{
        config::Config,
        message::{MAX_CONTENTS, MAX_COUNTS},
        prcs,
    },
    policy::{
        NatsSection, RouterName, Server,
        values::{Count, Period},
    },
    text::printable,
};
use ndn_xdp_files as files;
use ndn_xdp_lab::bench::controller as bench;
use petgraph::graph::NodeIndex;
use serde::Serialize;
use serde_json::json;

use super::{
    output,
    output::{Output, percent, table},
};

const EXAMPLES: &str = "\
Examples:
  ndn-xdp controller place network.txt --gateways r1 --server tls://nats.example.net:4222 --out site
  ndn-xdp controller --config site/controller/controller.toml
  ndn-xdp controller status --config site/controller/controller.toml";
/// Without `--gateways`, routes lead to this many routers at most, evenly chosen.
const MAX_GATEWAYS: usize = 64;

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The controller's settings, as `controller place` writes them
    #[arg(long, value_name = "FILE", global = true, default_value = "/etc/ndn-xdp/controller.toml")]
    config: PathBuf,
    /// Without a command, it runs a controller until it is stopped
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Choose monitors, and write the files for NATS, the controller and each router
    Place(Box<Place>),
    /// Show the leader and the white-list
    Status,
    /// Time one period, with no network
    Bench {
        #[arg(long, value_name = "N", default_value = "1000")]
        monitors: Count<1, 4096>,
        /// Names in each report
        #[arg(long, value_name = "N", default_value = "10000")]
        names: Count<1, MAX_COUNTS>,
        /// Names that each monitor holds
        #[arg(long, value_name = "C", default_value = "100")]
        contents: Count<1, MAX_CONTENTS>,
    },
}

#[derive(clap::Args)]
struct Place {
    /// An ndnSIM, Rocketfuel, Mini-NDN or GraphML file; or xc, line:N, tree:FANOUTxLEVELS
    topology: String,
    /// How many monitors [default: a tenth of the routers]
    #[arg(long, value_name = "N")]
    monitors: Option<Count<1, 4096>>,
    /// Names that each monitor holds
    #[arg(long, value_name = "C", default_value = "1000")]
    contents: Count<1, MAX_CONTENTS>,
    /// The routers behind which the producers are; `r*` is all that start with r [default: all]
    #[arg(long, value_name = "ROUTERS", value_delimiter = ',')]
    gateways: Vec<String>,
    /// The routers that have consumers [default: all but the named gateways]
    #[arg(long, value_name = "ROUTERS", value_delimiter = ',')]
    access: Vec<String>,
    /// Write the files into this new folder
    #[arg(long, value_name = "FOLDER")]
    out: Option<PathBuf>,
    /// Keep the passwords and certificates of this earlier --out
    #[arg(long, value_name = "FOLDER", requires = "out")]
    secrets: Option<PathBuf>,
    /// The NATS server, as the routers reach it
    #[arg(long, value_name = "URL", default_value = "tls://localhost:4222")]
    server: Server,
    /// Rows of a router, its neighbour, the face and for Ethernet the interface [default: UDP in 10.0.0.0/8]
    #[arg(long, value_name = "FILE", requires = "out")]
    faces: Option<PathBuf>,
    /// How often the controller plans
    #[arg(long, value_name = "TIME", default_value = "2s")]
    period: Period,
}

#[derive(Serialize)]
struct Placement {
    routers: usize,
    /// The share of the routes from access routers to gateways that pass a monitor.
    coverage: f64,
    monitors: Vec<Monitor>,
}

#[derive(Serialize)]
struct Monitor {
    router: RouterName,
    /// With those before it.
    coverage: f64,
}

pub fn run(args: &Args, output: Output) -> Result<()> {
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build();
    match &args.command {
        None => {
            let config = files::read_controller_config(&args.config)?;
            output::start_log(false);
            runtime()?.block_on(service::run(config))
        }
        Some(Command::Status) => {
            output.print(&runtime()?.block_on(status::read(&files::read_controller_config(&args.config)?))?, describe)
        }
        Some(Command::Place(args)) => place(args, output),
        Some(Command::Bench { monitors, names, contents }) => {
            let rows = bench::run(monitors.0, names.0, contents.0)?;
            let cells = rows.iter().map(|row| {
                let [reports, plan, state] =
                    [row.report_bytes, row.plan_bytes, row.state_bytes].map(|bytes| ByteSize(bytes as u64).to_string());
                let seconds = format!("{:.2}", row.seconds);
                let ratio = format!("{:.1}", row.seconds / row.read_seconds);
                [
                    row.names.into(),
                    reports,
                    row.white_list.to_string(),
                    plan,
                    state,
                    seconds,
                    ratio,
                    ByteSize(row.peak_bytes).to_string(),
                ]
            });
            let headings =
                ["NAMES", ">REPORTS", ">WHITE-LIST", ">PLAN", ">STATE", ">SECONDS", ">X READING", ">PEAK MEMORY"];
            output.print(&json!({ "rows": rows }), |_| table(headings, cells))
        }
    }
}

fn place(args: &Place, output: Output) -> Result<()> {
    let topology = files::load_topology(&args.topology)?;
    let names = deploy::router_names(&topology);
    let all = || topology.graph.node_indices();
    if topology.unreachable > 0 {
        eprintln!("ndn-xdp: note: {} routers have no path to the largest part, and are left out", topology.unreachable);
    }
    let find = |flag: &str, patterns: &[String]| {
        topology.find_all(patterns).map_err(|cause| anyhow!("{flag}: {}", printable(&cause)))
    };
    let mut gateways = find("--gateways", &args.gateways)?;
    let mut access = find("--access", &args.access)?;
    if access.is_empty() {
        access = all().filter(|router| !gateways.contains(router)).collect();
    }
    ensure!(!access.is_empty(), "every router is a gateway; say with --access where the consumers are");
    if gateways.is_empty() {
        gateways = all().step_by(names.len().div_ceil(MAX_GATEWAYS)).collect();
    }
    let count = args.monitors.map_or_else(|| prcs::usual_count(&topology), |count| count.0);
    ensure!(count <= names.len(), "--monitors: the topology has only {} routers", names.len());
    let chosen = prcs::choose(&topology, &access, &gateways, count);
    let monitors: Vec<Monitor> =
        chosen.iter().map(|&(router, coverage)| Monitor { router: names[router.index()].clone(), coverage }).collect();

    if let Some(folder) = &args.out {
        let config = Config {
            period: args.period,
            monitors: monitors.iter().map(|monitor| monitor.router.clone()).collect(),
            contents: args.contents,
            nats: NatsSection { servers: vec![args.server.clone()], ..NatsSection::default() },
            ..Config::default()
        };
        config.check().map_err(|(key, cause)| anyhow!("--{key}: {cause}"))?;
        let faces = args.faces.as_deref().map(|file| deploy::read_faces(file, &topology)).transpose()?;
        let routers: Vec<NodeIndex> = chosen.iter().map(|monitor| monitor.0).collect();
        deploy::write(
            (folder, args.secrets.as_deref()),
            &topology,
            &faces.unwrap_or_else(|| deploy::numbered_faces(&topology)),
            &routers,
            &config,
        )?;
    }
    let coverage = monitors.last().context("there is no monitor")?.coverage;
    output.print(&Placement { routers: names.len(), coverage, monitors }, |placement| {
        let rows = placement.monitors.iter().map(|monitor| [monitor.router.to_string(), percent(monitor.coverage)]);
        let wrote = |folder: &Path| format!("wrote the files into {}", printable(&folder.to_string_lossy()));
        let next =
            args.out.as_deref().map_or("add --out FOLDER to write each router's policy and routes".into(), wrote);
        format!(
            "{}\n\n{count} monitors among {} routers; {next}",
            table(["MONITOR", ">ROUTES COVERED"], rows),
            names.len()
        )
    })
}

fn describe(status: &Status) -> String {
    let silent: Vec<&str> = status.silent_monitors.iter().map(RouterName::as_str).collect();
    let rows = status.names.iter().map(|listed| [printable(&listed.monitor), listed.name.to_string()]);
    format!(
        "leader      {} (process {})\nperiod      {}, ended {}, took {:.3} s; {} in the history\n\
         routers     {} heard, {} reports refused\nsilent      {}\nwhite-list  {} names\n\n{}",
        printable(&status.leader),
        status.leader_pid,
        status.periods,
        printable(&status.updated),
        status.seconds,
        status.history,
        status.routers,
        status.rejected,
        if silent.is_empty() { "no monitor".into() } else { silent.join(", ") },
        status.white_list,
        table(["MONITOR", "NAME"], rows)
    )
}
