//! What `status` and `cs list` report. Scripts rely on these keys.

use std::{collections::BTreeMap, time::Duration};

use ndn_xdp_common::{Group, Outcome, face::Face, hash::NameHash, wire::envelope::Carrier};
use serde::{Deserialize, Serialize};

use super::{
    Engine,
    coordination::report::NetworkReport,
    fill::Fills,
    flood_report::FloodReport,
    obstacles::Obstacle,
    verification::{self, report::VerificationReport},
};
use crate::{
    kernel::{self, Mode},
    name::{Name, face_uri},
    store::{Shelf, SlotId},
};

/// `status` lists the faces with the most hits.
const FACES_SHOWN: usize = 100;

const HOT_SHOWN: usize = 1000;
const LATELY: Duration = Duration::from_secs(10);

pub type Counts = BTreeMap<String, u64>;

/// A structure of counters, by the names of its fields.
pub fn as_counts(counts: impl Serialize) -> Counts {
    serde_json::to_value(counts).and_then(serde_json::from_value).unwrap_or_default()
}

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
pub struct InterfaceReport {
    pub name: String,
    pub index: u32,
    pub mode: Mode,
    pub mac: String,
    pub mtu: usize,
    pub xdp_tx: bool,
    pub xdp_tx_obstacle: Option<String>,
    /// Why it gets no hits, or fewer than it could.
    #[serde(default)]
    pub obstacles: Vec<Obstacle>,
}

#[derive(Serialize, Deserialize)]
pub struct StoreReport {
    pub entries: usize,
    pub capacity: usize,
    pub memory_used: usize,
    pub memory: usize,
    pub aliases: usize,
    pub evictions: u64,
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
}

#[derive(Serialize, Deserialize)]
pub struct Counters {
    pub served: Counts,
    pub missed: Counts,
    pub passed: Counts,
    pub dropped: Counts,
    pub egress: Counts,
    pub events: Counts,
    pub fills: Fills,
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
}

#[derive(Serialize, Deserialize)]
pub struct Alarm {
    pub kind: String,
    pub message: String,
    /// The `remote` of each face that is to blame.
    pub faces: Vec<String>,
    pub prefixes: Vec<Name>,
}

#[derive(Serialize, Deserialize)]
pub struct Listing {
    pub entries: Vec<EntryReport>,
}

#[derive(Serialize, Deserialize)]
pub struct EntryReport {
    pub name: String,
    pub size: usize,
    pub hits: u64,
    /// Zero once it is stale.
    pub fresh_ms: u64,
    pub idle_ms: u64,
    pub pinned: bool,
    /// `verified`, `unchecked` or `unverifiable`.
    pub verification: String,
}

