//! Why a name is or is not answered from the store. Scripts rely on the keys and on each `reason`.

use std::{sync::Arc, time::SystemTime};

use anyhow::Result;
use ndn_xdp_common::{
    cs::admission::Gate,
    hash::NameHash,
    wire::{
        data::{Data, is_shareable},
        envelope::Transport,
    },
};
use ndn_xdp_core::{
    defence::{
        FaceId,
        poisoning::{
            Diagnosis,
            chain::{Link, LinkReport},
        },
        pollution::Share,
    },
    name,
    name::Name,
    policy::{AdmissionKind, Unverifiable, VerificationMode},
    store::{SlotId, Storage},
};
use serde::{Deserialize, Serialize};

use super::{
    listing::{EntryReport, ListedEntry},
    share_report::{QuotaReport, ShareReport, quota_report},
    usage,
    usage::UsageReport,
};
use crate::{Engine, handle::EngineHandle, kernel};

const ROWS_SHOWN: usize = 10;

#[derive(Serialize, Deserialize)]
pub struct Explanation {
    pub name: Name,
    pub cached: bool,
    /// Whether the kernel would answer with it now.
    pub served: bool,
    pub entry: Option<EntryReport>,
    pub reasons: Vec<Cause>,
    /// Under `auto`, whom it is charged to, or would be if it were stored.
    #[serde(default)]
    pub charged_to: Option<Sponsor>,
    #[serde(default)]
    pub quota: Option<QuotaReport>,
    /// Under a rule, that of the stored packet, or of the last that failed.
    #[serde(default)]
    pub chain: Vec<LinkReport>,
    /// Of the name as a prefix.
    #[serde(default)]
    pub under: UsageReport,
}

#[derive(Serialize, Deserialize)]
pub struct Sponsor {
    pub interface: String,
    /// None for the interface's newcomers, and for a face that has expired.
    pub remote: Option<String>,
    #[serde(flatten)]
    pub share: ShareReport,
}

#[derive(Serialize, Deserialize)]
pub struct Cause {
    pub reason: String,
    pub message: String,
}

fn reason(applies: bool, reason: &str, message: impl Into<String>) -> Option<Cause> {
    applies.then(|| Cause { reason: reason.into(), message: message.into() })
}

pub(super) async fn report(engine: &EngineHandle, name: Name) -> Result<Explanation> {
    let mut under = usage::report(engine, name.clone(), 1).await?;
    under.prefixes.truncate(ROWS_SHOWN);
    under.faces.truncate(ROWS_SHOWN);
    engine.call(move |engine| explain(engine, name, under)).await
}

fn explain(engine: &Engine, name: Name, under: UsageReport) -> Explanation {
    let store = &engine.cache.store;
    let exact = name::without_digest(name.as_bytes());
    let hash = name::hash(&engine.cache.secret, exact);
    let is_asked =
        |slot: &SlotId| exact == name.as_bytes() || name::with_digest(exact, &store.storage.digest(*slot)) == name;
    let slot = store.slot(hash).filter(is_asked);
    let charged_to = engine.cache.admission.sponsor_of(hash, slot).map(|share| describe_sponsor(engine, share));
    let mismatch = mismatch_of(engine, hash, exact);
    let longer = under.total.entries.saturating_sub(slot.is_some().into());
    let mut reasons = match slot {
        Some(slot) => why_stored(engine, hash, slot),
        None => why_not_stored(engine, hash, exact, charged_to.as_ref(), mismatch.is_some()),
    };
    reasons.extend(reason(longer > 0, "prefix", format!("it is a prefix of {longer} of the stored packets")));
    let not_seen =
        "nothing keeps it out: its Data has not left by our interfaces, was marked NoCache, or has been evicted";
    reasons.extend(reason(reasons.is_empty(), "not_seen", not_seen));
    Explanation {
        cached: slot.is_some(),
        served: engine.steering.serve && slot.is_some_and(|slot| !store.storage.packet(slot).is_unverified),
        entry: slot.map(|slot| ListedEntry::of(engine, hash, slot, kernel::now()).report()),
        reasons,
        charged_to,
        quota: engine.cache.quotas.find(exact).map(|id| quota_report(&engine.cache, id)),
        chain: chain_of(engine, hash, slot, mismatch).map(|chain| chain.report()).unwrap_or_default(),
        name,
        under,
    }
}

fn chain_of(engine: &Engine, name: NameHash, slot: Option<SlotId>, mismatch: Option<Arc<Link>>) -> Option<Arc<Link>> {
    let verification = &engine.fill.verification;
    match slot {
        Some(slot) => {
            let data = Data::parse(engine.cache.store.storage.packet(slot).wire).ok()?;
            verification.chain_of(&data, SystemTime::now())
        }
        None => mismatch.or_else(|| Some(verification.failures.chains.get(&name)?.1.clone())),
    }
}

