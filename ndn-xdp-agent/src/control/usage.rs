//! Entries, bytes, hits and misses under a prefix, by longer prefix and by face. Scripts rely on these keys.

use std::{cmp::Reverse, collections::BTreeMap, ops::Range};

use anyhow::Result;
use ndn_xdp_common::{face::Face, hash::NameHash};
use ndn_xdp_core::{defence::FaceId, name, name::Name, policy::FaceUri, store::Storage};
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use crate::{
    Engine,
    busiest::{Busiest, Weighed},
    demand::{MAX_PREFIXES, Requests, proper_prefixes},
    handle::EngineHandle,
    weights::uri_of,
};

const ROWS_SHOWN: usize = 1000;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Usage {
    pub entries: u64,
    /// Of the packets alone.
    pub bytes: u64,
    pub hits: u64,
    pub misses: u64,
}

#[derive(Default, Serialize, Deserialize)]
pub struct UsageReport {
    pub prefix: Name,
    #[serde(flatten)]
    pub total: Usage,
    /// The busiest first.
    pub prefixes: Vec<PrefixUsage>,
    pub faces: Vec<FaceUsage>,
}

#[derive(Serialize, Deserialize)]
pub struct PrefixUsage {
    pub prefix: Name,
    #[serde(flatten)]
    pub usage: Usage,
}

/// An entry counts for the face that it was on its way to when it was stored.
#[derive(Serialize, Deserialize)]
pub struct FaceUsage {
    pub interface: String,
    pub remote: FaceUri,
    #[serde(flatten)]
    pub usage: Usage,
}

impl Usage {
    fn add_entry(&mut self, size: usize) {
        self.entries += 1;
        self.bytes += size as u64;
    }

    fn set_requests(&mut self, Requests { hits, misses }: Requests) {
        self.hits = hits;
        self.misses = misses;
    }
}

impl Weighed for Usage {
    fn weight(&self) -> u64 {
        self.entries + self.hits + self.misses
    }
}

pub(super) struct UsageScan {
    prefix: Name,
    /// How many components longer than `prefix` a listed prefix may be.
    depth: usize,
    total: Usage,
    by_prefix: Busiest<NameHash, (Name, Usage)>,
    pub by_face: FxHashMap<FaceId, Usage>,
}

impl UsageScan {
    pub(super) async fn take(engine: &EngineHandle, prefix: Name, depth: usize) -> Result<Self> {
        let by_prefix = Busiest::new(MAX_PREFIXES);
        let by_face = FxHashMap::default();
        let mut count =
            engine.sweep(Self { prefix, depth, total: Usage::default(), by_prefix, by_face }, Self::visit).await?;
        engine
            .call(move |engine| {
                count.add_requests(engine);
                count
            })
            .await
    }

    fn visit(engine: &mut Engine, count: &mut Self, slots: Range<u32>) {
        let store = &engine.cache.store;
        let start = count.prefix.as_bytes().len();
        for (_, slot) in store.entries_in(slots) {
            let components = store.storage.name(slot);
            let size = store.storage.packet(slot).wire.len();
            if !count.prefix.is_prefix_of(components) {
                continue;
            }
            count.total.add_entry(size);
            if let Some(face) = engine.fill.stored_for(slot) {
                count.by_face.entry(face).or_default().add_entry(size);
            }
            for prefix in proper_prefixes(components).filter(|prefix| prefix.len() > start).take(count.depth) {
                count.row(engine, prefix).add_entry(size);
            }
        }
    }

    fn row(&mut self, engine: &Engine, prefix: &[u8]) -> &mut Usage {
        let new = || (Name::from_components(prefix), Usage::default());
        &mut self.by_prefix.entry(name::hash(&engine.cache.secret, prefix), new).1
    }

    fn add_requests(&mut self, engine: &Engine) {
        self.total.set_requests(engine.demand.under(&self.prefix));
        for (prefix, requests) in engine.demand.prefixes() {
            let beyond =
                prefix.as_bytes().strip_prefix(self.prefix.as_bytes()).map(|rest| name::components(rest).count());
            if beyond.is_some_and(|components| (1..=self.depth).contains(&components)) {
                self.row(engine, prefix.as_bytes()).set_requests(*requests);
            }
        }
        for (face, requests) in engine.demand.faces_under(&self.prefix) {
            self.by_face.entry(face).or_default().set_requests(requests);
        }
    }
}

pub(super) async fn report(engine: &EngineHandle, prefix: Name, depth: usize) -> Result<UsageReport> {
    let UsageScan { prefix, total, by_prefix, mut by_face, .. } = UsageScan::take(engine, prefix, depth).await?;
    let name_faces = move |engine: &mut Engine| {
        let describe = |face: Face| {
            let usage = by_face.remove(&FaceId::of(face.key, &engine.cache.secret))?;
            let interface = engine.interfaces.name_of(face.key.ifindex);
            Some(FaceUsage { remote: uri_of(&face).on(&interface), interface, usage })
        };
        engine.tables.faces().filter_map(describe).collect::<Vec<FaceUsage>>()
    };
    let mut faces = engine.call(name_faces).await?;
    faces.sort_by_key(|face| Reverse(face.usage.weight()));
    faces.truncate(ROWS_SHOWN);
    let mut prefixes: Vec<&(Name, Usage)> = by_prefix.iter().map(|(_, row)| row).collect();
    prefixes.sort_unstable_by_key(|(prefix, usage)| (Reverse(usage.weight()), prefix));
    let describe = |(prefix, usage): &(Name, Usage)| PrefixUsage { prefix: prefix.clone(), usage: *usage };
    Ok(UsageReport { prefix, total, prefixes: prefixes.into_iter().take(ROWS_SHOWN).map(describe).collect(), faces })
}

/// Of the prefixes that the policy lists for the metrics.
pub(super) async fn of_listed(engine: &EngineHandle) -> Result<BTreeMap<Name, Usage>> {
    let start = |engine: &mut Engine| {
        let usage = |&Requests { hits, misses }: &Requests| Usage { hits, misses, ..Usage::default() };
        engine.demand.listed.iter().map(|(prefix, requests)| (prefix.clone(), usage(requests))).collect()
    };
    let listed: BTreeMap<Name, Usage> = engine.call(start).await?;
    if listed.is_empty() {
        return Ok(listed);
    }
    let visit = |engine: &mut Engine, listed: &mut BTreeMap<Name, Usage>, slots: Range<u32>| {
        let store = &engine.cache.store;
        for (_, slot) in store.entries_in(slots) {
            for (_, usage) in listed.iter_mut().filter(|(prefix, _)| prefix.is_prefix_of(store.storage.name(slot))) {
                usage.add_entry(store.storage.packet(slot).wire.len());
            }
        }
    };
    engine.sweep(listed, visit).await
}
