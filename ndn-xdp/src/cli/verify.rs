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
        chain::{Link, Listing},
        keyring::{Keyring, Rejection},
        trust,
        trust::Trust,
        verifier::VerifyState,
    },
    name::Name,
    policy::RuleSection,
    text::FileError,
};
use ndn_xdp_files as files;
use ndn_xdp_files::credentials;
use serde::{Serialize, Serializer};

use super::output::Output;

const MAX_FILE: ByteSize = ByteSize::mib(256);
const EXAMPLES: &str = "\
Examples:
  ndnpeek /example/file > packet.ndn
  ndn-xdp verify packet.ndn --anchor root.cert
  ndn-xdp verify packet.ndn alice.cert --policy policy.toml
  ndn-xdp verify packet.ndn alice.cert --schema validator.conf";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Data packets, in binary or base64. Certificates among them complete chains
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Take anchors, certificates and rules from this policy
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
    /// Judge every name by this validator configuration of ndn-cxx, or this compiled Light VerSec model
    #[arg(long, value_name = "FILE", conflicts_with = "policy")]
    schema: Option<PathBuf>,
    /// Where the rules are in a larger file, such as rib.localhop_security
    #[arg(long, value_name = "PATH", requires = "schema")]
    schema_section: Option<String>,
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

#[derive(Default, Serialize)]
struct Finding {
    name: Option<Name>,
    /// `verified`, `unverifiable`, `malformed`, or the failure.
    result: &'static str,
    /// Whether it verified by a digest, which anyone can make.
    digest_only: bool,
    /// The certificates that might change a failure.
    wanted: Vec<Name>,
    /// None if it is under no rule.
    #[serde(serialize_with = "as_list")]
    chain: Option<Arc<Link>>,
}

fn as_list<S: Serializer>(chain: &Option<Arc<Link>>, out: S) -> Result<S::Ok, S::Error> {
    out.collect_seq(chain.iter().flat_map(|chain| chain.report()))
}

pub fn run(args: &Args, output: Output) -> Result<()> {
    let mut section = args.policy.as_deref().map(files::read_policy).transpose()?.unwrap_or_default().verification;
    section.anchors.extend(args.anchor.iter().cloned());
    if args.schema.is_some() {
        let (schema, schema_section) = (args.schema.clone(), args.schema_section.clone());
        section.rules.push(RuleSection { schema, schema_section, ..RuleSection::default() });
    }
    let (trust, now) = (Arc::new(files::trust::read(&section)?), args.at.unwrap_or_else(SystemTime::now));
    trust.warnings(now).iter().for_each(|warning| eprintln!("ndn-xdp: warning: {warning}"));
    let read = |file: &PathBuf| credentials::packets(Path::new(file), MAX_FILE);
    let packets = args.files.iter().map(read).collect::<Result<Vec<_>, FileError>>()?.concat();
    let mut keyring = Keyring::new(trust.clone());
    let certificates = packets.iter().filter_map(|wire| Certificate::recognise(&Data::parse(wire).ok()?));
    certificates.for_each(|certificate| keyring.learn(certificate));

    let report = Report { packets: packets.iter().map(|wire| judge(wire, &trust, &mut keyring, now)).collect() };
    output.print(&report, describe)?;
    let others = report.packets.iter().filter(|finding| finding.result != "verified").count();
    ensure!(others == 0, "{others} of {} packets did not verify", packets.len());
    Ok(())
}

fn judge(wire: &[u8], trust: &Trust, keyring: &mut Keyring, now: SystemTime) -> Finding {
    let Ok(data) = Data::parse(wire) else { return Finding { result: "malformed", ..Finding::default() } };
    let passed = Finding { name: Some(Name::from_components(data.name())), result: "verified", ..Finding::default() };
    match trust.rule_for(data.name()).map(|_| keyring.check(&data, now)) {
        Some(Ok(it)) => Finding { digest_only: it.state == VerifyState::DigestOnly, chain: Some(it.chain), ..passed },
        Some(Err(Rejection { fault, wanted, chain, .. })) => {
            Finding { result: fault.label(), wanted, chain: Some(chain), ..passed }
        }
        None => match trust::check_digest(&data) {
            Ok(true) => Finding { digest_only: true, ..passed },
            Ok(false) => Finding { result: "unverifiable", ..passed },
            Err(fault) => Finding { result: fault.label(), ..passed },
        },
    }
}

/// A line for each packet, and its chain unless that is the one before's. So a file's segments take a line each.
fn describe(report: &Report) -> String {
    let width = report.packets.iter().map(|finding| finding.result.len()).max().unwrap_or(0).max("RESULT".len());
    let (mut text, mut last_shown) = (format!("{:width$}  NAME", "RESULT"), None);
    for Finding { name, result, digest_only, wanted, chain } in &report.packets {
        let name = name.as_ref().map(Name::to_string).unwrap_or_default();
        let note = match wanted.last() {
            Some(locator) => format!(" (needs {locator})"),
            None if *digest_only => " (by a digest only)".into(),
            None => String::new(),
        };
        text += &format!("\n{result:width$}  {name}{note}");
        if let Some(chain) = chain.as_ref().filter(|chain| last_shown.is_none_or(|last: &Link| !last.is_like(chain))) {
            text += &Listing { chain: &chain.report(), indent: 4 }.to_string();
        }
        last_shown = chain.as_deref();
    }
    text
}
