//! Checks of this host, each with the fix for what it finds.

mod forwarder;

use std::time::SystemTime;

use anyhow::Result;
use serde::Serialize;

use crate::{agent::Setup, credentials, policy::Policy};

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Ok,
    /// ndn-xdp runs, but does less than it could.
    Warning,
    Error,
}

#[derive(Serialize)]
pub struct Finding {
    pub check: String,
    pub level: Level,
    pub message: String,
    pub fix: Option<String>,
}

impl Finding {
    fn ok(check: &str, message: impl Into<String>) -> Self {
        Self { check: check.into(), level: Level::Ok, message: message.into(), fix: None }
    }

    fn warning(check: &str, message: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { level: Level::Warning, fix: Some(fix.into()), ..Self::ok(check, message) }
    }

    fn error(check: &str, message: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { level: Level::Error, ..Self::warning(check, message, fix) }
    }
}

pub fn examine(policy: &Policy) -> Result<Vec<Finding>> {
    let setup = match Setup::read(policy) {
        Ok(setup) => setup,
        Err(error) => return Ok(vec![Finding::error("policy", error.to_string(), "mend that file, or the policy")]),
    };
    let mut findings: Vec<Finding> = credentials::lapses(&setup.trust, SystemTime::now())
        .into_iter()
        .map(|lapse| Finding::warning("trust", lapse, "replace it with a current one, or set this host's clock"))
        .collect();
    if findings.is_empty() {
        let (anchors, rules) = (setup.trust.anchors.len(), setup.trust.rules().len());
        findings.push(Finding::ok("trust", format!("{anchors} anchors and {rules} rules")));
    }
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    findings.extend(runtime.block_on(forwarder::examine(setup.forwarder)));
    Ok(findings)
}
