//! What a check found at each link, from the Data to the anchor or to where the chain broke.

use std::{fmt, sync::Arc, time::SystemTime};

use serde::{Deserialize, Serialize};

use super::{Fault, certificate::Certificate, signature, signature::Signature};
use crate::{name::Name, text::printable};

/// The Data, or a certificate.
#[derive(Clone, Debug, PartialEq)]
pub struct Link {
    pub name: Name,
    pub finding: Finding,
    signature_type: Option<u64>,
    locator: Option<Name>,
    validity: Option<[SystemTime; 2]>,
    /// The part of the rule that allowed or refused its signer.
    pub clause: Option<String>,
    pub issuer: Option<Arc<Self>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finding {
    Verified,
    Anchor,
    /// The rule allows its signer, but the chain is broken further on.
    Unproven,
    /// Its key has already been met on this chain, as a self-signed certificate's is.
    Loop,
    Failed(Fault),
}

/// Scripts rely on these keys.
#[derive(Clone, Serialize, Deserialize)]
pub struct LinkReport {
    /// Of a certificate that was not found, this is the KeyLocator that names it.
    pub name: Name,
    /// `verified`, `anchor`, `unproven`, `loop`, or the failure.
    pub result: String,
    pub signature: Option<String>,
    pub signer: Option<Name>,
    pub rule: Option<String>,
    pub valid_from: Option<String>,
    pub valid_until: Option<String>,
    pub message: String,
}

impl Link {
    pub fn named(name: &[u8], finding: Finding) -> Self {
        let name = Name::from_components(name);
        Self { name, finding, signature_type: None, locator: None, validity: None, clause: None, issuer: None }
    }

    pub fn signed(name: &[u8], signature: &Signature<'_>) -> Self {
        let locator = signature.locator().map(Name::from_components);
        Self { signature_type: signature.kind, locator, ..Self::named(name, Finding::Unproven) }
    }

    pub fn of(certificate: &Certificate) -> Self {
        let validity = Some([*certificate.validity.start(), *certificate.validity.end()]);
        Self { validity, ..Self::signed(certificate.name.as_bytes(), &certificate.signature()) }
    }

    pub fn found(self, finding: Finding) -> Arc<Self> {
        Arc::new(Self { finding, ..self })
    }

    /// This link, and those towards the anchor.
    pub fn links(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |link| link.issuer.as_deref())
    }

    /// Whether the two differ only in their own names, as the segments of a file do.
    pub fn is_like(&self, other: &Self) -> bool {
        *self == Self { name: self.name.clone(), ..other.clone() }
    }

    /// Whether a certificate on the chain has a signature that its issuer did not make.
    pub fn has_forged_certificate(&self) -> bool {
        self.links().skip(1).any(|link| link.finding == Finding::Failed(Fault::BadSignature))
    }

    pub fn report(&self) -> Vec<LinkReport> {
        self.links().map(Self::report_alone).collect()
    }

    /// The link at which a broken chain failed, in a sentence.
    pub fn cause(&self) -> String {
        let is_at_fault = |link: &&Self| matches!(link.finding, Finding::Failed(_) | Finding::Loop);
        let link = self.links().find(is_at_fault).unwrap_or(self);
        format!("{}: {}", link.name, link.message())
    }

    fn report_alone(&self) -> LinkReport {
        let [valid_from, valid_until] = self.dates().map_or([None, None], |dates| dates.map(Some));
        let result = match self.finding {
            Finding::Verified => "verified",
            Finding::Anchor => "anchor",
            Finding::Unproven => "unproven",
            Finding::Loop => "loop",
            Finding::Failed(fault) => fault.label(),
        };
        LinkReport {
            name: self.name.clone(),
            result: result.into(),
            signature: self.signature_type.map(signature::type_name),
            signer: self.locator.clone(),
            rule: self.clause.clone(),
            valid_from,
            valid_until,
            message: self.message(),
        }
    }

    fn dates(&self) -> Option<[String; 2]> {
        self.validity.map(|times| times.map(|time| humantime::format_rfc3339_seconds(time).to_string()))
    }

    fn message(&self) -> String {
        let kind = self.signature_type.map_or("no signature type".into(), signature::type_name);
        let signed = match &self.locator {
            Some(locator) => format!("signed with {kind} by {locator}"),
            None => format!("signed with {kind}"),
        };
        let clause = printable(self.clause.as_deref().unwrap_or("its rule"));
        let [from, to] = self.dates().unwrap_or_default();
        let until = if to.is_empty() { String::new() } else { format!("; valid until {to}") };
        let fault = match self.finding {
            Finding::Verified | Finding::Unproven => return format!("{signed}, as {clause} allows{until}"),
            Finding::Anchor => return format!("a trust anchor{until}"),
            Finding::Loop => return "the chain comes back to this key, and so reaches no anchor".into(),
            Finding::Failed(fault) => fault,
        };
        match fault {
            Fault::BadDigest => "its digest does not match its bytes".into(),
            Fault::BadSignature => format!("{signed}, but the signature does not match"),
            Fault::Downgraded | Fault::WrongSigner | Fault::ForeignCertificate => {
                format!("{signed}, which {clause} does not allow")
            }
            Fault::NoRule => format!("{clause} has no rule for this name"),
            Fault::UnsignedBytes => "something follows its signature".into(),
            Fault::Malformed => "we cannot read it beyond its name".into(),
            Fault::Unsupported if self.clause.is_some() => format!("{clause} takes too many steps on these names"),
            Fault::Unsupported => format!("{signed}; we cannot check that type, or that KeyLocator"),
            Fault::NoCertificate => "no certificate of this name was found".into(),
            Fault::ExpiredCertificate => format!("it is valid only from {from} to {to}"),
            Fault::ChainTooLong => "the chain is longer than `max_chain` allows".into(),
        }
    }
}

/// Two lines for each link, each after a newline and `indent`.
pub struct ChainDisplay<'a> {
    pub chain: &'a [LinkReport],
    pub indent: usize,
}

impl fmt::Display for ChainDisplay<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let margin = " ".repeat(self.indent);
        for (number, LinkReport { name, result, message, .. }) in (1..).zip(self.chain) {
            write!(out, "\n{margin}{number}. {name}\n{margin}   {}: {}", printable(result), printable(message))?;
        }
        Ok(())
    }
}
