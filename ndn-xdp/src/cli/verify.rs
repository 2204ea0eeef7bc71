use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::SystemTime,
};

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use ndn_xdp_common::wire::data::Data;
use ndn_xdp_core::{
    defence::poisoning::{
        certificate::Certificate,
        keyring::{CheckResult, Keyring},
        trust,
        trust::Trust,
    },
    name::Name,
    text::FileError,
};
use ndn_xdp_files as files;
use ndn_xdp_files::credentials;
use serde::Serialize;

use super::output::{Output, table};

const MAX_FILE: ByteSize = ByteSize::mib(256);
const EXAMPLES: &str = "\
Examples:
  ndnpeek /example/file > packet.ndn
  ndn-xdp verify packet.ndn --anchor root.cert
  ndn-xdp verify packet.ndn alice.cert --policy policy.toml";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Data packets, in binary or base64. Certificates among them complete chains
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Take anchors, certificates and rules from this policy
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
    /// One more trust anchor; may be repeated
    #[arg(long, value_name = "FILE")]
    anchor: Vec<PathBuf>,
    /// Judge validity periods at this time in UTC, such as "2030-01-31 12:00:00"
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_rfc3339_weak)]
    at: Option<SystemTime>,
}

#[derive(Serialize)]
struct Report {
    packets: Vec<Finding>,
}

#[derive(Serialize)]
struct Finding {
    name: Option<Name>,
    /// `verified`, `unverifiable`, `malformed`, or the failure.
    result: &'static str,
    /// The certificates that might change a failure.
    wanted: Vec<Name>,
}

pub fn run(args: &Args, output: Output) -> Result<()> {
    let mut section = args.policy.as_deref().map(files::read_policy).transpose()?.unwrap_or_default().verification;
    section.anchors.extend(args.anchor.iter().cloned());
    let trust = Arc::new(credentials::trust(&section)?);
    let read = |file: &PathBuf| credentials::packets(Path::new(file), MAX_FILE);
    let packets = args.files.iter().map(read).collect::<Result<Vec<_>, FileError>>()?.concat();
    let mut keyring = Keyring::new(trust.clone());
    let certificates = packets.iter().filter_map(|wire| Certificate::recognise(&Data::parse(wire).ok()?));
    certificates.for_each(|certificate| keyring.learn(certificate));

    let now = args.at.unwrap_or_else(SystemTime::now);
    let report = Report { packets: packets.iter().map(|wire| judge(wire, &trust, &mut keyring, now)).collect() };
    output.print(&report, |report| {
        let rows = report.packets.iter().map(|Finding { name, result, wanted }| {
            let needs = wanted.last().map(|locator| format!(" (needs {locator})")).unwrap_or_default();
            [result.to_string(), name.as_ref().map(|name| format!("{name}{needs}")).unwrap_or_default()]
        });
        table(["RESULT", "NAME"], rows)
    })?;
    let others = report.packets.iter().filter(|finding| finding.result != "verified").count();
    ensure!(others == 0, "{others} of {} packets did not verify", packets.len());
    Ok(())
}

fn judge(wire: &[u8], trust: &Trust, keyring: &mut Keyring, now: SystemTime) -> Finding {
    let Ok(data) = Data::parse(wire) else { return Finding { name: None, result: "malformed", wanted: Vec::new() } };
    let (result, wanted) = match trust.rule_for(data.name()).map(|_| keyring.check(&data, now)) {
        Some(CheckResult::Valid(_)) => ("verified", Vec::new()),
        Some(CheckResult::Invalid(fault, wanted)) => (fault.label(), wanted),
        None => match trust::check_digest(&data) {
            Ok(is_verified) => (if is_verified { "verified" } else { "unverifiable" }, Vec::new()),
            Err(fault) => (fault.label(), Vec::new()),
        },
    };
    Finding { name: Some(Name::from_components(data.name())), result, wanted }
}
