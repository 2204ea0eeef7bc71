//! Reading the certificates, packets and keys that a policy or a command names.

use std::path::Path;

use base64::{
    Engine,
    alphabet::STANDARD,
    engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig},
};
use bytesize::ByteSize;
use ndn_xdp_common::wire::{data::Data, tlv, tlv::Element};
use ndn_xdp_core::{defence::poisoning::certificate::Certificate, name::Name, text, text::FileError};

const MAX_CERTIFICATE_FILE: ByteSize = ByteSize::kib(256);
pub const MAX_KEY_FILE: ByteSize = ByteSize::kib(16);
/// The type of what `ndnsec export` writes.
const SAFE_BAG: u8 = 128;

pub(crate) fn hmac_key(path: &Path) -> Result<Vec<u8>, FileError> {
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

pub fn certificates(path: &Path) -> Result<Vec<Certificate>, FileError> {
    certificates_in(path, crate::read_bytes(path, MAX_CERTIFICATE_FILE)?)
}

/// `path` is only for errors.
pub(crate) fn certificates_in(path: &Path, bytes: Vec<u8>) -> Result<Vec<Certificate>, FileError> {
    let certificate = |wire: &[u8]| {
        let data = Data::parse(wire).map_err(|_| FileError::new(path, None, "its certificate is malformed"))?;
        Certificate::parse(&data).map_err(|cause| {
            let name = Name::from_components(data.name());
            FileError::new(path, None, format!("{name} is not a certificate that we can use: {cause}"))
        })
    };
    packets_in(path, bytes)?.iter().map(certificate).collect()
}

/// Whole Data packets, one after another. There may be millions, so they stay in one piece.
pub struct Packets(Vec<u8>);

impl Packets {
    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.0[..];
        std::iter::from_fn(move || {
            let end = Element::header(rest, 0, rest.len()).ok()?.value.end();
            rest.split_off(..end)
        })
    }
}

/// The Data packets in a file, in binary or in base64.
pub fn packets(path: &Path, limit: ByteSize) -> Result<Packets, FileError> {
    packets_in(path, crate::read_bytes(path, limit)?)
}

fn packets_in(path: &Path, mut bytes: Vec<u8>) -> Result<Packets, FileError> {
    if bytes.first().is_none_or(|&first| u64::from(first) != tlv::DATA && first != SAFE_BAG) {
        let text = text::decode(path, &bytes)?;
        if text.trim_start().starts_with("Certificate Name") {
            return Err(FileError::new(
                path,
                Some(1),
                "this only describes a certificate; run `ndnsec cert-dump` without -p",
            ));
        }
        if let Some(line) = text.lines().position(|line| line.contains("-----BEGIN NDN KEY")) {
            return Err(FileError::new(path, Some(line + 1), "this is a private key; give its certificate instead"));
        }
        bytes = base64(path, &text)?;
    }
    let mut at = 0;
    while !bytes[at..].trim_ascii_start().is_empty() {
        let fail = |cause: &str| FileError::new(path, None, format!("at byte {at} of its content, {cause}"));
        let packet = match Element::header(&bytes[..], at, bytes.len()) {
            Ok(packet) if packet.kind == tlv::DATA => packet,
            _ if bytes[at] == SAFE_BAG => {
                return Err(fail("there is an exported private key; `ndnsec cert-dump` writes a certificate"));
            }
            _ => return Err(fail("there is no NDN Data packet")),
        };
        if packet.value.end() > bytes.len() {
            return Err(fail("a packet is cut short"));
        }
        at = packet.value.end();
    }
    bytes.truncate(at);
    Ok(Packets(bytes))
}

/// Decodes one or more blocks of base64. Blank lines, comments, and PEM's armour and headers are skipped.
pub fn base64(path: &Path, text: &str) -> Result<Vec<u8>, FileError> {
    const LENIENT: GeneralPurpose = GeneralPurpose::new(
        &STANDARD,
        GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
    );
    let mut digits = String::new();
    let mut is_in_headers = false;
    for (number, line) in (1..).zip(text.lines()) {
        let line = line.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
        // Headers, such as ndnd's `Name: /a`, directly follow the first line of armour.
        is_in_headers = line.starts_with("-----BEGIN") || is_in_headers && (line.contains(':') || line.is_empty());
        if line.starts_with("-----END") {
            // A block that needs no padding must not run into the next.
            digits.push('=');
        }
        if is_in_headers || line.starts_with('#') || line.starts_with("-----") {
            continue;
        }
        if let Some(odd) = line.chars().find(|&c| !c.is_ascii_alphanumeric() && !"+/=".contains(c)) {
            return Err(FileError::new(path, Some(number), format!("expected base64, found `{odd}`")));
        }
        digits += line;
    }
    let mut bytes = Vec::new();
    for block in digits.split('=') {
        let cut_short = |_| FileError::new(path, Some(text.lines().count()), "its base64 is cut short");
        LENIENT.decode_vec(block, &mut bytes).map_err(cut_short)?;
    }
    Some(bytes).filter(|bytes| !bytes.is_empty()).ok_or_else(|| FileError::new(path, None, "it is empty"))
}
