//! What an operator should know of at once.

use std::{
    collections::{BTreeSet, HashMap},
    time::Duration,
};

use ndn_xdp_common::{Reason, face::Face, time::Time, wire::envelope::Transport};
use ndn_xdp_core::{
    defence::{FaceId, poisoning::chain::LinkReport},
    name::{Name, face_uri},
    text::printable,
};
use serde::{Deserialize, Serialize};
use tracing::{info, warn};

use super::{
    flood_report::limited,
    network_report::{NetworkReport, network_report},
    verification_report::upstream_reports,
};
use crate::{Engine, kernel};

pub const KINDS: [&str; 14] = [
    "cache_pollution",
    "detector",
    "interest_flooding",
    "content_poisoning",
    "trust_mismatch",
    "verification_attack",
    "uncoordinated",
    "interface_missing",
    "handover_blocked",
    "forwarder_down",
    "reload_failed",
    "store_cannot_grow",
    "ring_full",
    "lost",
];

#[derive(Serialize, Deserialize)]
pub struct Alarm {
    pub kind: String,
    pub message: String,
    /// The `remote` of each face that is to blame.
    pub faces: Vec<String>,
    pub prefixes: Vec<Name>,
    /// That of the latest failure, for a `trust_mismatch`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub chain: Vec<LinkReport>,
}

const FACES_IN_MESSAGE: usize = 4;
const FACES_IN_ALARM: usize = 256;
const FAULTS: [(Reason, &str); 2] = [
    (Reason::RingFull, "the agent fell behind, and some Data was not learned"),
    (Reason::Lost, "the kernel ran out of memory, and some Interests were lost"),
];
/// A fault's alarm stands for this long after its counter last rose.
const FAULT_STANDS: Duration = Duration::from_mins(1);

/// For each of [`FAULTS`], its count when we last looked, and when its alarm ends.
#[derive(Default)]
struct Faults([(u64, Time); FAULTS.len()]);

impl Faults {
    fn note(&mut self, count: impl Fn(Reason) -> u64, now: Time) {
        for (seen, (reason, _)) in self.0.iter_mut().zip(FAULTS).filter(|(seen, fault)| count(fault.0) > seen.0) {
            *seen = (count(reason), now.after(FAULT_STANDS));
        }
    }

    fn alarms(&self, count: impl Fn(Reason) -> u64, now: Time) -> Vec<Alarm> {
        let standing = FAULTS.iter().zip(self.0).filter(|(fault, (seen, ends))| count(fault.0) > *seen || now < *ends);
        standing.map(|((reason, message), _)| alarm(reason.label(), message, Vec::new(), Vec::new())).collect()
    }
}

/// What has gone wrong outside the traffic, and why. Each stands until the next try succeeds.
#[derive(Default)]
pub struct Troubles {
    faults: Faults,
    pub forwarder: Option<String>,
    pub policy: Option<String>,
    pub trust: Option<String>,
    pub growth: Option<String>,
}

impl Troubles {
    fn alarms(&self) -> impl Iterator<Item = Alarm> {
        let troubles = [
            ("forwarder_down", "the forwarder is down", &self.forwarder),
            ("reload_failed", "a policy was not loaded, and the old one stands", &self.policy),
            ("reload_failed", "the trust anchors were not read again, and the old ones stand", &self.trust),
            ("store_cannot_grow", "the store stays as large as it is until the next reload", &self.growth),
        ];
        troubles.into_iter().filter_map(|(kind, what, why)| {
            Some(alarm(kind, &format!("{what}: {}", printable(why.as_ref()?)), Vec::new(), Vec::new()))
        })
    }
}

