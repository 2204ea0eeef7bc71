//! What an operator should know of at once.

use std::collections::{BTreeSet, HashMap};

use ndn_xdp_common::{Outcome, decide::face::Face, wire::envelope::Carrier};

use tracing::{info, warn};

use super::{
    Engine, coordination::report::NetworkReport, flood_report::Limit, report::Alarm,
    verification::report::VerificationReport,
};
use crate::{
    defence::{FaceId, flooding::Guard},
    kernel,
    name::{Name, face_uri},
};

pub const KINDS: [&str; 9] = [
    "cache_pollution",
    "detector",
    "interest_flooding",
    "content_poisoning",
    "verification_attack",
    "uncoordinated",
    "interface_missing",
    "ring_full",
    "lost",
];
const FACES_IN_MESSAGE: usize = 4;
const FACES_IN_ALARM: usize = 256;

impl Engine {
    pub(super) fn alarms(
        &self,
        faces: &[Face],
        limited: &[Limit],
        verification: &VerificationReport,
        count: impl Fn(Outcome) -> u64,
    ) -> Vec<Alarm> {
        let mut alarms = faults(count);
        let uris = |accused: &[FaceId]| -> Vec<String> {
            let known: HashMap<FaceId, &Face> = faces.iter().map(|face| (self.face_id(face.key), face)).collect();
            let accused = accused.iter().filter_map(|face| known.get(face)).take(FACES_IN_ALARM);
            accused.map(|face| face_uri(&face.peer, Carrier(face.key.carrier.into()))).collect()
        };
        if let Some(attack) = &self.cache.verdicts.attack {
            alarms.push(alarm(
                "cache_pollution",
                "cache pollution attack",
                uris(&attack.faces),
                attack.prefixes.clone(),
            ));
        }
        if let Some(detector) = self.cache.detector.as_ref().filter(|detector| !detector.accused.is_empty()) {
            alarms.push(alarm(
                "detector",
                "the detector sees a cache pollution attack",
                uris(&detector.accused),
                Vec::new(),
            ));
        }
        if !limited.is_empty() {
            let prefixes: BTreeSet<Name> = limited.iter().flat_map(|limit| limit.prefixes.clone()).collect();
            let faces = limited.iter().map(|limit| limit.remote.clone()).collect();
            alarms.push(alarm("interest_flooding", "Interest flood", faces, prefixes.into_iter().collect()));
        }
        let forgers = || verification.faces.iter().filter(|face| face.suspect);
        if forgers().next().is_some() {
            let names: BTreeSet<Name> = forgers().take(FACES_IN_MESSAGE).map(|face| face.last_name.clone()).collect();
            let faces = forgers().map(|face| face.remote.clone()).collect();
            alarms.push(alarm("content_poisoning", "Data that failed its check", faces, names.into_iter().collect()));
        }
        if let accused @ [_, ..] = &self.verifier.examiner.watch.accused[..] {
            alarms.push(alarm("verification_attack", "verification attack", uris(accused), Vec::new()));
        }
        if let missing @ [_, ..] = &self.links.missing().collect::<Vec<&str>>()[..] {
            alarms.push(alarm("interface_missing", &format!("gone: {}", missing.join(", ")), Vec::new(), Vec::new()));
        }
        alarms
    }

    /// Logs the alarms that have been raised or cleared since the last call.
    pub(super) fn log_alarms(&mut self) -> kernel::Result<()> {
        let counts = self.counts()?;
        let has_cause = self.cache.verdicts.attack.is_some()
            || self.cache.detector.as_ref().is_some_and(|detector| !detector.accused.is_empty())
            || self.guard.iter().flat_map(Guard::limits).next().is_some()
            || self.verifier.has_cause_for_alarm()
            || self.coordination.is_some() && self.cache.orders().is_none()
            || self.links.missing().next().is_some();
        // A status reads every face and entry, which a calm router is spared.
        let alarms = if has_cause { self.status()?.alarms } else { faults(|outcome| counts[outcome as usize]) };
        for Alarm { kind, message, faces, prefixes } in
            alarms.iter().filter(|alarm| !self.standing_alarms.contains(&alarm.kind))
        {
            let prefixes: Vec<String> = prefixes.iter().map(Name::to_string).collect();
            warn!(%kind, ?faces, ?prefixes, what = message, "alarm raised");
        }
        let kinds: Vec<String> = alarms.into_iter().map(|alarm| alarm.kind).collect();
        self.standing_alarms.iter().filter(|kind| !kinds.contains(kind)).for_each(|kind| info!(%kind, "alarm cleared"));
        self.standing_alarms = kinds;
        Ok(())
    }
}

fn faults(count: impl Fn(Outcome) -> u64) -> Vec<Alarm> {
    let faults = [
        (Outcome::RingFull, "the agent fell behind, and some Data was not learned"),
        (Outcome::Lost, "the kernel ran out of memory, and some Interests were lost"),
    ];
    let faults = faults.into_iter().filter(|&(outcome, _)| count(outcome) > 0);
    faults.map(|(outcome, message)| alarm(outcome.label(), message, Vec::new(), Vec::new())).collect()
}

pub fn of_network(network: &NetworkReport) -> Option<Alarm> {
    let cause = network.error.as_deref().unwrap_or("no controller leads");
    let message = format!("this router has no white-list from a controller, and decides alone: {cause}");
    (!network.coordinated).then(|| alarm("uncoordinated", &message, Vec::new(), Vec::new()))
}

fn alarm(kind: &str, what: &str, faces: Vec<String>, prefixes: Vec<Name>) -> Alarm {
    let mut message = what.to_owned();
    if !faces.is_empty() {
        message += &format!(" from {}", faces[..faces.len().min(FACES_IN_MESSAGE)].join(", "));
    }
    if faces.len() > FACES_IN_MESSAGE {
        message += " and more";
    }
    if !prefixes.is_empty() {
        message += &format!(" under {}", prefixes.iter().map(Name::to_string).collect::<Vec<_>>().join(", "));
    }
    Alarm { kind: kind.into(), message, faces, prefixes }
}
