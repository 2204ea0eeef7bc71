//! Why a name is or is not answered from the store. Scripts rely on the keys and on each `reason`.

use ndn_xdp_common::{decide::admission::Gate, hash::NameHash, wire::data::is_shareable};
use serde::{Deserialize, Serialize};

use super::{Engine, report::EntryReport};
use crate::{
    kernel,
    name::{self, Name},
    policy::{AdmissionKind, Unverifiable, VerificationMode},
    store::{Shelf, SlotId},
};

#[derive(Serialize, Deserialize)]
pub struct Explanation {
    pub name: Name,
    pub cached: bool,
    /// Whether the kernel would answer with it now.
    pub served: bool,
    pub entry: Option<EntryReport>,
    pub reasons: Vec<Reason>,
}

#[derive(Serialize, Deserialize)]
pub struct Reason {
    pub reason: String,
    pub message: String,
}

fn reason(applies: bool, reason: &str, message: impl Into<String>) -> Option<Reason> {
    applies.then(|| Reason { reason: reason.into(), message: message.into() })
}

impl Engine {
    pub fn explain(&self, name: Name) -> Explanation {
        let (store, exact) = (&self.cache.store, name::without_digest(name.as_bytes()));
        let hash = name::hash(&self.cache.secret, exact);
        let is_asked =
            |slot: &SlotId| exact == name.as_bytes() || name::with_digest(exact, &store.shelf.digest(*slot)) == name;
        let slot = store.slot(hash).filter(is_asked);
        let reasons = match slot {
            Some(slot) => self.why_stored(hash, slot),
            None => self.why_not_stored(hash, exact),
        };
        Explanation {
            cached: slot.is_some(),
            served: slot.is_some_and(|slot| !store.shelf.packet(slot).is_withheld),
            entry: slot.map(|slot| self.describe_entry(hash, slot)),
            reasons,
            name,
        }
    }

    fn why_stored(&self, name: NameHash, slot: SlotId) -> Vec<Reason> {
        let (packet, is_pinned) = (self.cache.store.shelf.packet(slot), self.cache.pins.contains(&name));
        let (is_kept, policy) = (self.cache.store.is_kept(name), &self.cache.policy);
        let reasons = [
            reason(packet.is_withheld, "unchecked", "it is withheld until its signature has been checked"),
            reason(is_pinned, "pinned", "the policy pins it"),
            reason(is_kept && !is_pinned, "white_listed", "it is on the white-list, so it is not evicted"),
            reason(
                !is_kept,
                "admitted",
                format!("the admission `{}` let it in, and it has not been evicted", policy.admission.policy),
            ),
            reason(
                packet.fresh_until <= kernel::now(),
                "stale",
                "it is stale, so Interests with MustBeFresh go to the forwarder",
            ),
        ];
        reasons.into_iter().flatten().collect()
    }

    fn why_not_stored(&self, name: NameHash, components: &[u8]) -> Vec<Reason> {
        let (cache, store, policy) = (&self.cache, &self.cache.store, &self.cache.policy);
        let (is_kept, gate) = (store.is_kept(name), cache.gate());
        let alias = store.shelf.alias(name).map(|slot| Name::from_components(store.shelf.name(slot)));
        let is_elsewhere = cache.orders().is_some_and(|orders| orders.elsewhere.contains(&name));
        let is_suspect = cache.suspects().iter().any(|suspect| suspect.0 == name);
        let is_contested = policy.admission.policy == AdmissionKind::Auto
            && !policy.observe_only
            && store.len() >= store.expected_capacity();
        let (mode, is_ruled) = (policy.verification.mode, self.verifier.has_rule_for(components));
        let obstacles = [
            alias.and_then(|alias| reason(true, "alias", format!("with CanBePrefix it is answered by {alias}"))),
            reason(
                store.slot(name).is_some(),
                "other_digest",
                "a packet of that name is stored, but with another digest",
            ),
            reason(
                !is_shareable(components),
                "not_cacheable",
                "local names, and those with a digest in them, are never stored",
            ),
            reason(policy.is_never(components), "never", "it is under a prefix that the policy lists as `never`"),
            reason(cache.is_black_listed(name, components), "black_listed", "a defence has black-listed its prefix"),
            reason(is_elsewhere, "held_elsewhere", "a monitor holds it, and Interests for it are sent there"),
            reason(
                self.verifier.examiner.is_poisoned(name, kernel::now()),
                "poisoned",
                "Data of that name has lately failed its check",
            ),
            reason(is_suspect && !is_kept, "suspect", "a defence suspects it of polluting the store"),
            reason(
                gate == Gate::CLOSED && !is_kept,
                "not_white_listed",
                "only white-listed names are admitted, and it is not one",
            ),
            reason(
                gate == Gate::SHIELD && !is_kept,
                "shield",
                format!("CacheShield admits it after about {} requests", policy.admission.cacheshield.p.0),
            ),
            reason(
                is_contested && !is_kept,
                "contest",
                "the store is full, and it gets in only if it is asked for more than some entry",
            ),
            reason(
                is_ruled && mode == VerificationMode::Lossy,
                "lossy",
                "only a share of the Data under a rule is checked and stored",
            ),
            reason(
                !is_ruled && mode != VerificationMode::Off && policy.verification.unverifiable == Unverifiable::Refuse,
                "unverifiable",
                "it is under no rule, so it is stored only if it is signed with a digest",
            ),
        ];
        let mut reasons: Vec<Reason> = obstacles.into_iter().flatten().collect();
        let not_seen =
            "nothing keeps it out: its Data has not left by our interfaces, was marked NoCache, or has been evicted";
        reasons.extend(reason(reasons.is_empty(), "not_seen", not_seen));
        reasons
    }
}
