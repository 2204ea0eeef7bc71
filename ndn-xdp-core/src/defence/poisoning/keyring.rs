//! Checking Data under a rule, along a chain of certificates that ends at an anchor.

use std::{sync::Arc, time::SystemTime};

use hashlink::LinkedHashMap;
use ndn_xdp_common::wire::data::Data;

use super::{
    Fault,
    certificate::Certificate,
    signature,
    signature::{KeyName, PublicKey, Signature},
    trust::Trust,
};
use crate::{bounded, name::Name};

/// The size of each table, in keys.
const MAX_KEYS: usize = 1024;
/// A key may have several certificates, and anyone can add one.
const MAX_CANDIDATES: usize = 4;
/// Keys that one check may look for.
const MAX_STEPS: usize = 40;

#[derive(Clone, Debug, PartialEq)]
pub enum CheckResult {
    /// Until a certificate on its chain expires.
    Valid(Option<SystemTime>),
    /// Any of the certificates that these locators name might change that.
    Invalid(Fault, Vec<Name>),
}

#[derive(Clone)]
struct Proven {
    key: PublicKey,
    until: SystemTime,
    /// Certificates from the anchor, which has none.
    depth: usize,
}

pub struct Keyring {
    trust: Arc<Trust>,
    /// Certificates from traffic. Each table has its least recently used key first.
    candidates: LinkedHashMap<KeyName, Vec<Certificate>>,
    /// Apart from the candidates, so that a flood of those cannot push one out.
    proven: LinkedHashMap<KeyName, Vec<Proven>>,
}

impl Keyring {
    pub fn new(trust: Arc<Trust>) -> Self {
        Self { trust, candidates: LinkedHashMap::new(), proven: LinkedHashMap::new() }
    }

    /// Keeps a certificate until a check needs it. It is believed only then, and only on proof.
    pub fn learn(&mut self, certificate: Certificate) {
        let mut known = self.candidates.remove(&certificate.subject).unwrap_or_default();
        let subject = certificate.subject.clone();
        known.retain(|other| *other != certificate);
        known.insert(0, certificate);
        known.truncate(MAX_CANDIDATES);
        bounded::insert(&mut self.candidates, MAX_KEYS, subject, known);
    }

    /// `data` must be under a rule.
    pub fn check(&mut self, data: &Data<'_>, now: SystemTime) -> CheckResult {
        let mut wanted = Vec::new();
        match self.judge(data, now, &mut wanted) {
            Ok(until) => CheckResult::Valid(until),
            Err(fault) if fault.proves_forgery() => CheckResult::Invalid(fault, Vec::new()),
            Err(fault) => CheckResult::Invalid(fault, wanted),
        }
    }

    fn judge(&mut self, data: &Data<'_>, now: SystemTime, wanted: &mut Vec<Name>) -> Result<Option<SystemTime>, Fault> {
        let (trust, signature) = (self.trust.clone(), Signature::of(data));
        let rule = trust.rule_for(data.name()).ok_or(Fault::WrongSigner)?;
        if data.signature_value.end() != data.wire.len() {
            return Err(Fault::UnsignedBytes);
        }
        match (signature.kind, &rule.hmac_key) {
            (Some(signature::RSA | signature::ECDSA | signature::ED25519), _) => {}
            (Some(signature::HMAC), Some(key)) => {
                return signature.matches_hmac(key).then_some(None).ok_or(Fault::BadSignature);
            }
            (Some(signature::DIGEST | signature::NULL | signature::HMAC) | None, _) => return Err(Fault::Downgraded),
            (Some(_), _) => return Err(Fault::Unsupported),
        }
        let locator = signature.locator().ok_or(Fault::Unsupported)?;
        let signer = KeyName::within(locator).ok_or(Fault::WrongSigner)?;
        // An anchor that is not its own issuer is trusted as it stands.
        if trust.anchors.iter().any(|anchor| anchor.wire == data.wire && anchor.subject != signer) {
            return Ok(None);
        }
        let may_certify = |certificate: Certificate| signer.may_certify(&certificate.subject);
        if !rule.lets_sign(&signer, data.name()) && !Certificate::recognise(data).is_some_and(may_certify) {
            return Err(Fault::WrongSigner);
        }
        self.find_signer(&signature, &signer, locator, now, wanted).map(|key| Some(key.until))
    }

