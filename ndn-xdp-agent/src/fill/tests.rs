//! The pipeline on plain memory, at times that the tests choose.

use std::time::Duration;

use bytemuck::Zeroable;
use ndn_xdp_common::{
    events::Event,
    hash::{NameHash, Secret},
    time::Time,
    wire::{envelope::ETHERTYPE_NDN, tlv},
};
use ndn_xdp_core::{
    cache::Cache,
    defence::poisoning::{rule::Rule, sha256, trust::Trust},
    name::{Name, element, integer},
    policy::Policy,
};

use super::*;
use crate::{
    decision::Decision,
    kernel::{KernelCache, KernelStorage, StoredPacket},
    verification::Verification,
};

struct Router {
    fill: FillPipeline,
    cache: KernelCache,
}

fn at(seconds: u64) -> Time {
    Time(0).after(Duration::from_secs(seconds))
}

fn components(uri: &str) -> Vec<u8> {
    uri.parse::<Name>().unwrap().as_bytes().to_vec()
}

/// Signed with a digest, and fresh for ten seconds.
fn data(uri: &str, content: &[u8]) -> Vec<u8> {
    let meta_info = element(tlv::META_INFO, &element(tlv::FRESHNESS_PERIOD, &integer(10_000)));
    let info = element(tlv::SIGNATURE_INFO, &element(tlv::SIGNATURE_TYPE, &[0]));
    let signed = [element(tlv::NAME, &components(uri)), meta_info, element(tlv::CONTENT, content), info].concat();
    element(tlv::DATA, &[&signed[..], &element(tlv::SIGNATURE_VALUE, &sha256(&signed))].concat())
}

fn frame(packet: &[u8]) -> Vec<u8> {
    [&[2; 12][..], &ETHERTYPE_NDN.to_be_bytes(), packet].concat()
}

impl Router {
    fn new(policy: &str, trust: Trust) -> Self {
        let (policy, secret): (Policy, _) = (policy.parse().unwrap(), Secret([1, 2]));
        let cache =
            Cache::new(KernelStorage::in_memory(policy.limits(), secret), policy.limits(), policy, secret, at(0));
        let mut verification = Verification::new(secret);
        if let Some(change) = verification.prepare(&cache.policy, trust).unwrap() {
            _ = verification.apply(change, &cache.policy);
        }
        verification.decisions.clear();
        Self { fill: FillPipeline::new(verification), cache }
    }

    fn arrive(&mut self, packet: &[u8], now: Time) {
        self.fill.on_arriving_frame(&mut self.cache, Event { at: now, ..Event::zeroed() }, &frame(packet), now);
    }

    fn leave(&mut self, packet: &[u8], now: Time) {
        self.fill.on_leaving_frame(
            &mut self.cache,
            Event { flags: Event::ADMITTED, ..Event::zeroed() },
            &frame(packet),
            now,
        );
    }

    fn hash(&self, uri: &str) -> NameHash {
        name::hash(&self.cache.secret, &components(uri))
    }

    fn miss(&mut self, uri: &str, flags: u32, now: Time) {
        let event = Event { flags, at: now, ..Event::zeroed() };
        self.fill.on_request(&mut self.cache, event, &components(uri));
    }

    fn stored(&self, uri: &str) -> Option<StoredPacket<'_>> {
        self.cache.store.slot(self.hash(uri)).map(|slot| self.cache.store.storage.packet(slot))
    }
}

#[test]
fn freshness_runs_from_the_arrival_of_the_very_same_bytes() {
    let mut router = Router::new("", Trust::default());
    router.arrive(&data("/a", b"new"), at(100));
    router.leave(&data("/a", b"old"), at(101));
    assert_eq!(router.stored("/a").unwrap().fresh_until, Time(0));
    router.leave(&data("/a", b"new"), at(102));
    router.leave(&data("/a", b"new"), at(109));
    assert_eq!(router.stored("/a").unwrap().fresh_until, at(110));
    assert_eq!((router.fill.counts().stored, router.fill.counts().renewed), (2, 1));
}

#[test]
fn a_prefix_gets_an_alias_unless_its_interest_is_long_gone() {
    let mut router = Router::new("", Trust::default());
    router.miss("/late", Event::CAN_BE_PREFIX, at(1));
    router.miss("/film", Event::CAN_BE_PREFIX, at(20));
    router.fill.expire(at(40));
    router.leave(&data("/late/v=1", b""), at(40));
    router.leave(&data("/film/v=1", b""), at(40));
    assert_eq!(
        ["/late", "/film"].map(|uri| router.cache.store.storage.alias(router.hash(uri)).is_some()),
        [false, true]
    );
}

#[test]
fn a_bad_digest_is_kept_out_tagged_and_then_erased_from_the_forwarder() {
    let mut router = Router::new("", Trust::default());
    let mut forged = data("/a", b"");
    *forged.last_mut().unwrap() ^= 1;
    router.leave(&forged, at(5));
    let key = router.hash("/a").0;
    let full_name = name::with_digest(&components("/a"), &sha256(&forged));
    let decisions: Vec<Decision> = router.fill.take_decisions().collect();
    assert_eq!(decisions, [Decision::ListPoison { key, until: at(65) }, Decision::EraseFromForwarder(full_name)]);
    assert!(router.stored("/a").is_none());
}

#[tokio::test]
async fn data_under_a_rule_is_checked_at_its_first_hit_and_its_state_goes_with_it() {
    let rule =
        Rule { prefix: "/keyed".parse().unwrap(), hmac_key: Some(vec![7; 32]), is_strict: true, ..Rule::default() };
    let policy = "[store]\ncapacity = 1\n[admission]\npolicy = 'all'";
    let mut router = Router::new(policy, Trust::new(Vec::new(), Vec::new(), vec![rule], 4));
    router.leave(&data("/keyed/evicted", b""), at(1));
    router.leave(&data("/open", b""), at(2));
    assert!(!router.stored("/open").unwrap().is_unverified);
    router.fill.verification.start_idle_checks(&mut router.cache.store);
    assert_eq!(router.fill.verification.checker.as_ref().unwrap().queued(), 0);

    router.leave(&data("/keyed/a", b""), at(3));
    assert!(router.stored("/keyed/a").unwrap().is_unverified);
    router.miss("/keyed/a", 0, at(4));
    router.fill.verification.finished.notified().await;
    router.fill.on_checks_done(&mut router.cache, at(5));
    // A digest is no signature under that rule.
    assert!(router.stored("/keyed/a").is_none() && router.fill.take_decisions().count() == 2);
}
