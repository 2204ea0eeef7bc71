//! Starting where the last agent left off.

use std::collections::HashMap;

use ndn_xdp_common::{hash::NameHash, time::Time};
use ndn_xdp_core::{
    name,
    policy::{EthernetFaces, Policy},
};
use tracing::warn;

use crate::{
    kernel,
    kernel::{Inheritance, KernelCache, Pins, Result, Tables},
};

/// What is pinned, if it can be adopted. What cannot is removed.
pub fn inheritance(pins: &Pins) -> Result<Option<Inheritance>> {
    Inheritance::open(pins).or_else(|error| {
        // Another try may do better.
        if matches!(error, kernel::Error::NoMemory(_) | kernel::Error::NotPermitted(_)) {
            return Err(error);
        }
        warn!("{error}; starting with an empty store");
        pins.remove()?;
        pins.prepare().map(|()| None)
    })
}

pub fn adopt_faces(inheritance: &Inheritance, tables: &mut Tables, policy: &Policy) {
    tables.adopt_faces(&inheritance.faces, &inheritance.manifest.secret);
    tables.tagged_earlier.clone_from(&inheritance.tagged_interfaces);
    // Before any program of ours runs, so a new neighbour is never served against the policy.
    if policy.faces.ethernet != EthernetFaces::Interface {
        tables.forget_faces(|face| face.is_answered == 0);
    }
}

/// The cache must have been made with the inheritance's secret. The entries are left unverified.
pub fn adopt_store(inheritance: &Inheritance, cache: &mut KernelCache, now: Time) {
    let mut names = HashMap::<u32, NameHash>::new();
    for (number, packet, usage) in inheritance.entries() {
        let name = name::hash(&cache.secret, packet.name.of(packet.wire));
        let Some(slot) = cache.store.insert(name, &packet, usage.last_used) else { continue };
        cache.store.storage.set_hits(slot, usage.hits);
        names.insert(number, name);
    }
    for &(prefix, number) in &inheritance.aliases {
        if let Some(slot) = names.get(&number).and_then(|&name| cache.store.slot(name)) {
            cache.store.storage.set_alias(prefix, slot);
        }
    }
    cache.conform(cache.store.limits(), now);
}
