//! Which stored Data answers a CanBePrefix Interest.

use std::time::Duration;

use hashlink::LinkedHashMap;
use ndn_xdp_common::{
    face::FaceKey,
    hash::{NameHash, Secret},
    time::Time,
    wire::tlv,
};
use ndn_xdp_core::{
    name,
    store::{SlotId, Storage},
};

use crate::kernel::KernelStorage;

const MAX_PENDING: usize = 16384;
/// Longer than nearly any InterestLifetime.
const PENDING_FOR: Duration = Duration::from_secs(30);

/// Prefixes that missed, by the face that asked, oldest first.
#[derive(Default)]
pub struct Aliases {
    pending: LinkedHashMap<(NameHash, u32, u64), Time>,
}

/// Leaves out the VLAN, which XDP may not have seen.
fn key(prefix: NameHash, face: FaceKey) -> (NameHash, u32, u64) {
    (prefix, face.ifindex, face.peer)
}

impl Aliases {
    pub fn on_prefix_miss(&mut self, prefix: NameHash, face: FaceKey, now: Time) {
        self.pending.insert(key(prefix, face), now);
        if self.pending.len() > MAX_PENDING {
            self.pending.pop_front();
        }
    }

    pub fn expire(&mut self, now: Time) {
        while self.pending.front().is_some_and(|(_, &asked)| now.since(asked) > PENDING_FOR) {
            self.pending.pop_front();
        }
    }

    /// Whether `face` has asked for a prefix of `name`, and has yet to get an alias for it.
    pub fn is_fetched_by_prefix(&self, name: &[u8], face: FaceKey, secret: &Secret) -> bool {
        !self.pending.is_empty() && prefixes(name, secret).any(|prefix| self.pending.contains_key(&key(prefix, face)))
    }

    /// The Data in `slot` has just gone to `face`. Points at it each prefix that fetched it, and
    /// each alias of an older version of it.
    pub fn on_data(&mut self, storage: &mut KernelStorage, slot: SlotId, face: FaceKey, secret: &Secret, now: Time) {
        if self.pending.is_empty() && storage.alias_count() == 0 {
            return;
        }
        let name = storage.name(slot).to_vec();
        for prefix in prefixes(&name, secret) {
            let has_fetched = self.pending.remove(&key(prefix, face)).is_some();
            let is_better = match storage.alias(prefix) {
                None => has_fetched,
                // NFD's own store answers a prefix with the lowest version it has.
                Some(current) if is_newer(storage.name(current), &name) => {
                    has_fetched && storage.packet(slot).fresh_until > now
                }
                Some(current) => has_fetched || is_newer(&name, storage.name(current)),
            };
            if is_better {
                storage.set_alias(prefix, slot);
            }
        }
    }
}

fn prefixes(name: &[u8], secret: &Secret) -> impl Iterator<Item = NameHash> {
    let ends = name::components(name).map(|component| component.value.end()).filter(|&end| end < name.len());
    ends.map(|end| name::hash(secret, &name[..end]))
}

/// Whether the names differ only in one version component, and the first has the higher.
fn is_newer(name: &[u8], other: &[u8]) -> bool {
    let mut pairs = name::components(name).zip(name::components(other));
    pairs.find(|(ours, theirs)| name[..ours.value.end()] != other[..theirs.value.end()]).is_some_and(
        |(ours, theirs)| {
            let version = |component: tlv::Element, name| {
                component.integer::<[u8]>(name).ok().filter(|_| component.kind == tlv::VERSION_COMPONENT)
            };
            version(ours, name).zip(version(theirs, other)).is_some_and(|(ours, theirs)| ours > theirs)
                && name[ours.value.end()..] == other[theirs.value.end()..]
        },
    )
}
