//! Checks of this host, each with the fix for what it finds.

mod finding;
mod forwarder;
mod host;
mod service;

use std::{path::Path, time::SystemTime};

use anyhow::Result;
use ndn_xdp_core::policy::{Policy, VerificationMode};

pub use self::finding::{Finding, Level};
use crate::{
    Setup,
    interfaces::InterfaceReport,
    kernel::{Devices, Pins},
};

/// What is to be checked.
pub struct Subject<'a> {
    pub policy: &'a Policy,
    pub policy_file: Option<&'a Path>,
    /// Without any, those that the running agent has `attached`.
    pub interfaces: &'a [String],
    pub attached: &'a [InterfaceReport],
    /// Whether to check for the systemd unit even if it is not installed.
    pub is_service: bool,
}

pub fn examine(subject: &Subject<'_>, pins: &Pins) -> Result<Vec<Finding>> {
    let &Subject { policy, policy_file, interfaces, attached, is_service } = subject;
    let mut findings = host::examine();
    let devices = Devices::read()?;
    let named = interfaces.iter().filter_map(|name| devices.named(name)).map(|device| device.index);
    let together: Vec<u32> = named.chain(attached.iter().map(|report| report.index)).collect();
    for name in interfaces.iter().chain(attached.iter().map(|report| &report.name).filter(|_| interfaces.is_empty())) {
        let usual_name = devices.named(name).map_or(name, |device| &device.name);
        let report = attached.iter().find(|report| report.name == *usual_name);
        findings.extend(host::examine_interface(name, report, (&devices, &together), pins, policy));
    }
    let setup = match Setup::read(policy) {
        Ok(setup) => setup,
        Err(error) => {
            findings.push(Finding::error("policy", error.to_string(), "mend that file, or the policy"));
            return Ok(findings);
        }
    };
    findings.extend(examine_trust(policy, &setup));
    if is_service || service::is_installed() {
        let mut finding = service::examine(policy, policy_file, &setup);
        // The policy may be for an agent that is run by hand.
        if !is_service && finding.level == Level::Error {
            finding.level = Level::Warning;
        }
        findings.push(finding);
    }
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    findings.extend(runtime.block_on(forwarder::examine(setup.forwarder, policy, &devices, &together)));
    Ok(findings)
}

fn examine_trust(policy: &Policy, setup: &Setup) -> Vec<Finding> {
    let warnings = setup.trust.warnings(SystemTime::now()).into_iter();
    let mut findings: Vec<Finding> = warnings
        .map(|warning| Finding::warning("trust", warning, "mend [verification], or this host's clock"))
        .collect();
    let prefixes: Vec<String> =
        setup.trust.rules().iter().filter(|rule| !rule.is_exempt).map(|rule| rule.prefix.to_string()).collect();
    findings.push(match (policy.verification.mode, prefixes.is_empty()) {
        (VerificationMode::Off, false) => {
            Finding::warning("trust", "there are rules, but nothing is checked", "remove `mode = \"off\"`")
        }
        (VerificationMode::Off, true) => Finding::ok("trust", "nothing is checked"),
        (_, true) => Finding::ok("trust", "there is no anchor, so only digests are checked"),
        (_, false) => Finding::ok("trust", format!("signatures are checked under {}", prefixes.join(" "))),
    });
    findings
}