/// Runs each second, so it reads neither the store nor the PIT.
pub fn alarms(engine: &Engine, count: impl Fn(Reason) -> u64) -> Vec<Alarm> {
    let mut alarms = engine.troubles.faults.alarms(count, kernel::now());
    alarms.extend(engine.troubles.alarms());
    let uris = |accused: &[FaceId]| -> Vec<String> {
        let known: HashMap<FaceId, Face> =
            engine.tables.faces().map(|face| (FaceId::of(face.key, &engine.cache.secret), face)).collect();
        let accused = accused.iter().filter_map(|face| known.get(face)).take(FACES_IN_ALARM);
        accused.map(|face| face_uri(&face.peer, Transport(face.key.transport.into()))).collect()
    };
    if let Some(attack) = &engine.cache.verdicts.attack {
        alarms.push(alarm("cache_pollution", "cache pollution attack", uris(&attack.faces), attack.prefixes.clone()));
    }
    if let Some(detector) = engine.cache.detector.as_ref().filter(|detector| !detector.accused.is_empty()) {
        alarms.push(alarm(
            "detector",
            "the detector sees a cache pollution attack",
            uris(&detector.accused),
            Vec::new(),
        ));
    }
    if let limited @ [_, ..] = &limited(engine, |limit| limit.averts_danger)[..] {
        let prefixes: BTreeSet<Name> = limited.iter().flat_map(|limit| limit.prefixes.clone()).collect();
        let faces = limited.iter().map(|limit| limit.remote.clone()).collect();
        alarms.push(alarm("interest_flooding", "Interest flood", faces, prefixes.into_iter().collect()));
    }
    let upstreams = upstream_reports(engine);
    let forgers = || upstreams.iter().filter(|face| face.suspect);
    if forgers().next().is_some() {
        let names: BTreeSet<Name> = forgers().take(FACES_IN_MESSAGE).map(|face| face.last_name.clone()).collect();
        let faces = forgers().map(|face| face.remote.clone()).collect();
        alarms.push(alarm("content_poisoning", "Data that failed its check", faces, names.into_iter().collect()));
    }
    alarms.extend(of_trust(engine));
    let verification = &engine.fill.verification;
    let mut accused = verification.verifier.attack_detector.accused.clone();
    accused.extend(verification.blocked_faces().iter().filter(|face| !accused.contains(face)).collect::<Vec<_>>());
    if !accused.is_empty() {
        alarms.push(alarm("verification_attack", "verification attack", uris(&accused), Vec::new()));
    }
    if let missing @ [_, ..] = &engine.interfaces.missing().collect::<Vec<&str>>()[..] {
        alarms.push(alarm(
            "interface_missing",
            &format!("interfaces are missing: {}", missing.join(", ")),
            Vec::new(),
            Vec::new(),
        ));
    }
    let blocked = engine.interfaces.handover_faults(kernel::now()).map(|(name, what)| format!("on {name}, {what}"));
    if let blocked @ [_, ..] = &blocked.collect::<Vec<String>>()[..] {
        alarms.push(alarm("handover_blocked", &printable(&blocked.join("; ")), Vec::new(), Vec::new()));
    }
    if engine.cache.orders().is_none() {
        alarms.extend(network_report(engine).as_ref().and_then(of_network));
    }
    alarms
}

/// Logs each alarm when it is raised, and when it clears.
#[derive(Default)]
pub struct AlarmLog {
    raised_kinds: Vec<String>,
}

impl AlarmLog {
    pub fn update(&mut self, engine: &mut Engine) -> kernel::Result<()> {
        let counts = engine.tables.counters()?;
        let count = |reason: Reason| counts[reason as usize];
        engine.troubles.faults.note(count, kernel::now());
        let alarms = alarms(engine, count);
        for Alarm { kind, message, faces, prefixes, .. } in
            alarms.iter().filter(|alarm| !self.raised_kinds.contains(&alarm.kind))
        {
            let prefixes: Vec<String> = prefixes.iter().map(Name::to_string).collect();
            warn!(%kind, ?faces, ?prefixes, what = message, "alarm raised");
        }
        let kinds: Vec<String> = alarms.into_iter().map(|alarm| alarm.kind).collect();
        for kind in self.raised_kinds.iter().filter(|kind| !kinds.contains(kind)) {
            info!(%kind, "alarm cleared");
        }
        self.raised_kinds = kinds;
        Ok(())
    }
}

fn of_trust(engine: &Engine) -> Option<Alarm> {
    let mut mismatches = engine.fill.verification.current_mismatches(kernel::now()).peekable();
    let chain = mismatches.peek()?.1.last.2.clone();
    let folders = mismatches.take(FACES_IN_MESSAGE).map(|(folder, _)| folder.clone()).collect();
    let mut alarm = alarm("trust_mismatch", "the trust rules do not fit the Data", Vec::new(), folders);
    alarm.message += &format!(", so it is left to the forwarder. {}", chain.cause());
    alarm.chain = chain.report();
    Some(alarm)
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
    Alarm { kind: kind.into(), message, faces, prefixes, chain: Vec::new() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_faults_alarm_ends_a_minute_after_its_counter_last_rose() {
        let (mut faults, at) = (Faults::default(), |seconds| Time(0).after(Duration::from_secs(seconds)));
        let overflows = |times: u64| move |reason| if reason == Reason::RingFull { times } else { 0 };
        assert_eq!(faults.alarms(overflows(1), at(5))[0].kind, "ring_full");
        faults.note(overflows(1), at(5));
        faults.note(overflows(1), at(60));
        assert_eq!([64, 65].map(|seconds| faults.alarms(overflows(1), at(seconds)).len()), [1, 0]);
        assert_eq!(faults.alarms(overflows(2), at(65)).len(), 1);
    }
}
