//! What an operator should know of at once.

use std::collections::{BTreeSet, HashMap};

use ndn_xdp_common::{Reason, face::Face, wire::envelope::Transport};
use ndn_xdp_core::{
    defence::FaceId,
    name::{Name, face_uri},
    text::printable,
};
use tracing::{info, warn};

use super::{
    alarm::{Alarm, FACES_IN_MESSAGE, alarm},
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

const FACES_IN_ALARM: usize = 256;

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
