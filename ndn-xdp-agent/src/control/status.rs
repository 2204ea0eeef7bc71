//! What `status` reports. Scripts rely on these keys.

use ndn_xdp_common::{Group, Reason, face::Face, wire::envelope::Transport};
use ndn_xdp_core::{
    defence::FaceId,
    name::{Name, face_uri},
};
use serde::{Deserialize, Serialize};

use super::{
    alarm::Alarm,
    alarms::alarms,
    counts::Counts,
    flood_report::{FloodReport, flood_report},
    network_report::{NetworkReport, network_report},
    share_report::{QuotaReport, ShareReport, quota_report},
    verification_report::{VerificationReport, verification_report},
};
use crate::{
    Engine,
    fill::FillCounts,
    interfaces::{InterfaceReport, obstacles::Obstacle},
    kernel,
};

/// `status` lists the faces with the most hits.
const FACES_SHOWN: usize = 100;

#[derive(Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    pub hits: u64,
    pub misses: u64,
    pub hit_ratio: f64,
    pub interfaces: Vec<InterfaceReport>,
    pub store: StoreReport,
    pub admission: AdmissionReport,
    pub flooding: FloodReport,
    pub verification: VerificationReport,
    /// If the policy names a controller.
    pub network: Option<NetworkReport>,
    pub counters: Counters,
    pub face_count: usize,
    pub faces: Vec<FaceReport>,
    pub alarms: Vec<Alarm>,
}

#[derive(Serialize, Deserialize)]
pub struct StoreReport {
    pub entries: usize,
    pub capacity: usize,
    pub memory_used: usize,
    pub memory: usize,
    pub aliases: usize,
    pub evictions: u64,
    /// What it has in the kernel. That is returned only at the next start.
    #[serde(default)]
    pub memory_taken: usize,
    /// The switches of `cs config`.
    #[serde(default = "on")]
    pub admit: bool,
    #[serde(default = "on")]
    pub serve: bool,
}

/// An agent of an earlier release has no switches.
fn on() -> bool {
    true
}

#[derive(Serialize, Deserialize)]
pub struct AdmissionReport {
    pub policy: String,
    pub white_list: usize,
    pub pins: usize,
    pub under_attack: bool,
    /// Names that the kernel refuses, or admits only by chance.
    pub suspects: usize,
    pub black_list: Vec<Name>,
    #[serde(default)]
    pub quotas: Vec<QuotaReport>,
}

#[derive(Serialize, Deserialize)]
pub struct Counters {
    pub served: Counts,
    pub missed: Counts,
    pub passed: Counts,
    pub dropped: Counts,
    pub egress: Counts,
    pub events: Counts,
    pub fills: FillCounts,
}

#[derive(Serialize, Deserialize)]
pub struct FaceReport {
    pub interface: String,
    pub vlan: Option<u16>,
    /// As NFD writes it.
    pub remote: String,
    pub hits: u64,
    /// From 0 to 1, under `auto` and `cppc`.
    pub reputation: Option<f64>,
    /// Under `auto`.
    #[serde(default)]
    pub share: Option<ShareReport>,
}

pub fn status(engine: &Engine) -> kernel::Result<Status> {
    let counts = engine.tables.counters()?;
    let count = |reason: Reason| counts[reason as usize];
    let group = |group: Group| -> Counts {
        let members = Reason::ALL.iter().filter(|reason| reason.group() == group);
        members.map(|&reason| (reason.label().into(), count(reason))).collect()
    };
    let counters = Counters {
        served: group(Group::Served),
        missed: group(Group::Missed),
        passed: group(Group::Passed),
        dropped: group(Group::Dropped),
        egress: group(Group::Egress),
        events: group(Group::Event),
        fills: engine.fill.counts(),
    };
    let (hits, misses): (u64, u64) = (counters.served.values().sum(), counters.missed.values().sum());
    let mut interfaces = interface_reports(engine)?;
    let limits = engine.cache.store.limits();
    if hits + misses + count(Reason::Data) == 0 && count(Reason::OtherAddress) != 0 {
        interfaces.iter_mut().for_each(|interface| interface.obstacles.push(Obstacle::other_addresses()));
    }
    let mut faces: Vec<Face> = engine.tables.faces().collect();
    faces.sort_unstable_by_key(|face| (std::cmp::Reverse(face.hits), face.key.peer));
    let verdicts = &engine.cache.verdicts;
    Ok(Status {
        version: env!("CARGO_PKG_VERSION").into(),
        hits,
        misses,
        hit_ratio: hits as f64 / (hits + misses).max(1) as f64,
        store: StoreReport {
            entries: engine.cache.store.len(),
            capacity: limits.capacity,
            memory_used: engine.cache.store.memory(),
            memory: limits.memory,
            aliases: engine.cache.store.storage.alias_count(),
            evictions: engine.cache.store.evictions(),
            memory_taken: engine.blueprint.sizes.kernel_memory(),
            admit: engine.steering.admit,
            serve: engine.steering.serve,
        },
        admission: AdmissionReport {
            policy: engine.cache.policy.admission.policy.to_string(),
            white_list: engine.cache.orders().map_or(verdicts.white_list.len(), |orders| orders.own.len()),
            pins: engine.cache.pins.len(),
            under_attack: verdicts.attack.is_some(),
            suspects: if engine.cache.policy.observe_only {
                verdicts.suspects.len()
            } else {
                engine.cache.suspects().len()
            },
            black_list: verdicts.black_list.clone(),
            quotas: engine.cache.quotas.ids().map(|id| quota_report(&engine.cache, id)).collect(),
        },
        flooding: flood_report(engine),
        verification: verification_report(engine),
        network: network_report(engine),
        counters,
        face_count: faces.len(),
        faces: faces.iter().take(FACES_SHOWN).map(|face| describe(engine, face)).collect(),
        interfaces,
        alarms: alarms(engine, count),
    })
}

pub fn interface_reports(engine: &Engine) -> kernel::Result<Vec<InterfaceReport>> {
    let mut reports = engine.interfaces.report(&engine.tables, &engine.cache.policy)?;
    for interface in
        reports.iter_mut().filter(|interface| engine.fill.nat.has_refused_on(interface.index, kernel::now()))
    {
        interface.obstacles.push(Obstacle::foreign_translation());
    }
    Ok(reports)
}

fn describe(engine: &Engine, face: &Face) -> FaceReport {
    let id = FaceId::of(face.key, &engine.cache.secret);
    FaceReport {
        interface: engine.interfaces.name_of(face.key.ifindex),
        vlan: Some(face.exit.tag.id()).filter(|&vlan| vlan != 0),
        remote: face_uri(&face.peer, Transport(face.key.transport.into())),
        hits: face.hits,
        reputation: engine.cache.admission.reputation(id, face.key.ifindex),
        share: engine.cache.admission.share_of(id, face.key.ifindex).map(ShareReport::from),
    }
}
