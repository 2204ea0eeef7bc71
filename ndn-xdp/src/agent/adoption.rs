//! Starting where the last agent left off.

use std::collections::HashMap;

use ndn_xdp_common::hash::NameHash;
use tracing::{info, warn};

use super::Engine;
use crate::{
    kernel::{self, Inheritance, Pins, Result},
    name,
    policy::EthernetFaces,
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

impl Engine {
    /// The engine must have been made with the inheritance's secrets.
    pub(super) fn adopt(&mut self, inheritance: &Inheritance) {
        self.tables.adopt_faces(&inheritance.faces, &self.cache.secret);
        self.nat.recall(&inheritance.faces, kernel::now());
        inheritance.pass_on_flood_tables(&mut self.books, kernel::now());
        let (cache, mut names) = (&mut self.cache, HashMap::<u32, NameHash>::new());
        for (number, packet, usage) in inheritance.entries() {
            let name = name::hash(&cache.secret, packet.name.of(packet.wire));
            let Some(slot) = cache.store.insert(name, &packet, usage.last_used) else { continue };
            cache.store.shelf.set_hits(slot, usage.hits);
            cache.admission.appraiser().into_iter().for_each(|appraiser| appraiser.on_stored(name, slot));
            names.insert(number, name);
        }
        for &(prefix, number) in &inheritance.aliases {
            if let Some(slot) = names.get(&number).and_then(|&name| cache.store.slot(name)) {
                cache.store.shelf.set_alias(prefix, slot);
            }
        }
        cache.conform(cache.store.limits(), kernel::now());
        // Before any program of ours runs, so a new neighbour is never served against the policy.
        if self.cache.policy.faces.ethernet != EthernetFaces::Interface {
            self.tables.forget_faces(|face| face.is_answered == 0);
        }
        self.judge_store(false);
        info!("adopted {} entries from the last agent", self.cache.store.len());
    }
}
