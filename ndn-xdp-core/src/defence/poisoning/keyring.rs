//! Checking Data under a rule, along a chain of certificates that ends at an anchor.

use std::{sync::Arc, time::SystemTime};

use hashlink::LinkedHashMap;
use ndn_xdp_common::wire::data::Data;

use super::{
    Fault,
    certificate::Certificate,
    chain::{Finding, Link},
    rule::{Role, Rule},
    schema::{Schema, SignedPacket, Signer},
    signature,
    signature::{KeyName, Signature},
    trust::Trust,
    verifier::VerifyState,
};
use crate::{bounded, name, name::Name};

/// The size of each table, in keys.
const MAX_KEYS: usize = 1024;
/// A key may have several certificates, and anyone can add one.
const MAX_CANDIDATES: usize = 4;
/// Keys that one check may look for.
const MAX_STEPS: usize = 40;

pub type CheckResult = Result<Acceptance, Rejection>;

pub struct Acceptance {
    pub state: VerifyState,
    pub chain: Arc<Link>,
}

#[derive(Clone)]
pub struct Rejection {
    pub fault: Fault,
    /// Whether the packet is forged whatever the rules say. Any other failure may be a mistake in the policy.
    pub is_proof: bool,
    /// Any of the certificates that these locators name might change the result.
    pub wanted: Vec<Name>,
    pub chain: Arc<Link>,
}

impl Rejection {
    /// A failure at the link itself.
    pub fn at(link: Link, fault: Fault) -> Self {
        Self { fault, is_proof: false, wanted: Vec::new(), chain: link.found(Finding::Failed(fault)) }
    }

    pub fn proved_at(link: Link, fault: Fault) -> Self {
        Self { is_proof: true, ..Self::at(link, fault) }
    }

    /// The same failure, for the packet that this certificate was to vouch for.
    fn of_signer(self, link: Link) -> Self {
        let is_about_certificates =
            matches!(self.fault, Fault::NoCertificate | Fault::ExpiredCertificate | Fault::ChainTooLong);
        let fault = if is_about_certificates { self.fault } else { Fault::ForeignCertificate };
        let mut link = link;
        link.issuer = Some(self.chain);
        Self { fault, is_proof: false, wanted: Vec::new(), chain: link.found(Finding::Unproven) }
    }
}

/// A certificate that an anchor vouches for.
#[derive(Clone)]
struct Proven {
    certificate: Arc<Certificate>,
    /// When the first certificate on its chain expires.
    until: SystemTime,
    /// Certificates from the anchor, which has none.
    depth: usize,
    chain: Arc<Link>,
}

#[derive(Default)]
pub struct Keyring {
    trust: Arc<Trust>,
    /// Certificates from traffic. Each table has its least recently used key first.
    candidates: LinkedHashMap<KeyName, Vec<Arc<Certificate>>>,
    /// By the prefix of the rule that proved them. They are apart from the candidates, so that a flood of those cannot
    /// push one out.
    proven: LinkedHashMap<(Name, KeyName), Vec<Proven>>,
}

/// One check. The Data's rule judges every link of its chain.
struct Check<'a> {
    keyring: &'a mut Keyring,
    trust: &'a Trust,
    rule: &'a Rule,
    now: SystemTime,
    /// The locators that have been tried in vain, or are being tried. They also stop a loop.
    wanted: Vec<Name>,
}

impl Keyring {
    pub fn new(trust: Arc<Trust>) -> Self {
        Self { trust, ..Self::default() }
    }

    /// What was learned from traffic is kept, but must be proved again.
    pub fn set_trust(&mut self, trust: Arc<Trust>) {
        let proven = std::mem::take(&mut self.proven).into_iter().flat_map(|(_, keys)| keys);
        for key in proven.filter(|key| key.depth > 0) {
            self.learn(key.certificate);
        }
        self.trust = trust;
    }

