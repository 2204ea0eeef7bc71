//! What `status` says of verification. Scripts rely on these keys.

use std::{cmp::Reverse, time::SystemTime};

use ndn_xdp_core::{
    defence::poisoning::{chain::LinkReport, verifier::VerifyState},
    name::{Name, face_uri},
};
use serde::{Deserialize, Serialize};

use super::counts::Counts;
use crate::{
    Engine,
    forwarder::client::Erasures,
    kernel,
    verification::{
        Checks,
        checker::Checker,
        failure::{Mismatch, Upstream},
    },
};

const FACES_SHOWN: usize = 100;
const FOLDERS_SHOWN: usize = 16;
const UNKNOWN: &str = "unknown";

#[derive(Serialize, Deserialize)]
pub struct VerificationReport {
    pub mode: String,
    pub rules: Vec<Name>,
    /// Entries of the store.
    pub verified: usize,
    /// An agent of an earlier release reports neither this nor the last three.
    #[serde(default)]
    pub digest_only: usize,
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
    #[serde(default)]
    pub mismatches: Vec<MismatchReport>,
    #[serde(default)]
    pub warnings: Vec<String>,
    /// When the next anchor expires, in seconds from 1970.
    #[serde(default)]
    pub anchor_expires: Option<u64>,
}

#[derive(Serialize, Deserialize)]
pub struct MismatchReport {
    pub prefix: Name,
    pub failures: u64,
    pub last_failure: String,
    pub chain: Vec<LinkReport>,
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

pub fn label(state: VerifyState) -> &'static str {
    match state {
        VerifyState::Unverifiable => "unverifiable",
        VerifyState::DigestOnly => "digest_only",
        VerifyState::Verified(_) => "verified",
        VerifyState::Unchecked { .. } | VerifyState::Checking { .. } => "unchecked",
    }
}

/// The faces that sent forgeries, the worst first.
pub fn upstream_reports(engine: &Engine) -> Vec<UpstreamReport> {
    let verification = &engine.fill.verification;
    let now = kernel::now();
    let describe = |Upstream { sender, failures, last: (at, name, fault) }: &Upstream| UpstreamReport {
        interface: sender.map_or(UNKNOWN.into(), |sender| engine.interfaces.name_of(sender.ifindex as u32)),
        remote: sender.map_or(UNKNOWN.into(), |sender| face_uri(&sender.address, sender.transport)),
        failures: *failures,
        last_name: name.clone(),
        last_failure: fault.label().into(),
        suspect: now.since(*at) < verification.verifier.settings.suspect_for.0,
    };
    let mut faces: Vec<UpstreamReport> = verification.failures.upstreams.values().map(describe).collect();
    faces.sort_by_key(|face| Reverse((face.suspect, face.failures)));
    faces.truncate(FACES_SHOWN);
    faces
}

pub fn verification_report(engine: &Engine) -> VerificationReport {
    let verification = &engine.fill.verification;
    let verifier = &verification.verifier;
    let failures = &verification.failures;
    let (mut verified, mut digest_only, mut unchecked, mut unverifiable) = (0, 0, 0, 0);
    for (_, slot) in engine.cache.store.iter() {
        match verifier.state(slot) {
            VerifyState::Verified(_) => verified += 1,
            VerifyState::DigestOnly => digest_only += 1,
            VerifyState::Unchecked { .. } | VerifyState::Checking { .. } => unchecked += 1,
            VerifyState::Unverifiable => unverifiable += 1,
        }
    }
    let describe = |(folder, Mismatch { failures, last: (_, fault, chain) }): (&Name, &Mismatch)| MismatchReport {
        prefix: folder.clone(),
        failures: *failures,
        last_failure: fault.label().into(),
        chain: chain.report(),
    };
    let date = SystemTime::now();
    let expiry = verification.trust.next_expiry(date).and_then(|end| end.duration_since(SystemTime::UNIX_EPOCH).ok());
    VerificationReport {
        mode: verifier.settings.mode.to_string(),
        rules: verification.trust.rules().iter().map(|rule| rule.prefix.clone()).collect(),
        verified,
        digest_only,
        unchecked,
        unverifiable,
        checks: Checks {
            restrained: verifier.throttled,
            shed: verifier.shed + verification.checks.shed,
            ..verification.checks
        },
        queued: verification.checker.as_ref().map_or(0, Checker::queued),
        awaiting_certificates: verification.waiting.len(),
        budget_exhausted: verification.checker.as_ref().is_some_and(Checker::is_exhausted),
        first_hit_ratio: verifier.attack_detector.ratio,
        threshold: verifier.attack_detector.threshold,
        failed: failures.by_fault.values().sum(),
        failures: failures.by_fault.iter().map(|(fault, &count)| (fault.label().into(), count)).collect(),
        repeats: failures.repeats,
        faces: upstream_reports(engine),
        forwarder: engine.forwarder_client.erasures.clone(),
        mismatches: verification.current_mismatches(kernel::now()).take(FOLDERS_SHOWN).map(describe).collect(),
        warnings: verification.trust.warnings(date),
        anchor_expires: expiry.map(|expiry| expiry.as_secs()),
    }
}
