//! What the fuzz targets do with an input. Each panics if a parser does or breaks a promise, and otherwise tells whether
//! the input was accepted.

use std::{
    path::Path,
    sync::Arc,
    time::{Duration, SystemTime},
};

use bytemuck::Zeroable;
use indicatif::ProgressBar;
use ndn_xdp_agent::fill::reassembly::{Reassembler, Whole};
use ndn_xdp_common::{
    events::Event,
    time::Time,
    wire::{Frame, MAX_FRAME, MAX_PACKET, data::Data, envelope::UDP_HEADER},
};
use ndn_xdp_core::{
    defence::poisoning::{
        certificate::Certificate,
        keyring::Keyring,
        schema::{
            SignedPacket, Signer, Steps,
            regex::{NameRegex, Template},
        },
        signature,
        signature::{KeyName, Signature},
        trust,
        trust::Trust,
    },
    name::{Name, is_well_formed},
    text,
    topology::Topology,
};
use ndn_xdp_files as files;
use ndn_xdp_files::credentials;
use ndn_xdp_sim::{
    trace,
    trace::{Format, Reading, Source},
};
use tempfile::NamedTempFile;

/// The input is a frame, a bare Data packet or a URI.
pub fn packets(input: &[u8]) -> bool {
    let check_name = |name: Name| {
        let uri = name.to_string();
        assert!(uri.bytes().all(|byte| byte.is_ascii_graphic()), "{uri:?} is not fit for a terminal");
        // Reports travel as text, so one name that did not read back would spoil a whole report.
        let read: Name = uri.parse().expect("a printed name reads back");
        assert!(read.is_prefix_of(name.as_bytes()) && (read == name) == is_well_formed(name.as_bytes()), "{uri}");
    };
    check_usual_interest(input);
    let frame = Frame::parse(input).map(|frame| check_name(Name::from_components(frame.packet.name.of(input))));
    let data = Data::parse(input).map(|data| {
        check_name(Name::from_components(data.name()));
        _ = (Signature::of(&data).locator().and_then(KeyName::within), Certificate::recognise(&data));
        _ = (trust::check_digest(&data), data.is_shareable());
    });
    let uri = str::from_utf8(input).ok().and_then(|uri| uri.parse().ok()).map(check_name);
    frame.is_ok() || data.is_ok() || uri.is_some()
}

/// Whatever the short way accepts, the general parser must read alike.
fn check_usual_interest(frame: &[u8]) {
    let mut usual = Frame::zeroed();
    let len = frame.len().min(MAX_FRAME);
    if usual.read_usual_interest(frame, frame, len) {
        assert_eq!(Frame::parse(frame), Ok(usual));
    }
}

/// The input is a run of frames. Before each stand a pause in units of 4 ms, and its length in two bytes.
pub fn reassembly(mut input: &[u8]) -> bool {
    let mut reassembler = Reassembler::default();
    let mut now = Time(1);
    let mut has_data = false;
    while let [pause, high, low, rest @ ..] = input {
        let frame;
        (frame, input) = rest.split_at(usize::from(u16::from_be_bytes([*high, *low])).min(rest.len()).min(MAX_FRAME));
        now = now.after(Duration::from_millis(4) * u32::from(*pause));
        reassembler.expire(now);
        if let Some(Whole { packet, .. }) = reassembler.push(Event::zeroed(), frame, now) {
            assert!(packet.len() <= frame.len().max(MAX_PACKET + UDP_HEADER));
            has_data |= Data::parse(&packet).is_ok();
        }
    }
    has_data
}

/// The input is a file of certificates. The first is the anchor, and the rest are checked against it.
pub fn certificates(input: &[u8]) -> bool {
    let Ok(all) = as_file(input, credentials::certificates) else { return false };
    let now = SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000);
    let trust = Arc::new(Trust::new(all.iter().take(1).cloned().collect(), Vec::new(), Vec::new(), 4));
    trust.warnings(now);
    let mut keyring = Keyring::new(trust);
    all.iter().for_each(|certificate| keyring.learn(certificate.clone()));
    for certificate in all.iter().take(8) {
        let result = keyring.check(&Data::parse(&certificate.wire).expect("a certificate is Data"), now);
        result.map_or_else(|rejection| rejection.chain, |acceptance| acceptance.chain).report();
    }
    true
}

