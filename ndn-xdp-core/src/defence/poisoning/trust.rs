//! Anchors, and the rules that say who may sign for a prefix.

use std::{
    cmp::Reverse,
    time::{Duration, SystemTime},
};

use ndn_xdp_common::wire::data::Data;

use super::{Fault, certificate::Certificate, rule::Rule, signature, signature::Signature};
use crate::{name::Name, text::printable};

const DAY: Duration = Duration::from_hours(24);
/// How long before an anchor expires we warn of it.
const NOTICE: Duration = Duration::from_hours(30 * 24);

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Trust {
    anchors: Vec<Certificate>,
    /// These are trusted only if an anchor vouches for them.
    pub certificates: Vec<Certificate>,
    /// The longest prefix is first.
    rules: Vec<Rule>,
    /// The most certificates between an anchor and Data.
    pub max_chain: usize,
    /// How often a schema wants its anchors to be read again.
    pub refresh: Option<Duration>,
    /// What was odd about the files, but no error.
    pub notes: Vec<String>,
}

impl Trust {
    /// Each anchor's identity gets a hierarchical rule, unless it has another, or lies under a schema or patterns.
    pub fn new(
        anchors: Vec<Certificate>,
        certificates: Vec<Certificate>,
        mut rules: Vec<Rule>,
        max_chain: usize,
    ) -> Self {
        for prefix in anchors.iter().map(|anchor| Name::from_components(anchor.subject.identity())) {
            let covers = |rule: &Rule| {
                rule.prefix == prefix || rule.covers_certificates() && rule.prefix.is_prefix_of(prefix.as_bytes())
            };
            if !rules.iter().any(covers) {
                rules.push(Rule { prefix, ..Rule::default() });
            }
        }
        rules.sort_by_key(|rule| Reverse(rule.prefix.as_bytes().len()));
        Self { anchors, certificates, rules, max_chain, refresh: None, notes: Vec::new() }
    }

    pub fn rules(&self) -> &[Rule] {
        &self.rules
    }

    pub fn rule_for(&self, name: &[u8]) -> Option<&Rule> {
        self.rules.iter().find(|rule| rule.prefix.is_prefix_of(name)).filter(|rule| !rule.is_exempt)
    }

    pub fn anchors_of<'a>(&'a self, rule: &'a Rule) -> &'a [Certificate] {
        if rule.anchors.is_empty() { &self.anchors } else { &rule.anchors }
    }

    pub fn all_anchors(&self) -> impl Iterator<Item = &Certificate> {
        self.anchors.iter().chain(self.rules.iter().flat_map(|rule| &rule.anchors))
    }

    /// When the next anchor expires, of those that have not yet.
    pub fn next_expiry(&self, now: SystemTime) -> Option<SystemTime> {
        self.all_anchors().map(|anchor| *anchor.validity.end()).filter(|&end| now <= end).min()
    }

    /// One line for each certificate that is not valid now, each anchor that soon will not be, and each rule that no key
    /// can meet.
    pub fn warnings(&self, now: SystemTime) -> Vec<String> {
        let mut warnings = self.notes.iter().map(|note| printable(note)).collect::<Vec<String>>();
        let date = |time: &SystemTime| humantime::format_rfc3339_seconds(*time);
        for Certificate { name, validity, .. } in
            self.all_anchors().chain(&self.certificates).filter(|it| !it.is_valid_at(now))
        {
            let from = date(validity.start());
            let to = date(validity.end());
            warnings.push(format!("{name} is valid from {from} to {to}, so it vouches for nothing now"));
        }
        for Certificate { name, validity, .. } in self.all_anchors().filter(|anchor| anchor.is_valid_at(now)) {
            let left = validity.end().duration_since(now).unwrap_or_default();
            if left <= NOTICE {
                let to = date(validity.end());
                let days = left.div_duration_f64(DAY);
                warnings.push(format!("the anchor {name} expires at {to}, in {days:.1} days; add its successor"));
            }
        }
        for rule in self.rules.iter().filter(|rule| !rule.can_be_met(self.anchors_of(rule))) {
            warnings.push(format!("the rule for {} asks for a signer that is under no anchor", rule.prefix));
        }
        warnings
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
