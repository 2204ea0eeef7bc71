use std::path::PathBuf;

use anyhow::{Result, ensure};
use ndn_xdp_agent::{
    control::{
        server::{Instance, Request},
        status::Status,
    },
    doctor,
    doctor::{Finding, Level},
};
use ndn_xdp_files as files;
use serde_json::json;

use super::output::Output;

#[derive(clap::Args)]
pub struct Args {
    /// An interface to check; without it, those of the running agent
    #[arg(long = "iface", value_name = "IF", num_args = 1..)]
    interfaces: Vec<String>,
    /// The policy to check for; without it, the running agent's or the defaults
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
}

pub fn run(instance: &Instance, args: &Args, output: Output) -> Result<()> {
    let policy = match &args.policy {
        Some(file) => files::read_policy(file)?,
        None => instance.ask(&Request::PolicyShow).unwrap_or_default(),
    };
    let attached = instance.ask(&Request::Status).map(|status: Status| status.interfaces).unwrap_or_default();
    let findings = doctor::examine(&policy, &args.interfaces, &attached, &instance.pins())?;
    let errors = findings.iter().filter(|finding| finding.level == Level::Error).count();
    output.print(&json!({ "ok": errors == 0, "findings": findings }), |_| findings.iter().map(describe).collect())?;
    ensure!(errors == 0, "{errors} of the findings would stop ndn-xdp from running");
    Ok(())
}

fn describe(Finding { check, level, message, fix }: &Finding) -> String {
    let level = match level {
        Level::Ok => "ok",
        Level::Warning => "WARNING",
        Level::Error => "ERROR",
    };
    let fix = fix.as_ref().map(|fix| format!("{:9}fix: {fix}\n", "")).unwrap_or_default();
    format!("{level:9}{check}: {message}\n{fix}")
}
