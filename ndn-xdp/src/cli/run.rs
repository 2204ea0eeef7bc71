use std::path::PathBuf;

use anyhow::Result;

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
    let policy = policy.as_deref().map(super::policy::read).transpose()?.unwrap_or_default();
    super::output::start_log(trace);
    agent::run(agent::Options { instance, interfaces, mode, policy, wants_trace: trace })
}
