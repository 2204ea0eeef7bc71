//! Reading the certificates, packets and keys that a policy or a command names.

use std::{path::Path, time::SystemTime};

use base64::{
    Engine,
    alphabet::STANDARD,
    engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig},
};
use bytesize::ByteSize;
use ndn_xdp_common::wire::{data::Data, tlv, tlv::Element};
use ndn_xdp_core::{
    defence::poisoning::{
        certificate::Certificate,
        trust::{Rule, Trust},
    },
    name::Name,
    policy::{RuleSection, VerificationSection},
    text,
    text::FileError,
};

const MAX_CERTIFICATE_FILE: ByteSize = ByteSize::kib(256);
pub const MAX_KEY_FILE: ByteSize = ByteSize::kib(16);
/// The type of what `ndnsec export` writes.
const SAFE_BAG: u8 = 128;

pub fn trust(section: &VerificationSection) -> Result<Trust, FileError> {
    let read_all = |paths: &[std::path::PathBuf]| -> Result<Vec<Certificate>, FileError> {
        Ok(paths.iter().map(|path| certificates(path)).collect::<Result<Vec<_>, _>>()?.concat())
    };
    let rule = |RuleSection { prefix, signers, hmac_key_file, exempt }: &RuleSection| {
        let hmac_key = hmac_key_file.as_deref().map(hmac_key).transpose()?;
        Ok(Rule { prefix: prefix.clone().unwrap_or_default(), signers: signers.clone(), hmac_key, is_exempt: *exempt })
    };
    let rules = section.rules.iter().map(rule).collect::<Result<Vec<Rule>, FileError>>()?;
    Ok(Trust::new(read_all(&section.anchors)?, read_all(&section.certificates)?, rules, section.max_chain.0))
}

fn hmac_key(path: &Path) -> Result<Vec<u8>, FileError> {
    let text = crate::read(path, MAX_KEY_FILE)?;
    if text.trim().len() >= 32 && text.trim().chars().all(|c| c.is_ascii_hexdigit()) {
        return Err(FileError::new(
            path,
            None,
            "expected base64, but this looks like hexadecimal; `xxd -r -p | base64` converts it",
        ));
    }
    base64(path, &text)
}

/// One line for each configured certificate that is not valid now, and each rule that no key can meet.
pub fn warnings(trust: &Trust, now: SystemTime) -> Vec<String> {
    let expired = trust.anchors.iter().chain(&trust.certificates).filter(|it| !it.is_valid_at(now));
    let describe = |Certificate { name, validity, .. }: &Certificate| {
        let [from, to] = [validity.start(), validity.end()].map(|&time| humantime::format_rfc3339_seconds(time));
        format!("{name} is valid from {from} to {to}, so it vouches for nothing now")
    };
    let unmet = trust.rules().iter().filter(|rule| !rule.can_be_met(&trust.anchors));
    let unmet = unmet.map(|rule| format!("the rule for {} asks for a signer that is under no anchor", rule.prefix));
    expired.map(describe).chain(unmet).collect()
}

pub fn certificates(path: &Path) -> Result<Vec<Certificate>, FileError> {
    let certificate = |wire: &Vec<u8>| {
        let data = Data::parse(wire).map_err(|_| FileError::new(path, None, "its certificate is malformed"))?;
        Certificate::parse(&data).map_err(|cause| {
            let name = Name::from_components(data.name());
            FileError::new(path, None, format!("{name} is not a certificate that we can use: {cause}"))
        })
    };
    packets(path, MAX_CERTIFICATE_FILE)?.iter().map(certificate).collect()
}

/// The Data packets in a file, one after another, in binary or in base64.
pub fn packets(path: &Path, limit: ByteSize) -> Result<Vec<Vec<u8>>, FileError> {
    let mut bytes = crate::read_bytes(path, limit)?;
    if bytes.first().is_none_or(|&first| u64::from(first) != tlv::DATA && first != SAFE_BAG) {
        let text = text::decode(path, &bytes)?;
        if text.trim_start().starts_with("Certificate Name") {
            return Err(FileError::new(
                path,
                Some(1),
                "this only describes a certificate; run `ndnsec cert-dump` without -p",
            ));
        }
        bytes = base64(path, &text)?;
    }
    let (mut packets, mut at) = (Vec::new(), 0);
    while !bytes[at..].trim_ascii().is_empty() {
        let fail = |cause: &str| FileError::new(path, None, format!("at byte {at} of its content, {cause}"));
        let packet = match Element::header(&bytes[..], at, bytes.len()) {
            Ok(packet) if packet.kind == tlv::DATA => packet,
            _ if bytes[at] == SAFE_BAG => {
                return Err(fail("there is an exported private key; `ndnsec cert-dump` writes a certificate"));
            }
            _ => return Err(fail("there is no NDN Data packet")),
        };
        let wire = bytes.get(at..packet.value.end()).ok_or_else(|| fail("a packet is cut short"))?;
        packets.push(wire.to_vec());
        at = packet.value.end();
    }
    Ok(packets)
}

/// Decodes one or more blocks of base64. Blank lines, comments and PEM's armour are skipped.
pub fn base64(path: &Path, text: &str) -> Result<Vec<u8>, FileError> {
    const LENIENT: GeneralPurpose = GeneralPurpose::new(
        &STANDARD,
        GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
    );
    let mut digits = String::new();
    for (number, line) in (1..).zip(text.lines()) {
        let line = line.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
        if line.starts_with('#') || line.starts_with("-----") {
            continue;
        }
        if let Some(odd) = line.chars().find(|&c| !c.is_ascii_alphanumeric() && !"+/=".contains(c)) {
            return Err(FileError::new(path, Some(number), format!("expected base64, found `{odd}`")));
        }
        digits += line;
    }
    let blocks = digits.split('=').map(|block| LENIENT.decode(block)).collect::<Result<Vec<_>, _>>();
    let bytes =
        blocks.map_err(|_| FileError::new(path, Some(text.lines().count()), "its base64 is cut short"))?.concat();
    Some(bytes).filter(|bytes| !bytes.is_empty()).ok_or_else(|| FileError::new(path, None, "it is empty"))
}
