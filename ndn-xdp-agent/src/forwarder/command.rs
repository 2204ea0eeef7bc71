//! NFD's management commands, which are signed Interests.

use std::{
    path::Path,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::SystemTime,
};

use ndn_xdp_common::wire::tlv;
use ndn_xdp_core::{
    defence::poisoning::{sha256, signature},
    name,
    name::{Name, child, element, generic, integer},
    text,
    text::FileError,
};
use ndn_xdp_files as files;
use ndn_xdp_files::credentials;
use ring::{
    rand::SystemRandom,
    signature::{ECDSA_P256_SHA256_ASN1_SIGNING, EcdsaKeyPair},
};
use spki::der::{Decode, SliceReader, asn1::AnyRef};

use super::Error;

pub const CONTROL_RESPONSE: u64 = 101;
pub const STATUS_CODE: u64 = 102;
const STATUS_TEXT: u64 = 103;
pub const CONTROL_PARAMETERS: u64 = 104;
const FLAGS: u64 = 108;
const COUNT: u64 = 132;

/// The name of a `rib/register` command, before it is signed. It captures the prefix, so that no
/// shorter route carries its Interests on.
pub fn register(prefix: &Name) -> Vec<u8> {
    const CHILD_INHERIT_AND_CAPTURE: u8 = 3;
    let fields = [element(tlv::NAME, prefix.as_bytes()), element(FLAGS, &[CHILD_INHERIT_AND_CAPTURE])];
    generic(&[b"localhost", b"nfd", b"rib", b"register", &element(CONTROL_PARAMETERS, &fields.concat())])
}

/// The name of a `cs/erase` command, before it is signed.
pub fn erase(prefix: &Name) -> Vec<u8> {
    let parameters = element(CONTROL_PARAMETERS, &element(tlv::NAME, prefix.as_bytes()));
    generic(&[b"localhost", b"nfd", b"cs", b"erase", &parameters])
}

/// Reads the Data that answers a command, and gives its count, if it has one.
pub fn outcome(reply: &[u8]) -> Result<u64, Error> {
    let inside = |path: &[u64]| {
        [tlv::DATA, tlv::CONTENT, CONTROL_RESPONSE]
            .iter()
            .chain(path)
            .try_fold(reply, |outer, &kind| child(outer, kind))
    };
    match inside(&[STATUS_CODE]).and_then(name::number).unwrap_or(0) {
        200 => Ok(inside(&[CONTROL_PARAMETERS, COUNT]).and_then(name::number).unwrap_or(0)),
        code => {
            let outcome = String::from_utf8_lossy(inside(&[STATUS_TEXT]).unwrap_or(b"no status"));
            Err(Error::Refused(code, text::printable(&outcome)))
        }
    }
}

pub struct Signer {
    pub key: Name,
    pair: EcdsaKeyPair,
    /// NFD refuses a command that is no later than the last one of its key.
    last_ms: AtomicU64,
}

impl Signer {
    /// A key that nobody knows, which is enough for NFD's default of `certfile any`.
    pub fn unknown() -> Self {
        let scheme = &ECDSA_P256_SHA256_ASN1_SIGNING;
        let random = SystemRandom::new();
        let private = EcdsaKeyPair::generate_pkcs8(scheme, &random).expect("Linux has a random source");
        let pair = EcdsaKeyPair::from_pkcs8(scheme, private.as_ref(), &random).expect("a new key is valid");
        let components: [&[u8]; 4] = [b"localhost", b"ndn-xdp", b"KEY", &rand::random::<[u8; 8]>()];
        Self { key: Name::from_components(&generic(&components)), pair, last_ms: AtomicU64::new(0) }
    }

    pub fn read(certificate: &Path, key_file: &Path) -> Result<Self, FileError> {
        let certificate = credentials::certificates(certificate)?.swap_remove(0);
        let der = credentials::base64(key_file, &files::read(key_file, credentials::MAX_KEY_FILE)?)?;
        let pair = key_pair(&der, &certificate.key.bits).ok_or_else(|| {
            FileError::new(key_file, None, format!("this is not the ECDSA P-256 private key of {}", certificate.name))
        })?;
        Ok(Self { key: certificate.subject.name, pair, last_ms: AtomicU64::new(0) })
    }

    /// Gives the whole name of the signed Interest, and the elements that end it.
    pub fn sign(&self, name: &[u8]) -> (Vec<u8>, Vec<u8>) {
        let now_ms = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        self.last_ms.fetch_max(now_ms, Relaxed);
        let kind = element(tlv::SIGNATURE_TYPE, &integer(signature::ECDSA));
        let locator = element(tlv::KEY_LOCATOR, &element(tlv::NAME, self.key.as_bytes()));
        let nonce = element(tlv::SIGNATURE_NONCE, &rand::random::<[u8; 8]>());
        let time = element(tlv::SIGNATURE_TIME, &integer(self.last_ms.fetch_add(1, Relaxed)));
        let info = element(tlv::INTEREST_SIGNATURE_INFO, &[kind, locator, nonce, time].concat());
        let mut tail = [element(tlv::APPLICATION_PARAMETERS, &[]), info].concat();
        let value = self.pair.sign(&SystemRandom::new(), &[name, &tail].concat()).expect("Linux has a random source");
        tail.extend(element(tlv::INTEREST_SIGNATURE_VALUE, value.as_ref()));
        ([name, &element(tlv::PARAMETERS_DIGEST, &sha256(&tail))].concat(), tail)
    }
}

/// Reads PKCS #8, or the bare form of RFC 5915 that ndn-cxx keeps in `ndnsec-key-file`.
fn key_pair(der: &[u8], public: &[u8]) -> Option<EcdsaKeyPair> {
    fn field(sequence: &[u8], index: usize) -> Option<&[u8]> {
        let mut fields = SliceReader::new(AnyRef::from_der(sequence).ok()?.value()).ok()?;
        std::iter::from_fn(|| AnyRef::decode(&mut fields).ok()).nth(index).map(AnyRef::value)
    }
    [field(der, 1), field(der, 2).and_then(|inner| field(inner, 1))].into_iter().flatten().find_map(|private| {
        EcdsaKeyPair::from_private_key_and_public_key(
            &ECDSA_P256_SHA256_ASN1_SIGNING,
            private,
            public,
            &SystemRandom::new(),
        )
        .ok()
    })
}
