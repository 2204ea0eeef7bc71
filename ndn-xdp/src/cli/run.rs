use std::{net::SocketAddr, path::PathBuf};

use anyhow::Result;
use ndn_xdp_agent as agent;
use ndn_xdp_agent::{control::socket::Instance, kernel::Mode};

const EXAMPLES: &str = "\
Examples:
  ndn-xdp run --iface eth0 --iface eth1
  ndn-xdp run --iface eth0 --policy policy.toml --keep --metrics 127.0.0.1:9363";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// An interface of the forwarder; repeat for each
    #[arg(long = "iface", value_name = "IF", required = true, num_args = 1..)]
    interfaces: Vec<String>,
    /// Start even if an interface does not exist yet, and attach when it appears
    #[arg(long)]
    allow_missing: bool,
    /// A policy in TOML or JSON; SIGHUP reads it again
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
    /// Where XDP runs
    #[arg(long, value_enum, default_value = "auto", ignore_case = true)]
    mode: Mode,
    /// Serve Prometheus metrics at this address, such as 127.0.0.1:9363
    #[arg(long, value_name = "ADDR")]
    metrics: Option<SocketAddr>,
    /// On exit, leave the programs and the store for the next agent
    #[arg(long)]
    keep: bool,
    /// Log what becomes of each NDN frame (slow)
    #[arg(long)]
    trace: bool,
}

pub fn run(
    instance: Instance,
    Args { interfaces, allow_missing, policy: policy_file, mode, metrics, keep, trace }: Args,
) -> Result<()> {
    let policy = policy_file.as_deref().map(super::policy::read).transpose()?.unwrap_or_default();
    super::output::start_log(trace);
    agent::run(agent::Options {
        object: crate::OBJECT,
        instance,
        interfaces,
        allows_missing: allow_missing,
        mode,
        policy,
        policy_file,
        metrics,
        keeps: keep,
        wants_trace: trace,
    })
}
