//! What an operator should know of at once.

use std::{
    collections::{BTreeSet, HashMap},
    time::Duration,
};

use ndn_xdp_common::{Outcome, face::Face, layout::Time, wire::envelope::Carrier};

use tracing::{info, warn};

use super::{Engine, coordination::report::NetworkReport, report::Alarm};
use crate::{
    defence::FaceId,
    kernel,
    name::{Name, face_uri},
    text::printable,
};

pub const KINDS: [&str; 10] = [
    "cache_pollution",
    "detector",
    "interest_flooding",
    "content_poisoning",
    "verification_attack",
    "uncoordinated",
    "interface_missing",
    "handover_blocked",
    "ring_full",
    "lost",
];
const FACES_IN_MESSAGE: usize = 4;
const FACES_IN_ALARM: usize = 256;
const FAULTS: [(Outcome, &str); 2] = [
    (Outcome::RingFull, "the agent fell behind, and some Data was not learned"),
    (Outcome::Lost, "the kernel ran out of memory, and some Interests were lost"),
];
/// A fault's alarm stands for this long after its counter last rose.
const FAULT_STANDS: Duration = Duration::from_mins(1);

/// For each of [`FAULTS`], its count when we last looked, and when its alarm ends.
#[derive(Default)]
pub struct Faults([(u64, Time); FAULTS.len()]);

impl Faults {
    fn note(&mut self, count: impl Fn(Outcome) -> u64, now: Time) {
        for (seen, (outcome, _)) in self.0.iter_mut().zip(FAULTS).filter(|(seen, fault)| count(fault.0) > seen.0) {
            *seen = (count(outcome), now.after(FAULT_STANDS));
        }
    }

    fn alarms(&self, count: impl Fn(Outcome) -> u64, now: Time) -> Vec<Alarm> {
        let standing = FAULTS.iter().zip(self.0).filter(|(fault, (seen, ends))| count(fault.0) > *seen || now < *ends);
        standing.map(|((outcome, message), _)| alarm(outcome.label(), message, Vec::new(), Vec::new())).collect()
    }
}

impl Engine {
    /// Runs each second, so it reads neither the store nor the PIT.
    pub(super) fn alarms(&self, count: impl Fn(Outcome) -> u64) -> Vec<Alarm> {
        let mut alarms = self.faults.alarms(count, kernel::now());
        let uris = |accused: &[FaceId]| -> Vec<String> {
            let known: HashMap<FaceId, Face> = self.tables.faces().map(|face| (self.face_id(face.key), face)).collect();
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
        if let limited @ [_, ..] = &self.limited(|limit| limit.averts_danger)[..] {
            let prefixes: BTreeSet<Name> = limited.iter().flat_map(|limit| limit.prefixes.clone()).collect();
            let faces = limited.iter().map(|limit| limit.remote.clone()).collect();
            alarms.push(alarm("interest_flooding", "Interest flood", faces, prefixes.into_iter().collect()));
        }
        let upstreams = self.upstream_reports();
        let forgers = || upstreams.iter().filter(|face| face.suspect);
        if forgers().next().is_some() {
            let names: BTreeSet<Name> = forgers().take(FACES_IN_MESSAGE).map(|face| face.last_name.clone()).collect();
            let faces = forgers().map(|face| face.remote.clone()).collect();
            alarms.push(alarm("content_poisoning", "Data that failed its check", faces, names.into_iter().collect()));
        }
        if let accused @ [_, ..] = &self.verifier.examiner.watch.accused[..] {
            alarms.push(alarm("verification_attack", "verification attack", uris(accused), Vec::new()));
        }
        if let missing @ [_, ..] = &self.links.missing().collect::<Vec<&str>>()[..] {
            alarms.push(alarm(
                "interface_missing",
                &format!("interfaces are missing: {}", missing.join(", ")),
                Vec::new(),
                Vec::new(),
            ));
        }
        let blocked = self.links.handover_faults(kernel::now()).map(|(name, what)| format!("on {name}, {what}"));
        if let blocked @ [_, ..] = &blocked.collect::<Vec<String>>()[..] {
            alarms.push(alarm("handover_blocked", &printable(&blocked.join("; ")), Vec::new(), Vec::new()));
        }
        if self.cache.orders().is_none() {
            alarms.extend(self.network_report().as_ref().and_then(of_network));
        }
        alarms
    }

    /// Logs the alarms that have been raised or cleared since the last call.
    pub(super) fn log_alarms(&mut self) -> kernel::Result<()> {
        let counts = self.counts()?;
        let count = |outcome: Outcome| counts[outcome as usize];
        self.faults.note(count, kernel::now());
        let alarms = self.alarms(count);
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

fn of_network(network: &NetworkReport) -> Option<Alarm> {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_faults_alarm_ends_a_minute_after_its_counter_last_rose() {
        let (mut faults, at) = (Faults::default(), |seconds| Time(0).after(Duration::from_secs(seconds)));
        let overflows = |times: u64| move |outcome| if outcome == Outcome::RingFull { times } else { 0 };
        assert_eq!(faults.alarms(overflows(1), at(5))[0].kind, "ring_full");
        faults.note(overflows(1), at(5));
        faults.note(overflows(1), at(60));
        assert_eq!([64, 65].map(|seconds| faults.alarms(overflows(1), at(seconds)).len()), [1, 0]);
        assert_eq!(faults.alarms(overflows(2), at(65)).len(), 1);
    }
}
