//! What `face list` reports. Scripts rely on these keys.

use std::{
    cmp::Reverse,
    collections::{HashMap, HashSet},
    time::SystemTime,
};

use anyhow::Result;
use ndn_xdp_common::{face::Face, pit::Account, wire::envelope::Transport};
use ndn_xdp_core::{
    defence::{FaceId, flooding::FloodTables},
    name::Name,
    policy::{FaceUri, WeightTable, values::Deadline},
};
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::usage::{Usage, UsageScan};
use crate::{Engine, forwarder::Forwarder, handle::EngineHandle, kernel, publish, steering::stands, weights::uri_of};

#[derive(Serialize, Deserialize)]
pub struct FaceList {
    pub faces: Vec<FaceRow>,
    pub blocks: Vec<Setting>,
    pub weights: Vec<Setting>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FaceState {
    Served,
    /// Its Interests go to the forwarder: until that answers one, or because serving is off.
    PassedUp,
    Blocked,
}

#[derive(Serialize, Deserialize)]
pub struct FaceRow {
    /// The forwarder's number for it, if it has exactly one.
    pub id: Option<u64>,
    pub remote: FaceUri,
    pub interface: String,
    pub vlan: Option<u16>,
    pub state: FaceState,
    pub weight: f32,
    #[serde(flatten)]
    pub usage: Usage,
    /// By the flood limits, of all the ports of its host.
    pub drops: u64,
}

/// A block or a weight.
#[derive(Serialize, Deserialize)]
pub struct Setting {
    pub face: FaceUri,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub weight: Option<f64>,
    pub until: Option<Deadline>,
    /// `policy` or `command`.
    pub source: String,
}

pub(super) async fn report(engine: &EngineHandle, forwarder: Forwarder) -> Result<FaceList> {
    let (count, theirs) = tokio::join!(UsageScan::take(engine, Name::default(), 0), forwarder.faces());
    let by_face = count?.by_face;
    let (faces, accounts) = engine.call(move |engine| (learned_faces(engine, &by_face), accounts(engine))).await?;
    let (mut list, weights) = engine.call(|engine| settings(engine)).await?;
    list.faces = join(faces, accounts);

    let mut ids = HashMap::<FaceUri, Option<u64>>::new();
    for (uri, id) in theirs.unwrap_or_default().iter().filter_map(|face| Some((face.uri()?, face.id))) {
        ids.entry(uri).and_modify(|id| *id = None).or_insert(Some(id));
    }
    let blocked: HashSet<&FaceUri> = list.blocks.iter().map(|block| &block.face).collect();
    for face in &mut list.faces {
        let interface = FaceUri::Interface(face.interface.clone());
        face.id = ids.get(&face.remote).copied().flatten();
        face.weight = weights.of(&face.remote).or_else(|| weights.of(&interface)).unwrap_or(1.0);
        if face.remote.names().iter().chain([&interface]).any(|name| blocked.contains(name)) {
            face.state = FaceState::Blocked;
        }
    }
    list.faces.sort_by_key(|face| Reverse(face.usage.hits + face.usage.misses));
    Ok(list)
}

impl FaceRow {
    fn new(remote: FaceUri, interface: String, usage: Usage) -> Self {
        let remote = remote.on(&interface);
        Self { id: None, remote, interface, vlan: None, state: FaceState::PassedUp, weight: 1.0, usage, drops: 0 }
    }

    fn neighbour(&self) -> (String, FaceUri) {
        (self.interface.clone(), self.remote.host())
    }
}

fn learned_faces(engine: &Engine, by_face: &FxHashMap<FaceId, Usage>) -> Vec<FaceRow> {
    let policy = &engine.cache.policy.faces;
    let now = kernel::now();
    let describe = |face: Face| {
        let usage = by_face.get(&FaceId::of(face.key, &engine.cache.secret)).copied().unwrap_or_default();
        let allowance = match Transport(face.key.transport.into()).is_udp() {
            true => publish::udp_allowance(policy),
            false => publish::ethernet_allowance(policy),
        };
        let is_served =
            face.is_known() && now >= face.held_until && now.0 < face.renewed.0.saturating_add(allowance.period_ns);
        FaceRow {
            vlan: Some(face.exit.tag.id()).filter(|&vlan| vlan != 0),
            state: if is_served && engine.steering.serve { FaceState::Served } else { FaceState::PassedUp },
            ..FaceRow::new(
                uri_of(&face),
                engine.interfaces.name_of(face.key.ifindex),
                Usage { hits: face.hits, ..usage },
            )
        }
    };
    engine.tables.faces().map(describe).collect()
}

fn accounts(engine: &Engine) -> Vec<FaceRow> {
    let describe = |(_, account): (usize, Account)| {
        let remote = FaceUri::of(&account.peer, Transport(account.key.transport.into()));
        let usage = Usage { misses: account.interests, ..Usage::default() };
        FaceRow { drops: account.drops, ..FaceRow::new(remote, engine.interfaces.name_of(account.key.ifindex), usage) }
    };
    engine.flood_tables.accounts().into_iter().map(describe).collect()
}

/// A neighbour that the forwarder has never answered, as a flooder may be, has only an account.
fn join(mut faces: Vec<FaceRow>, accounts: Vec<FaceRow>) -> Vec<FaceRow> {
    let drops: HashMap<(String, FaceUri), u64> = accounts.iter().map(|it| (it.neighbour(), it.drops)).collect();
    let learned: HashSet<(String, FaceUri)> = faces.iter().map(FaceRow::neighbour).collect();
    for face in &mut faces {
        face.drops = drops.get(&face.neighbour()).copied().unwrap_or(0);
    }
    faces.extend(accounts.into_iter().filter(|account| !learned.contains(&account.neighbour())));
    faces
}

fn settings(engine: &Engine) -> (FaceList, WeightTable) {
    let policy = &engine.cache.policy;
    let steering = &engine.steering;
    let date = SystemTime::now();
    let mut list = FaceList { faces: Vec::new(), blocks: Vec::new(), weights: Vec::new() };
    for (source, blocks, weights) in
        [("policy", &policy.faces.blocks, &policy.admission.weights), ("command", &steering.blocks, &steering.weights)]
    {
        let setting = |face: &Option<FaceUri>, weight: Option<f64>, until: Option<Deadline>| {
            Some(Setting { face: face.clone().filter(|_| stands(until, date))?, weight, until, source: source.into() })
        };
        list.blocks.extend(blocks.iter().filter_map(|it| setting(&it.face, None, it.until)));
        list.weights.extend(weights.iter().filter_map(|it| setting(&it.face, Some(it.weight.0), it.until)));
    }
    (list, WeightTable::new(steering.all_weights(policy, date)))
}
