use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use ndn_xdp_agent::{
    control::{
        socket::{Instance, Request},
        status::Status,
    },
    doctor,
    doctor::{Finding, Level, Subject},
};
use ndn_xdp_files as files;
use serde_json::json;

use super::output::Output;

const SERVICES_POLICY: &str = "/etc/ndn-xdp/policy.toml";

#[derive(clap::Args)]
pub struct Args {
    /// An interface to check; without it, those of the running agent
    #[arg(long = "iface", value_name = "IF", num_args = 1..)]
    interfaces: Vec<String>,
    /// The policy to check for; without it, the running agent's, the service's or the defaults
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
    /// Check that the systemd service could read the policy's files; this is done anyway where it is installed
    #[arg(long)]
    service: bool,
}

pub fn run(instance: &Instance, args: &Args, output: Output) -> Result<()> {
    let running = instance.ask(&Request::PolicyShow).ok();
    let of_service = Some(Path::new(SERVICES_POLICY)).filter(|file| running.is_none() && file.exists());
    let policy_file = args.policy.as_deref().or(of_service);
    let policy = policy_file.map(files::read_policy).transpose()?.or(running).unwrap_or_default();
    let attached = instance.ask(&Request::Status).map(|status: Status| status.interfaces).unwrap_or_default();
    let subject = Subject {
        policy: &policy,
        policy_file,
        interfaces: &args.interfaces,
        attached: &attached,
        is_service: args.service,
    };
    let findings = doctor::examine(&subject, &instance.pins())?;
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