    /// Keeps a certificate until a check needs it. It is believed only then, and only on proof.
    pub fn learn(&mut self, certificate: impl Into<Arc<Certificate>>) {
        let certificate = certificate.into();
        let mut known = self.candidates.remove(&certificate.subject).unwrap_or_default();
        let subject = certificate.subject.clone();
        known.retain(|other| *other != certificate);
        known.insert(0, certificate);
        known.truncate(MAX_CANDIDATES);
        bounded::insert(&mut self.candidates, MAX_KEYS, subject, known);
    }

    pub fn check(&mut self, data: &Data<'_>, now: SystemTime) -> CheckResult {
        let trust = self.trust.clone();
        let Some(rule) = trust.rule_for(data.name()) else {
            return Err(Rejection::at(Link::named(data.name(), Finding::Unproven), Fault::NoRule));
        };
        let mut check = Check { keyring: self, trust: &trust, rule, now, wanted: Vec::new() };
        check.data(data).map_err(|rejection| Rejection { wanted: check.wanted, ..rejection })
    }
}

impl Check<'_> {
    fn data(&mut self, data: &Data<'_>) -> CheckResult {
        if let Some(anchor) = self.trust.anchors_of(self.rule).iter().find(|anchor| anchor.wire == data.wire) {
            let Proven { until, chain, .. } = self.anchor(&Arc::new(anchor.clone()))?;
            return Ok(Acceptance { state: VerifyState::Verified(Some(until)), chain });
        }
        let signature = Signature::of(data);
        let certificate = Certificate::recognise(data);
        let mut link = Link::signed(data.name(), &signature);
        if data.signature_value.end() != data.wire.len() {
            return Err(Rejection::at(link, Fault::UnsignedBytes));
        }
        let subject = certificate.as_ref().map(|certificate| &certificate.subject);
        let state = match (signature.kind, &self.rule.hmac_key) {
            (Some(signature::DIGEST), _) if !signature.matches_digest() => {
                return Err(Rejection::proved_at(link, Fault::BadDigest));
            }
            (Some(signature::DIGEST), _) => {
                let claim =
                    SignedPacket { name: data.name(), subject, signature_type: signature::DIGEST, signer: None };
                let ruling = self.rule.judge(&claim, Role::Data);
                link.clause = Some(ruling.clause);
                ruling.result.map(|()| VerifyState::DigestOnly)
            }
            // A mismatch is no proof, as it may be our copy of the key that is wrong.
            (Some(signature::HMAC), Some(key)) => {
                signature.matches_hmac(key).then_some(VerifyState::Verified(None)).ok_or(Fault::BadSignature)
            }
            (Some(signature::NULL | signature::HMAC) | None, _) => Err(Fault::Downgraded),
            (Some(_), _) => {
                let (signer, link) = self.signed_by_key(link, subject, &signature, Role::Data)?;
                let state = VerifyState::Verified(Some(signer.until));
                return Ok(Acceptance { state, chain: link.found(Finding::Verified) });
            }
        };
        match state {
            Ok(state) => Ok(Acceptance { state, chain: link.found(Finding::Verified) }),
            Err(fault) => Err(Rejection::at(link, fault)),
        }
    }

    /// Asks the rule about the names, and then finds the key. Gives that key, and the link with its issuer.
    fn signed_by_key(
        &mut self,
        mut link: Link,
        subject: Option<&KeyName>,
        signature: &Signature<'_>,
        role: Role,
    ) -> Result<(Proven, Link), Rejection> {
        let (Some(signature_type @ (signature::RSA | signature::ECDSA | signature::ED25519)), Some(locator)) =
            (signature.kind, signature.locator())
        else {
            return Err(Rejection::at(link, Fault::Unsupported));
        };
        let Some(key) = KeyName::within(locator) else { return Err(Rejection::at(link, Fault::WrongSigner)) };
        let rule = self.rule;
        let name = link.name.clone();
        let judge = |locator: &[u8]| {
            let signer = Some(Signer { key: &key, locator });
            rule.judge(&SignedPacket { name: name.as_bytes(), subject, signature_type, signer }, role)
        };
        let ruling = judge(locator);
        link.clause = Some(ruling.clause);
        // Light VerSec speaks of whole names of certificates, and ndnd's locators have only the start of one.
        let awaits_whole_name = ruling.result == Err(Fault::WrongSigner)
            && matches!(rule.schema, Some(Schema::Lvs(_)))
            && !key.is_whole_certificate_name(locator);
        if let Some(fault) = ruling.result.err().filter(|_| !awaits_whole_name) {
            return Err(Rejection::at(link, fault));
        }
        // A schema may tell the certificates of one key apart, by their issuers.
        let is_named = |it: &Certificate| rule.schema.is_none() || is_named_by(locator, it);
        let fits = |it: &Certificate| is_named(it) && (!awaits_whole_name || judge(it.name.as_bytes()).result.is_ok());

        match self.find_key(&key, locator, signature, &fits) {
            Ok(signer) => {
                if awaits_whole_name {
                    link.clause = Some(judge(signer.certificate.name.as_bytes()).clause);
                }
                link.issuer = Some(signer.chain.clone());
                Ok((signer, link))
            }
            Err(NoKey::Mismatch(genuine)) => {
                link.issuer = Some(genuine);
                Err(Rejection::proved_at(link, Fault::BadSignature))
            }
            Err(NoKey::Missing) if awaits_whole_name && self.certificates_of(&key).iter().any(|it| is_named(it)) => {
                Err(Rejection::at(link, Fault::WrongSigner))
            }
            Err(NoKey::Missing) => {
                Err(Rejection::at(Link::named(locator, Finding::Unproven), Fault::NoCertificate).of_signer(link))
            }
            Err(NoKey::Broken(rejection)) => Err(rejection.of_signer(link)),
        }
    }

    /// A proven certificate of `key` that fits, and whose key made the signature.
    fn find_key(
        &mut self,
        key: &KeyName,
        locator: &[u8],
        signature: &Signature<'_>,
        fits: &dyn Fn(&Certificate) -> bool,
    ) -> Result<Proven, NoKey> {
        let place = (self.rule.prefix.clone(), key.clone());
        let remembered = self.keyring.proven.to_back(&place).map_or(&[][..], |keys| keys);
        let mut genuine: Vec<Proven> =
            remembered.iter().filter(|it| self.now <= it.until && fits(&it.certificate)).cloned().collect();
        if let Some(signer) = genuine.iter().find(|it| signature.matches(&it.certificate.key)) {
            return Ok(signer.clone());
        }
        let tried_before = self.begin_search(key, locator).map_err(NoKey::Broken)?;
        let certificates = self.certificates_of(key);
        let mut first_failure = None;
        for certificate in certificates.iter().filter(|it| fits(it)) {
            // Once a key is known, only one that was issued anew under its name is worth proving.
            let is_known = genuine.iter().any(|it| it.certificate.key == certificate.key);
            if is_known || !genuine.is_empty() && !signature.matches(&certificate.key) {
                continue;
            }
            match self.prove(certificate) {
                Ok(proven) => {
                    self.remember(&place, &proven);
                    if signature.matches(&certificate.key) {
                        self.wanted.truncate(tried_before);
                        return Ok(proven);
                    }
                    genuine.push(proven);
                }
                Err(rejection) => _ = first_failure.get_or_insert((rejection, certificate.clone())),
            }
        }
        let seen = certificates.iter().chain(genuine.iter().map(|it| &it.certificate));
        let is_named_key_genuine = seen
            .filter(|it| is_named_by(locator, it))
            .any(|named| genuine.iter().any(|it| it.certificate.key == named.key));
        match (genuine.first(), first_failure) {
            (None, None) => Err(NoKey::Missing),
            (None, Some((rejection, _))) => Err(NoKey::Broken(rejection)),
            (Some(_), Some((rejection, unproven))) if signature.matches(&unproven.key) => Err(NoKey::Broken(rejection)),
            // The key may have been made anew under its old name, with a certificate that we have yet to see.
            (Some(_), _) if !is_named_key_genuine => Err(NoKey::Missing),
            (Some(known), _) => {
                // Another copy of a certificate may be genuine, but nothing can make this signature so.
                self.wanted.truncate(tried_before);
                Err(NoKey::Mismatch(known.chain.clone()))
            }
        }
    }

    /// Gives how many locators were wanted before this one.
    fn begin_search(&mut self, key: &KeyName, locator: &[u8]) -> Result<usize, Rejection> {
        if self.wanted.iter().any(|tried| key.name.is_prefix_of(tried.as_bytes())) {
            let chain = Arc::new(Link::named(locator, Finding::Loop));
            return Err(Rejection { fault: Fault::ForeignCertificate, is_proof: false, wanted: Vec::new(), chain });
        }
        if self.wanted.len() >= MAX_STEPS {
            return Err(Rejection::at(Link::named(locator, Finding::Unproven), Fault::ChainTooLong));
        }
        self.wanted.push(Name::from_components(locator));
        Ok(self.wanted.len() - 1)
    }

    /// Anchors first, then those of the policy, then the latest from traffic.
    fn certificates_of(&self, key: &KeyName) -> Vec<Arc<Certificate>> {
        let configured = self.trust.anchors_of(self.rule).iter().chain(&self.trust.certificates);
        let configured = configured.filter(|it| it.subject == *key).cloned().map(Arc::new);
        configured.chain(self.keyring.candidates.get(key).into_iter().flatten().cloned()).collect()
    }

    fn prove(&mut self, certificate: &Arc<Certificate>) -> Result<Proven, Rejection> {
        if self.trust.anchors_of(self.rule).contains(certificate) {
            return self.anchor(certificate);
        }
        let link = self.link_if_valid(certificate)?;
        let (issuer, link) =
            self.signed_by_key(link, Some(&certificate.subject), &certificate.signature(), Role::Link)?;
        if issuer.depth >= self.trust.max_chain {
            return Err(Rejection::at(link, Fault::ChainTooLong));
        }
        Ok(Proven {
            certificate: certificate.clone(),
            until: issuer.until.min(*certificate.validity.end()),
            depth: issuer.depth + 1,
            chain: link.found(Finding::Verified),
        })
    }

    fn anchor(&self, anchor: &Arc<Certificate>) -> Result<Proven, Rejection> {
        let chain = self.link_if_valid(anchor)?.found(Finding::Anchor);
        Ok(Proven { certificate: anchor.clone(), until: *anchor.validity.end(), depth: 0, chain })
    }

    fn link_if_valid(&self, certificate: &Certificate) -> Result<Link, Rejection> {
        let link = Link::of(certificate);
        if certificate.is_valid_at(self.now) { Ok(link) } else { Err(Rejection::at(link, Fault::ExpiredCertificate)) }
    }

    fn remember(&mut self, place: &(Name, KeyName), proven: &Proven) {
        let mut keys = self.keyring.proven.remove(place).unwrap_or_default();
        keys.retain(|it| self.now <= it.until && it.certificate != proven.certificate);
        keys.insert(0, proven.clone());
        keys.truncate(MAX_CANDIDATES);
        bounded::insert(&mut self.keyring.proven, MAX_KEYS, place.clone(), keys);
    }
}

fn is_named_by(locator: &[u8], certificate: &Certificate) -> bool {
    certificate.name.as_bytes().starts_with(name::without_digest(locator))
}

/// Why no key was found for a signature.
enum NoKey {
    Missing,
    /// There is a certificate, but no anchor vouches for it.
    Broken(Rejection),
    /// The key is known, with this chain, and did not make the signature.
    Mismatch(Arc<Link>),
}