/// The chain of a packet that the rules do not fit: of this name, or else of one under it or in its folder.
fn mismatch_of(engine: &Engine, name: NameHash, components: &[u8]) -> Option<Arc<Link>> {
    let verification = &engine.fill.verification;
    if let Some((diagnosis, chain)) = verification.failures.chains.get(&name) {
        return (*diagnosis == Diagnosis::TrustMismatch).then(|| chain.clone());
    }
    let own_folder = verification.folder_of(components)?;
    let mut mismatches = verification.current_mismatches(kernel::now());
    let found =
        mismatches.find(|(folder, it)| **folder == own_folder || it.last.2.name.as_bytes().starts_with(components));
    found.map(|(_, mismatch)| mismatch.last.2.clone())
}

fn describe_sponsor(engine: &Engine, share: Share) -> Sponsor {
    let face = engine.tables.faces().find(|face| Some(FaceId::of(face.key, &engine.cache.secret)) == share.face);
    Sponsor {
        interface: engine.interfaces.name_of(share.interface),
        remote: face.map(|face| name::face_uri(&face.peer, Transport(face.key.transport.into()))),
        share: share.into(),
    }
}

fn why_stored(engine: &Engine, name: NameHash, slot: SlotId) -> Vec<Cause> {
    let packet = engine.cache.store.storage.packet(slot);
    let is_pinned = engine.cache.pins.contains(&name);
    let is_kept = engine.cache.store.is_kept(name);
    let policy = &engine.cache.policy;
    let reasons = [
        reason(!engine.steering.serve, "not_serving", "serving is switched off; see `ndn-xdp cs config`"),
        reason(packet.is_unverified, "unchecked", "it is not served until its signature has been checked"),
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

fn why_not_stored(
    engine: &Engine,
    name: NameHash,
    components: &[u8],
    sponsor: Option<&Sponsor>,
    has_mismatch: bool,
) -> Vec<Cause> {
    let cache = &engine.cache;
    let store = &engine.cache.store;
    let policy = &engine.cache.policy;
    let is_kept = store.is_kept(name);
    let gate = cache.gate();
    let alias = store.storage.alias(name).map(|slot| Name::from_components(store.storage.name(slot)));
    let is_elsewhere = cache.orders().is_some_and(|orders| orders.elsewhere.contains(&name));
    let is_suspect = cache.suspects().iter().any(|suspect| suspect.0 == name);
    let must_beat_a_victim = policy.admission.policy == AdmissionKind::Auto
        && !policy.observe_only
        && store.len() >= store.expected_capacity();
    let mode = policy.verification.mode;
    let is_ruled = engine.fill.verification.has_rule_for(components);
    let obstacles = [
        alias.and_then(|alias| reason(true, "alias", format!("with CanBePrefix it is answered by {alias}"))),
        reason(store.slot(name).is_some(), "other_digest", "a packet of that name is stored, but with another digest"),
        reason(
            !is_shareable(components),
            "not_cacheable",
            "local names, and those with a digest in them, are never stored",
        ),
        reason(!engine.steering.admit, "not_admitting", "admitting is switched off; see `ndn-xdp cs config`"),
        reason(policy.is_never(components), "never", "it is under a prefix that the policy lists as `never`"),
        reason(cache.is_black_listed(name, components), "black_listed", "a defence has black-listed its prefix"),
        reason(is_elsewhere, "held_elsewhere", "a monitor holds it, and Interests for it are sent there"),
        reason(
            engine.fill.verification.verifier.is_poisoned(name, kernel::now()),
            "poisoned",
            "Data of that name has lately failed its check",
        ),
        reason(
            has_mismatch,
            "trust_mismatch",
            "the trust rules do not fit the Data there, so it is left to the forwarder",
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
            must_beat_a_victim && !is_kept,
            "contest",
            "the store is full, and it gets in only if it is asked for more than some entry",
        ),
        reason(
            must_beat_a_victim && !is_kept && sponsor.is_some_and(|sponsor| sponsor.share.discounted),
            "discounted",
            "the face that asks for it is discounted, so its requests count for less",
        ),
        reason(
            !policy.observe_only && !is_kept && cache.quotas.would_exceed_cap(cache.quotas.find(components), 1.0),
            "capped",
            "its prefix is at its cap, so it gets in only in place of another entry of that prefix",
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
    obstacles.into_iter().flatten().collect()
}
