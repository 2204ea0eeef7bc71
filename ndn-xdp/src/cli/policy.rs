use std::{
    path::{Path, PathBuf},
    time::SystemTime,
};

use anyhow::Result;
use ndn_xdp_agent::{
    Setup,
    control::socket::{Instance, Request},
};
use ndn_xdp_core::{policy::Policy, text::printable};
use ndn_xdp_files as files;
use serde_json::json;

use super::output::Output;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Swap the agent's policy, all or nothing, keeping the store
    Load { file: PathBuf },
    /// Check a policy file; needs no agent
    Check { file: PathBuf },
    /// Print the agent's policy, defaults included
    Show,
}

pub fn read(file: &Path) -> Result<Policy> {
    let policy = files::read_policy(file)?;
    for warning in Setup::read(&policy)?.trust.warnings(SystemTime::now()) {
        eprintln!("ndn-xdp: warning: {warning}");
    }
    Ok(policy)
}

pub fn run(instance: &Instance, command: Command, output: Output) -> Result<()> {
    let shown = |file: &Path| printable(&file.to_string_lossy());
    match command {
        Command::Load { file } => {
            // The agent raises an alarm, if it runs. The error is told here either way.
            let policy = read(&file)
                .inspect_err(|error| _ = instance.ask::<()>(&Request::PolicyUnreadable(error.to_string())))?;
            instance.ask::<()>(&Request::PolicyLoad(policy.into()))?;
            output.print(&json!({ "loaded": true }), |_| format!("loaded {}", shown(&file)))
        }
        Command::Check { file } => {
            output.print(&json!({ "valid": true, "policy": read(&file)? }), |_| format!("{} is valid", shown(&file)))
        }
        Command::Show => {
            let policy: Policy = instance.ask(&Request::PolicyShow)?;
            let text = toml::to_string(&policy)?;
            output.print(&policy, |_| text)
        }
    }
}
