//! Hits and misses by prefix and by face, counted from the requests that the programs report.

use std::collections::BTreeSet;

use ndn_xdp_common::{
    events::Event,
    hash::{NameHash, Secret},
};
use ndn_xdp_core::{
    defence::{FaceId, Request},
    name,
    name::Name,
};

use crate::busiest::{Busiest, Weighed};

/// A request counts under its prefixes of up to this many components.
pub const MAX_DEPTH: usize = 8;
pub const MAX_PREFIXES: usize = 1 << 14;
const MAX_PAIRS: usize = 1 << 16;

#[derive(Clone, Copy, Default)]
pub struct Requests {
    pub hits: u64,
    pub misses: u64,
}

impl Requests {
    fn add(&mut self, other: Self) {
        self.hits += other.hits;
        self.misses += other.misses;
    }
}

impl Weighed for Requests {
    fn weight(&self) -> u64 {
        self.hits + self.misses
    }
}

impl<T: Weighed> Weighed for (Name, T) {
    fn weight(&self) -> u64 {
        self.1.weight()
    }
}

pub struct Demand {
    secret: Secret,
    by_prefix: Busiest<NameHash, (Name, Requests)>,
    by_prefix_and_face: Busiest<(NameHash, FaceId), Requests>,
    /// The prefixes of the metrics, which are never dropped.
    pub listed: Vec<(Name, Requests)>,
}

/// From the root down, less the name itself.
pub fn proper_prefixes(name: &[u8]) -> impl Iterator<Item = &[u8]> {
    let ends = name::components(name).map(|component| component.value.end()).filter(|&end| end < name.len());
    std::iter::once(0).chain(ends).map(|end| &name[..end])
}

impl Demand {
    pub fn new(secret: Secret) -> Self {
        Self {
            secret,
            by_prefix: Busiest::new(MAX_PREFIXES),
            by_prefix_and_face: Busiest::new(MAX_PAIRS),
            listed: Vec::new(),
        }
    }

    /// A prefix that stays listed keeps its counts.
    pub fn list(&mut self, prefixes: BTreeSet<Name>) {
        let so_far = |prefix: &Name| self.listed.iter().find(|it| it.0 == *prefix).map(|it| it.1).unwrap_or_default();
        self.listed = prefixes.into_iter().map(|prefix| (prefix.clone(), so_far(&prefix))).collect();
    }

    /// `flags` are those of its [`Event`].
    pub fn on_request(&mut self, request: &Request<'_>, flags: u32) {
        let count = 1 + u64::from(flags >> Event::UNSAMPLED_SHIFT);
        let is_hit = flags & Event::HIT != 0;
        let requests = if is_hit { Requests { hits: count, misses: 0 } } else { Requests { hits: 0, misses: count } };
        for prefix in proper_prefixes(request.components).take(1 + MAX_DEPTH) {
            let hash = name::hash(&self.secret, prefix);
            self.by_prefix.entry(hash, || (Name::from_components(prefix), Requests::default())).1.add(requests);
            self.by_prefix_and_face.entry((hash, request.face), Requests::default).add(requests);
        }
        for (_, total) in self.listed.iter_mut().filter(|listed| listed.0.is_prefix_of(request.components)) {
            total.add(requests);
        }
    }

    pub fn prefixes(&self) -> impl Iterator<Item = &(Name, Requests)> {
        self.by_prefix.iter().map(|(_, prefix)| prefix)
    }

    pub fn under(&self, prefix: &Name) -> Requests {
        self.by_prefix.get(&name::hash(&self.secret, prefix.as_bytes())).map(|it| it.1).unwrap_or_default()
    }

    pub fn faces_under(&self, prefix: &Name) -> impl Iterator<Item = (FaceId, Requests)> {
        let hash = name::hash(&self.secret, prefix.as_bytes());
        self.by_prefix_and_face.iter().filter(move |(key, _)| key.0 == hash).map(|(key, &requests)| (key.1, requests))
    }
}
