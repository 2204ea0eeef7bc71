use std::path::PathBuf;

use anyhow::Result;
use tracing::Level;

use crate::{
    agent::{self, control::Instance},
    kernel::Mode,
};

#[derive(clap::Args)]
pub struct Args {
    /// An interface of the forwarder; repeat for each
    #[arg(long = "iface", value_name = "IF", required = true, num_args = 1..)]
    interfaces: Vec<String>,
    /// A policy in TOML or JSON
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
    /// Where XDP runs
    #[arg(long, value_enum, default_value = "auto", ignore_case = true)]
    mode: Mode,
    /// Log what becomes of each NDN frame (slow)
    #[arg(long)]
    trace: bool,
}

pub fn run(instance: Instance, Args { interfaces, policy, mode, trace }: Args) -> Result<()> {
    use tracing_subscriber::{filter::Targets, prelude::*};
    let policy = policy.as_deref().map(super::policy::read).transpose()?.unwrap_or_default();
    let ours = Targets::new().with_target("ndn_xdp", if trace { Level::DEBUG } else { Level::INFO });
    let log =
        tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
    tracing_subscriber::registry().with(log).with(ours).init();
    agent::run(agent::Options { instance, interfaces, mode, policy, wants_trace: trace })
}
