use std::{
    io,
    io::{BufWriter, Write},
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
        chain::{ChainDisplay, Link},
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

use super::output::{Output, written};

const MAX_FILE: ByteSize = ByteSize::mib(256);
/// The column of results is as wide as the first this many need.
const ALIGNED: usize = 10_000;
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
        let schema = args.schema.clone();
        let schema_section = args.schema_section.clone();
        section.rules.push(RuleSection { schema, schema_section, ..RuleSection::default() });
    }
    let trust = Arc::new(files::trust::read(&section)?);
    let now = args.at.unwrap_or_else(SystemTime::now);
    trust.warnings(now).iter().for_each(|warning| eprintln!("ndn-xdp: warning: {warning}"));
    let read = |file: &PathBuf| credentials::packets(Path::new(file), MAX_FILE);
    let files = args.files.iter().map(read).collect::<Result<Vec<_>, FileError>>()?;
    let packets = || files.iter().flat_map(|packets| packets.iter());
    let mut keyring = Keyring::new(trust.clone());
    let certificates = packets().filter_map(|wire| Certificate::recognise(&Data::parse(wire).ok()?));
    certificates.for_each(|certificate| keyring.learn(certificate));

    // Each finding is printed as it is made, as all of them together can take many times the files' size.
    let mut others = 0_u64;
    let findings = packets().map(|wire| judge(wire, &trust, &mut keyring, now));
    let findings = findings.inspect(|finding| others += u64::from(finding.result != "verified"));
    let mut out = BufWriter::new(io::stdout().lock());
    let printed = if output.json { print_json(findings, &mut out) } else { print_text(findings, &mut out) };
    written(printed.and_then(|()| out.flush()))?;
    ensure!(others == 0, "{others} of {} packets did not verify", packets().count());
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

fn print_json(findings: impl Iterator<Item = Finding>, out: &mut impl Write) -> io::Result<()> {
    write!(out, "{{\n  \"packets\": [")?;
    for (index, finding) in findings.enumerate() {
        let text = serde_json::to_string_pretty(&finding)?.replace('\n', "\n    ");
        write!(out, "{}\n    {text}", if index == 0 { "" } else { "," })?;
    }
    writeln!(out, "\n  ]\n}}")
}

/// A line for each packet, and its chain unless that is the one before's. So a file's segments take a line each.
fn print_text(mut findings: impl Iterator<Item = Finding>, out: &mut impl Write) -> io::Result<()> {
    let first: Vec<Finding> = findings.by_ref().take(ALIGNED).collect();
    let width = first.iter().map(|finding| finding.result.len()).max().unwrap_or(0).max("RESULT".len());
    write!(out, "{:width$}  NAME", "RESULT")?;
    let mut last_shown: Option<Arc<Link>> = None;
    for Finding { name, result, digest_only, wanted, chain } in first.into_iter().chain(findings) {
        let name = name.as_ref().map(Name::to_string).unwrap_or_default();
        let note = match wanted.last() {
            Some(locator) => format!(" (needs {locator})"),
            None if digest_only => " (by a digest only)".into(),
            None => String::new(),
        };
        write!(out, "\n{result:width$}  {name}{note}")?;
        if let Some(chain) = chain.as_ref().filter(|chain| last_shown.as_ref().is_none_or(|last| !last.is_like(chain)))
        {
            write!(out, "{}", ChainDisplay { chain: &chain.report(), indent: 4 })?;
        }
        last_shown = chain;
    }
    writeln!(out)
}
