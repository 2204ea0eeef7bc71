//! ECDSA keys, for tests that need many signatures. python-ndn and ndnsec make those of tests/signatures.rs.

use std::time::{Duration, SystemTime};

use ndn_xdp_common::wire::data::Data;
use ring::{
    hmac,
    rand::SystemRandom,
    signature::{ECDSA_P256_SHA256_ASN1_SIGNING, EcdsaKeyPair, KeyPair},
};

use super::*;

/// A SubjectPublicKeyInfo for P-256, up to the point itself.
const KEY_HEADER: &str = "3059301306072a8648ce3d020106082a8648ce3d030107034200";
const KEY_CONTENT: u8 = 2;
const CURVE_ORDER: &str = "ffffffff00000000ffffffffffffffffbce6faada7179e84f3b9cac2fc632551";

pub struct Key {
    pub name: String,
    pub locator: String,
    /// In the names of the certificates that it issues.
    pub issuer_id: &'static str,
    pair: EcdsaKeyPair,
}

impl Key {
    pub fn new(name: &str) -> Self {
        let scheme = &ECDSA_P256_SHA256_ASN1_SIGNING;
        let random = SystemRandom::new();
        let private = EcdsaKeyPair::generate_pkcs8(scheme, &random).unwrap();
        let pair = EcdsaKeyPair::from_pkcs8(scheme, private.as_ref(), &random).unwrap();
        Self { name: name.into(), locator: name.into(), issuer_id: "ca", pair }
    }

    /// Its KeyLocator has the whole name that [`Self::certify`] gives its certificate.
    pub fn naming_its_certificate(self) -> Self {
        Self { locator: format!("{}/ca/v=1", self.name), ..self }
    }

    pub fn sign(&self, name: &[u8], content: &[u8]) -> Vec<u8> {
        self.sign_with(name, content, &[])
    }

    /// A certificate of `subject` that lasts that much longer.
    pub fn certify(&self, subject: &Self, lasts: Duration) -> Vec<u8> {
        let text = |time| humantime::format_rfc3339_seconds(time).to_string().replace(['-', ':', 'Z'], "");
        let bounds = [(tlv::NOT_BEFORE, SystemTime::UNIX_EPOCH), (tlv::NOT_AFTER, SystemTime::now() + lasts)];
        let validity = bounds.map(|(kind, time)| element(kind, text(time).as_bytes())).concat();
        let public = [&hex::decode(KEY_HEADER).unwrap(), subject.pair.public_key().as_ref()].concat();
        self.sign_with(
            &name(&format!("{}/{}/v=1", subject.name, self.issuer_id)),
            &public,
            &element(tlv::VALIDITY_PERIOD, &validity),
        )
    }

    fn sign_with(&self, data_name: &[u8], content: &[u8], more_info: &[u8]) -> Vec<u8> {
        let locator = element(tlv::KEY_LOCATOR, &element(tlv::NAME, &name(&self.locator)));
        let content_type = if more_info.is_empty() { Vec::new() } else { element(tlv::CONTENT_TYPE, &[KEY_CONTENT]) };
        let signed = [
            element(tlv::NAME, data_name),
            element(tlv::META_INFO, &[content_type, element(tlv::FRESHNESS_PERIOD, &integer(HOUR))].concat()),
            element(tlv::CONTENT, content),
            element(tlv::SIGNATURE_INFO, &[&element(tlv::SIGNATURE_TYPE, &[3]), &locator, more_info].concat()),
        ]
        .concat();
        let value = self.pair.sign(&SystemRandom::new(), &signed).unwrap();
        element(tlv::DATA, &[signed, element(tlv::SIGNATURE_VALUE, value.as_ref())].concat())
    }
}

pub const DAY: Duration = Duration::from_hours(24);

/// An anchor for /example, in a file.
pub struct Authority {
    pub root: Key,
    file: tempfile::NamedTempFile,
}

impl Authority {
    pub fn new() -> Self {
        let root = Key::new("/example/KEY/root");
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, root.certify(&root, DAY)).unwrap();
        Self { root, file }
    }

    /// `more` continues the section.
    pub fn policy(&self, more: &str) -> String {
        format!("[verification]\nanchors = [{:?}]\n{more}\n", self.file.path())
    }

    pub fn genuine(&self, uri: &str) -> Vec<u8> {
        self.root.sign(&name(uri), b"genuine")
    }
}

pub fn signed_with_hmac(name: &[u8], key: &[u8]) -> Vec<u8> {
    let signed = [element(tlv::NAME, name), element(tlv::SIGNATURE_INFO, &element(tlv::SIGNATURE_TYPE, &[4]))].concat();
    let value = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), &signed);
    element(tlv::DATA, &[signed, element(tlv::SIGNATURE_VALUE, value.as_ref())].concat())
}

/// The same packet with its signature (r, s) turned into (r, -s), which needs no key and is as valid.
pub fn malleated(packet: &[u8]) -> Vec<u8> {
    let data = Data::parse(packet).unwrap();
    let value = data.signature_value.of(packet);
    let (r, s) = value[2..].split_at(2 + usize::from(value[3]));
    let mut negated = hex::decode(CURVE_ORDER).unwrap();
    let mut s = s[2..].iter().rev();
    let mut borrow = 0;
    for byte in negated.iter_mut().rev() {
        let difference = i32::from(*byte) - i32::from(*s.next().unwrap_or(&0)) - borrow;
        *byte = difference as u8;
        borrow = i32::from(difference < 0);
    }
    // DER has a leading zero only before a high bit.
    negated.insert(0, 0);
    let start = negated.windows(2).position(|pair| pair[0] != 0 || pair[1] >= 0x80).unwrap();
    let value = element(0x30, &[r, &element(2, &negated[start..])].concat());
    element(tlv::DATA, &[data.signed.of(packet), &element(tlv::SIGNATURE_VALUE, &value)].concat())
}

/// The same packet with one bit of its content changed.
pub fn tampered(data: &[u8]) -> Vec<u8> {
    let mut forged = data.to_vec();
    forged[Data::parse(data).unwrap().content.end() - 1] ^= 1;
    forged
}
