//! Anchors, and the rules that say who may sign for a prefix.

use std::cmp::Reverse;

use ndn_xdp_common::wire::data::Data;

use super::{
    Fault,
    certificate::Certificate,
    signature,
    signature::{KeyName, Signature},
};
use crate::name::Name;

#[derive(Clone, PartialEq, Eq)]
pub struct Rule {
    pub prefix: Name,
    /// Prefixes of the names of keys.
    pub signers: Vec<Name>,
    pub hmac_key: Option<Vec<u8>>,
    /// Its prefix counts as under no rule.
    pub is_exempt: bool,
}

impl Rule {
    /// Whether each signer that it asks for could have a chain to one of `anchors`.
    pub fn can_be_met(&self, anchors: &[Certificate]) -> bool {
        let is_reached = |prefix: &Name| {
            anchors.iter().any(|it| {
                prefix.as_bytes().starts_with(it.subject.identity()) || prefix.is_prefix_of(it.subject.name.as_bytes())
            })
        };
        self.signers.iter().all(is_reached) && (self.is_exempt || !self.is_hierarchical() || is_reached(&self.prefix))
    }

    fn is_hierarchical(&self) -> bool {
        self.signers.is_empty() && self.hmac_key.is_none()
    }

    /// A rule that names nobody is hierarchical: a key signs for what lies under its identity.
    pub fn lets_sign(&self, signer: &KeyName, name: &[u8]) -> bool {
        self.is_hierarchical() && name.starts_with(signer.identity())
            || self.signers.iter().any(|listed| listed.is_prefix_of(signer.name.as_bytes()))
    }
}

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Trust {
    pub anchors: Vec<Certificate>,
    /// These are trusted only if an anchor vouches for them.
    pub certificates: Vec<Certificate>,
    /// The longest prefix is first.
    rules: Vec<Rule>,
    /// The most certificates between an anchor and Data.
    pub max_chain: usize,
}

impl Trust {
    /// Each anchor's identity gets a hierarchical rule, unless it has another.
    pub fn new(
        anchors: Vec<Certificate>,
        certificates: Vec<Certificate>,
        mut rules: Vec<Rule>,
        max_chain: usize,
    ) -> Self {
        for prefix in anchors.iter().map(|anchor| Name::from_components(anchor.subject.identity())) {
            if rules.iter().all(|rule| rule.prefix != prefix) {
                rules.push(Rule { prefix, signers: Vec::new(), hmac_key: None, is_exempt: false });
            }
        }
        rules.sort_by_key(|rule| Reverse(rule.prefix.as_bytes().len()));
        Self { anchors, certificates, rules, max_chain }
    }

    pub fn rules(&self) -> &[Rule] {
        &self.rules
    }

    pub fn rule_for(&self, name: &[u8]) -> Option<&Rule> {
        self.rules.iter().find(|rule| rule.prefix.is_prefix_of(name)).filter(|rule| !rule.is_exempt)
    }
}

/// Judges Data that is under no rule. False if it is unverifiable.
pub fn check_digest(data: &Data<'_>) -> Result<bool, Fault> {
    let signature = Signature::of(data);
    match signature.kind {
        Some(signature::DIGEST) => signature.matches_digest().then_some(true).ok_or(Fault::BadDigest),
        _ => Ok(false),
    }
}