impl Engine {
    pub fn status(&self) -> kernel::Result<Status> {
        let counts = self.counts()?;
        let count = |outcome: Outcome| counts[outcome as usize];
        let group = |group: Group| -> Counts {
            let members = Outcome::ALL.iter().filter(|outcome| outcome.group() == group);
            members.map(|&outcome| (outcome.label().into(), count(outcome))).collect()
        };
        let counters = Counters {
            served: group(Group::Served),
            missed: group(Group::Missed),
            passed: group(Group::Passed),
            dropped: group(Group::Dropped),
            egress: group(Group::Egress),
            events: group(Group::Event),
            fills: Fills { reassembly_failed: self.reassembler.abandoned(), ..self.fills },
        };
        let (hits, misses): (u64, u64) = (counters.served.values().sum(), counters.missed.values().sum());
        let (mut interfaces, limits) = (self.interface_reports(), self.cache.store.limits());
        if hits + misses + count(Outcome::Data) == 0 && count(Outcome::OtherAddress) != 0 {
            interfaces.iter_mut().for_each(|link| link.obstacles.push(Obstacle::other_addresses()));
        }
        let mut faces: Vec<Face> = self.tables.faces().collect();
        faces.sort_unstable_by_key(|face| (std::cmp::Reverse(face.hits), face.key.peer));
        let verdicts = &self.cache.verdicts;
        Ok(Status {
            version: env!("CARGO_PKG_VERSION").into(),
            hits,
            misses,
            hit_ratio: hits as f64 / (hits + misses).max(1) as f64,
            store: StoreReport {
                entries: self.cache.store.len(),
                capacity: limits.capacity,
                memory_used: self.cache.store.memory(),
                memory: limits.memory,
                aliases: self.cache.store.shelf.alias_count(),
                evictions: self.cache.store.evictions(),
            },
            admission: AdmissionReport {
                policy: self.cache.policy.admission.policy.to_string(),
                white_list: self.cache.orders().map_or(verdicts.white_list.len(), |orders| orders.own.len()),
                pins: self.cache.pins.len(),
                under_attack: verdicts.attack.is_some(),
                suspects: if self.cache.policy.observe_only {
                    verdicts.suspects.len()
                } else {
                    self.cache.suspects().len()
                },
                black_list: verdicts.black_list.clone(),
            },
            flooding: self.flood_report(),
            verification: self.verification_report(),
            network: self.network_report(),
            counters,
            face_count: faces.len(),
            faces: faces.iter().take(FACES_SHOWN).map(|face| self.describe(face)).collect(),
            interfaces,
            alarms: self.alarms(count),
        })
    }

    pub(super) fn interface_reports(&self) -> Vec<InterfaceReport> {
        let mut reports = self.links.report(&self.tables, &self.cache.policy);
        for link in reports.iter_mut().filter(|link| self.nat.has_refused_on(link.index, kernel::now())) {
            link.obstacles.push(Obstacle::foreign_translation());
        }
        reports
    }

    /// In NDN's canonical order.
    pub fn list(&self, prefix: &Name) -> Listing {
        let shelf = &self.cache.store.shelf;
        let mut entries: Vec<_> =
            self.cache.store.iter().filter(|&(_, slot)| prefix.is_prefix_of(shelf.name(slot))).collect();
        entries.sort_unstable_by_key(|&(_, slot)| shelf.name(slot));
        Listing { entries: entries.into_iter().map(|(name, slot)| self.describe_entry(name, slot)).collect() }
    }

    /// Of the entries that were used lately, those with the most hits.
    pub fn hot(&self) -> Listing {
        let (shelf, now) = (&self.cache.store.shelf, kernel::now());
        let mut entries: Vec<_> = self.cache.store.iter().map(|(name, slot)| (shelf.usage(slot), name, slot)).collect();
        entries.retain(|(usage, ..)| now.since(usage.last_used) < LATELY);
        entries.sort_unstable_by_key(|(usage, ..)| std::cmp::Reverse(usage.hits));
        Listing {
            entries: entries.iter().take(HOT_SHOWN).map(|&(_, name, slot)| self.describe_entry(name, slot)).collect(),
        }
    }

    pub(super) fn describe_entry(&self, name: NameHash, slot: SlotId) -> EntryReport {
        let (shelf, now) = (&self.cache.store.shelf, kernel::now());
        EntryReport {
            name: Name::from_components(shelf.name(slot)).to_string(),
            size: shelf.packet(slot).wire.len(),
            hits: shelf.usage(slot).hits,
            fresh_ms: shelf.packet(slot).fresh_until.since(now).as_millis() as u64,
            idle_ms: now.since(shelf.usage(slot).last_used).as_millis() as u64,
            pinned: self.cache.pins.contains(&name),
            verification: verification::report::label(self.verifier.examiner.standing(slot)).into(),
        }
    }

    fn describe(&self, face: &Face) -> FaceReport {
        FaceReport {
            interface: self.links.name_of(face.key.ifindex),
            vlan: Some(face.exit.tag.id()).filter(|&vlan| vlan != 0),
            remote: face_uri(&face.peer, Carrier(face.key.carrier.into())),
            hits: face.hits,
            reputation: self.cache.admission.reputation(self.face_id(face.key)),
        }
    }
}