    fn find_signer(
        &mut self,
        signature: &Signature<'_>,
        signer: &KeyName,
        locator: &[u8],
        now: SystemTime,
        wanted: &mut Vec<Name>,
    ) -> Result<Proven, Fault> {
        let mut keys = self.prove(signer, locator, now, wanted)?;
        if let Some(key) = keys.iter().find(|key| signature.matches(&key.key)) {
            return Ok(key.clone());
        }
        // The key may have been issued anew under its old name.
        let seen = self.candidates.get(signer).cloned().unwrap_or_default();
        let is_new = |certificate: &&Certificate| keys.iter().all(|key| key.key != certificate.key);
        let Some(certificate) = seen.iter().filter(is_new).find(|it| signature.matches(&it.key)) else {
            return Err(Fault::BadSignature);
        };
        let key = self.vouch_for(certificate, now, wanted)?;
        keys.insert(0, key.clone());
        keys.truncate(MAX_CANDIDATES);
        bounded::insert(&mut self.proven, MAX_KEYS, signer.clone(), keys);
        Ok(key)
    }

    /// The keys of that name that an anchor vouches for now. `wanted` gains each locator that is
    /// tried, which also stops a loop.
    fn prove(
        &mut self,
        key: &KeyName,
        locator: &[u8],
        now: SystemTime,
        wanted: &mut Vec<Name>,
    ) -> Result<Vec<Proven>, Fault> {
        if let Some(known) = self.proven.to_back(key).filter(|known| known.iter().all(|key| now <= key.until)) {
            return Ok(known.clone());
        }
        if wanted.iter().any(|tried| key.name.is_prefix_of(tried.as_bytes())) {
            return Err(Fault::ForeignCertificate);
        }
        if wanted.len() >= MAX_STEPS {
            return Err(Fault::ChainTooLong);
        }
        let (trust, tried_before) = (self.trust.clone(), wanted.len());
        wanted.push(Name::from_components(locator));
        let is_its_own = |certificate: &&Certificate| certificate.subject == *key;
        let anchors = trust.anchors.iter().filter(is_its_own).map(|anchor| {
            let proven = Proven { key: anchor.key.clone(), until: *anchor.validity.end(), depth: 0 };
            anchor.is_valid_at(now).then_some(proven).ok_or(Fault::ExpiredCertificate)
        });
        let mut findings: Vec<Result<Proven, Fault>> = anchors.collect();
        let seen = self.candidates.get(key).cloned().unwrap_or_default();
        for certificate in trust.certificates.iter().filter(is_its_own).chain(&seen) {
            findings.push(self.vouch_for(certificate, now, wanted));
        }

        let proven: Vec<Proven> = findings.iter().flatten().cloned().collect();
        if proven.is_empty() {
            return Err(findings.into_iter().find_map(Result::err).unwrap_or(Fault::NoCertificate));
        }
        wanted.truncate(tried_before);
        bounded::insert(&mut self.proven, MAX_KEYS, key.clone(), proven.clone());
        Ok(proven)
    }

    fn vouch_for(
        &mut self,
        certificate: &Certificate,
        now: SystemTime,
        wanted: &mut Vec<Name>,
    ) -> Result<Proven, Fault> {
        if !certificate.is_valid_at(now) {
            return Err(Fault::ExpiredCertificate);
        }
        let signature = certificate.signature();
        let locator = signature.locator().ok_or(Fault::ForeignCertificate)?;
        let issuer = KeyName::within(locator).filter(|issuer| issuer.may_certify(&certificate.subject));
        let keys = self.prove(&issuer.ok_or(Fault::ForeignCertificate)?, locator, now, wanted)?;
        let by = keys.iter().find(|key| signature.matches(&key.key)).ok_or(Fault::ForeignCertificate)?;
        if by.depth >= self.trust.max_chain {
            return Err(Fault::ChainTooLong);
        }
        Ok(Proven {
            key: certificate.key.clone(),
            until: by.until.min(*certificate.validity.end()),
            depth: by.depth + 1,
        })
    }
}
