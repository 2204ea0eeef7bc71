//! What `status` and `cs list` report. Scripts rely on these keys.

use std::collections::BTreeMap;

use ndn_xdp_common::{Group, Outcome, decide::face::Face, wire::envelope::Carrier};
use serde::{Deserialize, Serialize};

use super::{Engine, fill::Fills};
use crate::{
    kernel::{self, Mode},
    name::Name,
    store::Shelf,
};

/// `status` lists the faces with the most hits.
const FACES_SHOWN: usize = 100;

pub type Counts = BTreeMap<String, u64>;

#[derive(Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    pub hits: u64,
    pub misses: u64,
    pub hit_ratio: f64,
    pub interfaces: Vec<InterfaceReport>,
    pub store: StoreReport,
    pub admission: AdmissionReport,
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
}

#[derive(Serialize, Deserialize)]
pub struct Counters {
    pub served: Counts,
    pub missed: Counts,
    pub passed: Counts,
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
}

#[derive(Serialize, Deserialize)]
pub struct Alarm {
    pub kind: String,
    pub message: String,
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
}

impl Engine {
    pub fn status(&self) -> kernel::Result<Status> {
        let counts = self.tables.counters()?;
        let count = |outcome: Outcome| counts[outcome as usize] + self.earlier_counts[outcome as usize];
        let group = |group: Group| -> Counts {
            let members = Outcome::ALL.iter().filter(|outcome| outcome.group() == group);
            members.map(|&outcome| (outcome.label().into(), count(outcome))).collect()
        };
        let counters = Counters {
            served: group(Group::Served),
            missed: group(Group::Missed),
            passed: group(Group::Passed),
            egress: group(Group::Egress),
            events: group(Group::Event),
            fills: Fills { reassembly_failed: self.reassembler.abandoned(), ..self.fills },
        };
        let (hits, misses): (u64, u64) = (counters.served.values().sum(), counters.missed.values().sum());
        let (interfaces, limits) = (self.links.report(), self.store.limits());
        let mut faces: Vec<Face> = self.tables.faces().collect();
        faces.sort_unstable_by_key(|face| (std::cmp::Reverse(face.hits), face.key.peer));
        let alarms = [
            (Outcome::RingFull, "the agent fell behind, and some Data was not learned"),
            (Outcome::Lost, "the kernel ran out of memory, and some Interests were lost"),
        ];
        let alarms = alarms.into_iter().filter(|&(outcome, _)| count(outcome) > 0);
        Ok(Status {
            version: env!("CARGO_PKG_VERSION").into(),
            hits,
            misses,
            hit_ratio: hits as f64 / (hits + misses).max(1) as f64,
            store: StoreReport {
                entries: self.store.len(),
                capacity: limits.capacity,
                memory_used: self.store.memory(),
                memory: limits.memory,
                aliases: self.store.shelf.alias_count(),
                evictions: self.store.evictions(),
            },
            admission: AdmissionReport {
                policy: self.policy.admission.policy.to_string(),
                white_list: self.white_list.len(),
                pins: self.pins.len(),
            },
            counters,
            face_count: faces.len(),
            faces: faces.iter().take(FACES_SHOWN).map(|face| describe(face, &interfaces)).collect(),
            interfaces,
            alarms: alarms
                .map(|(outcome, message)| Alarm { kind: outcome.label().into(), message: message.into() })
                .collect(),
        })
    }

    /// In NDN's canonical order.
    pub fn list(&self, prefix: &Name) -> Listing {
        let (shelf, now) = (&self.store.shelf, kernel::now());
        let mut entries: Vec<_> =
            self.store.iter().filter(|&(_, slot)| prefix.is_prefix_of(shelf.name(slot))).collect();
        entries.sort_unstable_by_key(|&(_, slot)| shelf.name(slot));
        let entries = entries.into_iter().map(|(name, slot)| EntryReport {
            name: Name::from_components(shelf.name(slot)).to_string(),
            size: shelf.packet(slot).wire.len(),
            hits: shelf.usage(slot).hits,
            fresh_ms: shelf.packet(slot).fresh_until.since(now).as_millis() as u64,
            idle_ms: now.since(shelf.usage(slot).last_used).as_millis() as u64,
            pinned: self.pins.contains(&name),
        });
        Listing { entries: entries.collect() }
    }
}

fn describe(face: &Face, interfaces: &[InterfaceReport]) -> FaceReport {
    let key = face.key;
    let interface = interfaces.iter().find(|interface| interface.index == key.ifindex);
    FaceReport {
        interface: interface.map_or_else(|| key.ifindex.to_string(), |interface| interface.name.clone()),
        vlan: Some(face.vlan as u16).filter(|&vlan| vlan != 0),
        remote: match face.peer.socket_address(Carrier(key.carrier.into())) {
            Some(address) => format!("udp{}://{address}", if address.is_ipv4() { 4 } else { 6 }),
            None => format!("ether://[{}]", face.peer.mac),
        },
        hits: face.hits,
    }
}