/// The input is a validator configuration of ndn-cxx, or a Light VerSec model. It then judges some names.
pub fn schemas(input: &[u8]) -> bool {
    const NAMES: [&str; 4] = ["/", "/a/KEY/1/b/v=1", "/a/b/KEY/1", "/a/b/nlsr/INFO/c/v=1/seg=0"];
    let Ok((schema, _)) = files::trust::parse_schema(Path::new("schema"), input, None) else { return false };
    let names = NAMES.map(|uri| uri.parse::<Name>().expect("these are names"));
    for (name, locator) in names.iter().flat_map(|name| names.iter().map(move |locator| (name, locator.as_bytes()))) {
        let key = KeyName::within(locator);
        let signer = key.as_ref().map(|key| Signer { key, locator });
        let signature_type = if key.is_some() { signature::ECDSA } else { signature::DIGEST };
        schema.judge(&SignedPacket { name: name.as_bytes(), subject: None, signature_type, signer });
    }
    true
}

/// The input is three lines: a name pattern, a template, and a name.
pub fn patterns(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let mut lines = text.lines().chain(std::iter::repeat(""));
    let [pattern, template, uri] = [(); 3].map(|()| lines.next().unwrap_or_default());
    let Ok(regex) = pattern.parse::<NameRegex>() else { return false };
    let (Ok(template), Ok(name)) = (Template::parse(template, &regex), uri.parse::<Name>()) else { return false };
    let Ok(found) = regex.first_match(name.as_bytes(), &mut Steps::new()) else { return true };
    assert_eq!(regex.is_match(name.as_bytes(), &mut Steps::new()), Ok(found.is_some()));
    assert!(found.is_none_or(|captures| is_well_formed(&template.expand(&captures))), "a capture is no name");
    true
}

/// The input is a trace in any format.
pub fn traces(input: &[u8]) -> bool {
    read_trace(input, Format::Auto)
}

/// The input is read as each kind of log, so that the fuzzer need not keep the signs by which one is found.
pub fn logs(input: &[u8]) -> bool {
    let formats = [Format::AccessLog, Format::Squid, Format::Ndndump, Format::NfdLog, Format::NdnsimLog];
    formats.into_iter().filter(|&format| read_trace(input, format)).count() > 0
}

/// The input is a trace in JSON or JSON Lines.
pub fn json(input: &[u8]) -> bool {
    read_trace(input, Format::Json) | read_trace(input, Format::JsonLines)
}

fn read_trace(input: &[u8], format: Format) -> bool {
    let reading = Reading { format, ..Reading::default() };
    let source =
        Source { path: Path::new("trace"), reading: &reading, has_uris: true, progress: ProgressBar::hidden() };
    let mut count = 0;
    let mut last = Time(0);
    let summary = trace::read_bytes(&source, input, &mut |record| {
        assert!(record.at >= last, "time went back");
        count += 1;
        last = record.at;
    });
    match &summary {
        Ok(summary) => assert!(summary.requests == count && summary.names <= count && summary.faces <= count),
        Err(error) => assert!(error.cause.chars().count() < 1300, "an error echoes its input"),
    }
    summary.is_ok()
}

/// The input is a topology in any format.
pub fn topologies(input: &[u8]) -> bool {
    let Ok(topology) = Topology::load("topology", |path| text::decode(path, input)) else { return false };
    let target = topology.graph.node_indices().next().expect("a topology has a router");
    let routes = topology.routes_to(target);
    for start in topology.graph.node_indices() {
        let path = std::iter::successors(Some(start), |router| routes[router.index()].map(|hop| hop.0));
        assert_eq!(path.take(routes.len()).last(), Some(target), "a route loops or ends early");
    }
    true
}

fn as_file<T>(input: &[u8], read: impl FnOnce(&Path) -> T) -> T {
    let file = NamedTempFile::new().expect("a temporary file");
    std::fs::write(&file, input).expect("room for a temporary file");
    read(file.path())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seeds include what fuzzing has found. Each one's name says whether it is to be refused.
    #[test]
    fn each_seed_is_accepted_or_refused_as_its_name_says() {
        let harnesses = [packets, reassembly, certificates, schemas, patterns, traces, logs, json, topologies];
        for (target, harness) in
            ["packets", "reassembly", "certificates", "schemas", "patterns", "traces", "logs", "json", "topologies"]
                .into_iter()
                .zip(harnesses)
        {
            let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("seeds").join(target);
            for seed in std::fs::read_dir(folder).unwrap().map(Result::unwrap) {
                let is_bad = seed.file_name().to_string_lossy().starts_with("bad-");
                assert_eq!(harness(&std::fs::read(seed.path()).unwrap()), !is_bad, "{}", seed.path().display());
            }
        }
    }
}
