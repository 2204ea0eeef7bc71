//! What `status` says of verification. Scripts rely on these keys.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

use super::{checker::Checker, failure::Upstream};
use crate::{
    agent::{Engine, errands::Erasures, report::Counts},
    defence::poisoning::examiner::Standing,
    kernel,
    name::{Name, face_uri},
};

const FACES_SHOWN: usize = 100;
const UNKNOWN: &str = "unknown";

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Checks {
    pub on_hit: u64,
    pub idle: u64,
    pub before_store: u64,
    /// Of Data under no rule.
    pub digests: u64,
    pub unverifiable: u64,
    /// Not started, for want of room or of budget.
    pub shed: u64,
    pub restrained: u64,
}

#[derive(Serialize, Deserialize)]
pub struct VerificationReport {
    pub mode: String,
    pub rules: Vec<Name>,
    /// Entries of the store.
    pub verified: usize,
    pub unchecked: usize,
    pub unverifiable: usize,
    pub checks: Checks,
    pub queued: usize,
    pub awaiting_certificates: usize,
    pub budget_exhausted: bool,
    pub first_hit_ratio: f64,
    pub threshold: Option<f64>,
    pub failed: u64,
    pub failures: Counts,
    pub repeats: u64,
    /// Those with the most failures.
    pub faces: Vec<UpstreamReport>,
    pub forwarder: Erasures,
}

#[derive(Serialize, Deserialize)]
pub struct UpstreamReport {
    pub interface: String,
    pub remote: String,
    pub failures: u64,
    pub last_name: Name,
    pub last_failure: String,
    /// Whether that was within `suspect_for`.
    pub suspect: bool,
}

pub fn label(standing: Standing) -> &'static str {
    match standing {
        Standing::Unverifiable => "unverifiable",
        Standing::Verified(_) => "verified",
        Standing::Unchecked { .. } | Standing::Checking { .. } => "unchecked",
    }
}

impl Engine {
    /// The faces that sent forgeries, the worst first.
    pub(in crate::agent) fn upstream_reports(&self) -> Vec<UpstreamReport> {
        let (verifier, now) = (&self.verifier, kernel::now());
        let describe = |Upstream { sender, failures, last: (at, name, fault) }: &Upstream| UpstreamReport {
            interface: sender.map_or(UNKNOWN.into(), |sender| self.links.name_of(sender.ifindex as u32)),
            remote: sender.map_or(UNKNOWN.into(), |sender| face_uri(&sender.address, sender.carrier)),
            failures: *failures,
            last_name: name.clone(),
            last_failure: fault.label().into(),
            suspect: now.since(*at) < verifier.examiner.settings.suspect_for.0,
        };
        let mut faces: Vec<UpstreamReport> = verifier.failures.upstreams.values().map(describe).collect();
        faces.sort_by_key(|face| Reverse((face.suspect, face.failures)));
        faces.truncate(FACES_SHOWN);
        faces
    }

    pub(in crate::agent) fn verification_report(&self) -> VerificationReport {
        let verifier = &self.verifier;
        let (examiner, failures) = (&verifier.examiner, &verifier.failures);
        let (mut verified, mut unchecked, mut unverifiable) = (0, 0, 0);
        for (_, slot) in self.cache.store.iter() {
            match examiner.standing(slot) {
                Standing::Verified(_) => verified += 1,
                Standing::Unchecked { .. } | Standing::Checking { .. } => unchecked += 1,
                Standing::Unverifiable => unverifiable += 1,
            }
        }
        VerificationReport {
            mode: examiner.settings.mode.to_string(),
            rules: verifier.trust.rules().iter().map(|rule| rule.prefix.clone()).collect(),
            verified,
            unchecked,
            unverifiable,
            checks: Checks { restrained: examiner.restrained, ..verifier.checks },
            queued: verifier.checker.as_ref().map_or(0, Checker::queued),
            awaiting_certificates: verifier.waiting.len(),
            budget_exhausted: verifier.checker.as_ref().is_some_and(Checker::is_exhausted),
            first_hit_ratio: examiner.watch.ratio,
            threshold: examiner.watch.threshold,
            failed: failures.by_fault.values().sum(),
            failures: failures.by_fault.iter().map(|(fault, &count)| (fault.label().into(), count)).collect(),
            repeats: failures.repeats,
            faces: self.upstream_reports(),
            forwarder: self.errands.erasures.clone(),
        }
    }
}
