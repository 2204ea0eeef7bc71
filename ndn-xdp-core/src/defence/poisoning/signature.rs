//! A Data packet's signature, and the public keys that check one.

use ndn_xdp_common::wire::{MAX_NAME, data::Data, tlv};
use p521::ecdsa::signature::hazmat::PrehashVerifier;
use ring::{hmac, signature as schemes};
use spki::{
    ObjectIdentifier, SubjectPublicKeyInfoRef,
    der::{Decode, asn1::UintRef},
};

use super::sha256;
use crate::{
    name,
    name::{Name, child},
};

pub const DIGEST: u64 = 0;
pub const RSA: u64 = 1;
pub const ECDSA: u64 = 3;
pub const HMAC: u64 = 4;
pub const ED25519: u64 = 5;
pub const NULL: u64 = 200;

pub fn type_name(signature_type: u64) -> String {
    match signature_type {
        DIGEST => "DigestSha256".into(),
        RSA => "RSA".into(),
        ECDSA => "ECDSA".into(),
        HMAC => "HMAC".into(),
        ED25519 => "Ed25519".into(),
        NULL => "NullSignature".into(),
        other => format!("signature type {other}"),
    }
}

#[derive(Clone, Copy)]
pub struct Signature<'a> {
    /// None if the packet does not say.
    pub kind: Option<u64>,
    pub info: &'a [u8],
    signed: &'a [u8],
    value: &'a [u8],
}

impl<'a> Signature<'a> {
    pub fn of(data: &Data<'a>) -> Self {
        let info = data.signature_info.of(data.wire);
        let first = name::components(info).next().filter(|first| first.kind == tlv::SIGNATURE_TYPE);
        let kind = first.and_then(|kind| kind.integer(info).ok());
        Self { kind, info, signed: data.signed.of(data.wire), value: data.signature_value.of(data.wire) }
    }

    /// The name of the signer's key or certificate. We could read no certificate that has a longer one.
    pub fn locator(&self) -> Option<&'a [u8]> {
        child(child(self.info, tlv::KEY_LOCATOR)?, tlv::NAME)
            .filter(|name| name.len() <= MAX_NAME && name::is_well_formed(name))
    }

    pub fn matches_digest(&self) -> bool {
        sha256(self.signed)[..] == *self.value
    }

    pub fn matches_hmac(&self, key: &[u8]) -> bool {
        hmac::verify(&hmac::Key::new(hmac::HMAC_SHA256, key), self.signed, self.value).is_ok()
    }

    pub fn matches(&self, key: &PublicKey) -> bool {
        let (kind, scheme): (u64, &dyn schemes::VerificationAlgorithm) = match key.scheme {
            Scheme::Rsa => (RSA, &schemes::RSA_PKCS1_2048_8192_SHA256),
            Scheme::P256 => (ECDSA, &schemes::ECDSA_P256_SHA256_ASN1),
            Scheme::P384 => (ECDSA, &schemes::ECDSA_P384_SHA256_ASN1),
            Scheme::P521 => return self.kind == Some(ECDSA) && self.matches_p521(&key.bits).is_ok(),
            Scheme::Ed25519 => (ED25519, &schemes::ED25519),
        };
        self.kind == Some(kind)
            && schemes::UnparsedPublicKey::new(scheme, &key.bits).verify(self.signed, self.value).is_ok()
    }

    /// NDN hashes with SHA-256 on every curve. The digest is a number, so zeros before it change nothing.
    fn matches_p521(&self, point: &[u8]) -> Result<(), p521::ecdsa::Error> {
        let digest = [&[0; 32][..], &sha256(self.signed)].concat();
        let signature = p521::ecdsa::Signature::from_der(self.value)?;
        p521::ecdsa::VerifyingKey::from_sec1_bytes(point)?.verify_prehash(&digest, &signature)
    }

    /// Anyone can turn an ECDSA signature (r, s) into (r, -s), which is as valid. The signer would have drawn a new r.
    pub fn is_twin_of(&self, other: &Signature<'_>) -> bool {
        fn r(value: &[u8]) -> Option<UintRef<'_>> {
            Vec::<UintRef<'_>>::from_der(value).ok()?.first().copied()
        }
        self.kind == Some(ECDSA) && self.signed == other.signed && r(self.value) == r(other.value)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Scheme {
    Rsa,
    P256,
    P384,
    P521,
    Ed25519,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PublicKey {
    scheme: Scheme,
    pub bits: Vec<u8>,
}

impl PublicKey {
    /// Reads a SubjectPublicKeyInfo. A key that we could not use is refused here, so that its
    /// genuine signatures are never taken for forgeries.
    pub fn parse(der: &[u8]) -> Result<Self, &'static str> {
        const RSA_KEY: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.1");
        const EC_KEY: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.2.1");
        const ED25519_KEY: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.101.112");
        const P256: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.3.1.7");
        const P384: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.132.0.34");
        const P521: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.132.0.35");
        let info = SubjectPublicKeyInfoRef::try_from(der).map_err(|_| "its content is not a public key")?;
        let bits = info.subject_public_key.raw_bytes();
        // Older releases of ndn-cxx spell the curve out instead of naming it.
        let curve = info.algorithm.parameters_oid().ok();
        let scheme = match (info.algorithm.oid, bits.len(), curve) {
            // The sizes of a modulus of 2,048 and of 8,192 bits, with the exponent and the framing.
            (RSA_KEY, 268..=1040, _) => Scheme::Rsa,
            (EC_KEY, 65, None | Some(P256)) => Scheme::P256,
            (EC_KEY, 97, None | Some(P384)) => Scheme::P384,
            (EC_KEY, 133, None | Some(P521)) => Scheme::P521,
            (ED25519_KEY, 32, _) => Scheme::Ed25519,
            _ => return Err("its key is not RSA of 2,048 to 8,192 bits, ECDSA on P-256, P-384 or P-521, or Ed25519"),
        };
        Ok(Self { scheme, bits: bits.to_vec() })
    }
}

/// `<identity>/KEY/<key id>`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct KeyName {
    pub name: Name,
    identity_len: usize,
}

impl KeyName {
    /// Takes the name of a key, or that name with an issuer, a version and a digest after it.
    pub fn within(locator: &[u8]) -> Option<Self> {
        const KEY: &[u8] = b"\x08\x03KEY";
        let locator = name::without_digest(locator);
        let ends: Vec<usize> = name::components(locator).map(|component| component.value.end()).collect();
        [2, 4, 3].into_iter().find_map(|from_end| {
            let index = ends.len().checked_sub(from_end)?;
            let identity_len = index.checked_sub(1).map_or(0, |before| ends[before]);
            (locator[identity_len..ends[index]] == *KEY)
                .then(|| Self { name: Name::from_components(&locator[..ends[index + 1]]), identity_len })
        })
    }

    /// Whether a locator that has this key also has an issuer and a version.
    pub fn is_whole_certificate_name(&self, locator: &[u8]) -> bool {
        name::components(&locator[self.name.as_bytes().len()..]).count() >= 2
    }

    /// Whether the subject's identity is at or under this key's.
    pub fn may_certify(&self, subject: &Self) -> bool {
        subject.identity().starts_with(self.identity())
    }

    pub fn identity(&self) -> &[u8] {
        &self.name.as_bytes()[..self.identity_len]
    }
}
