//! Who may sign under one prefix.

use super::{
    certificate::Certificate,
    schema::{Ruling, Schema, SignedPacket, Steps, TooCostly, any, regex::NameRegex},
};
use crate::{name::Name, policy::PatternSection};

/// Why a packet is judged.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// To be served. It may happen to be a certificate.
    Data,
    /// As a certificate whose key is to be trusted.
    Link,
}

/// The first of its patterns that matches decides. Without one the schema does, or else the signers, or the hierarchy.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Rule {
    pub prefix: Name,
    pub patterns: Vec<PatternSection>,
    pub schema: Option<Schema>,
    /// Those that its schema names. They take the place of the policy's.
    pub anchors: Vec<Certificate>,
    /// Prefixes of the names of keys.
    pub signers: Vec<Name>,
    pub hmac_key: Option<Vec<u8>>,
    /// Its prefix counts as under no rule.
    pub is_exempt: bool,
    /// The operator is sure of it, so whatever fails is treated as forged.
    pub is_strict: bool,
}

impl Rule {
    pub fn judge(&self, claim: &SignedPacket<'_>, role: Role) -> Ruling {
        let steps = &mut Steps::new();
        for pattern in &self.patterns {
            let (regex, name) = match claim.subject {
                Some(key) => (&pattern.certificate, key.name.as_bytes()),
                None => (&pattern.data, claim.name),
            };
            let Some(regex) = regex else { continue };
            let is_allowed = match (regex.is_match(name, steps), claim.signer) {
                (Ok(false), _) => continue,
                (Ok(true), None) => Ok(pattern.digest),
                (Ok(true), Some(_)) if pattern.signers.is_empty() => continue,
                (Ok(true), Some(signer)) => lets_sign(regex, name, &pattern.signers, signer.key.name.as_bytes(), steps),
                (Err(error), _) => Err(error),
            };
            return Ruling::new(claim, format!("the pattern {regex}"), is_allowed);
        }
        match &self.schema {
            Some(schema) => schema.judge(claim),
            None => self.judge_by_prefixes(claim, role),
        }
    }

    /// A key certifies only the identities at or under its own, whatever Data it may sign.
    fn judge_by_prefixes(&self, claim: &SignedPacket<'_>, role: Role) -> Ruling {
        let is_allowed = claim.signer.is_some_and(|signer| {
            let may_sign = self.is_hierarchical() && claim.name.starts_with(signer.key.identity())
                || self.signers.iter().any(|listed| listed.is_prefix_of(signer.key.name.as_bytes()));
            role == Role::Data && may_sign || claim.subject.is_some_and(|subject| signer.key.may_certify(subject))
        });
        let kind = if role == Role::Link || self.is_hierarchical() { "hierarchical rule" } else { "rule" };
        Ruling::new(claim, format!("the {kind} for {}", self.prefix), Ok(is_allowed))
    }

    /// Whether each signer that it asks for could have a chain to one of `anchors`.
    pub fn can_be_met(&self, anchors: &[Certificate]) -> bool {
        let is_reached = |prefix: &Name| {
            anchors.iter().any(|it| {
                prefix.as_bytes().starts_with(it.subject.identity()) || prefix.is_prefix_of(it.subject.name.as_bytes())
            })
        };
        match &self.schema {
            _ if self.is_exempt || !self.patterns.is_empty() => true,
            Some(Schema::Validator(_)) => true,
            Some(Schema::Lvs(model)) => anchors.iter().any(|anchor| model.has_signer(anchor.name.as_bytes())),
            None => self.signers.iter().all(is_reached) && (!self.is_hierarchical() || is_reached(&self.prefix)),
        }
    }

    /// Whether it has its own say on certificates too.
    pub fn covers_certificates(&self) -> bool {
        self.schema.is_some() || !self.patterns.is_empty()
    }

    fn is_hierarchical(&self) -> bool {
        self.signers.is_empty() && self.hmac_key.is_none()
    }
}

/// Whether any way in which `regex` matches `name` lets one of the signers match `key`.
fn lets_sign(
    regex: &NameRegex,
    name: &[u8],
    signers: &[NameRegex],
    key: &[u8],
    steps: &mut Steps,
) -> Result<bool, TooCostly> {
    regex.any_match(name, steps, &mut |captures, steps| any(signers, |signer| signer.matches(key, captures, steps)))
}
