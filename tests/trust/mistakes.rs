//! Rules that do not fit the Data must cost the forwarder nothing. The test plays the forwarder.

use std::time::Duration;

use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::{Value, json};

use crate::{
    poisoning::{report, served},
    support::{keys::*, offline::Desk, *},
};

fn alarm_kinds(testbed: &Testbed) -> Vec<String> {
    testbed.status()["alarms"].as_array().unwrap().iter().map(|alarm| alarm["kind"].as_str().unwrap().into()).collect()
}

pub fn is_tagged(testbed: &Testbed, packet: &[u8]) -> bool {
    testbed.arrive(&from_consumer(packet)) != from_consumer(packet)
}

fn await_failures(testbed: &Testbed, count: u64) -> Value {
    wait_for("the failures", || Ok(Some(report(testbed)).filter(|report| report["failed"] == count))).unwrap()
}

/// There is no forwarder's socket here, so each attempt to erase fails.
fn assert_nothing_was_done(testbed: &Testbed, packets: &[Vec<u8>]) {
    for packet in packets {
        assert!(!is_tagged(testbed, packet) && testbed.ask(&interest_for(packet).unwrap()).is_none());
    }
    let report = report(testbed);
    assert_eq!((&report["faces"], &report["forwarder"]["failed"]), (&json!([]), &json!(0)));
    assert_eq!(alarm_kinds(testbed), ["trust_mismatch"]);
}

#[test]
fn a_failure_is_a_mistake_of_ours_until_data_verifies_in_its_folder() {
    needs_root!();
    let authority = Authority::new();
    let desk = Desk::with("wrong.key", BASE64_STANDARD.encode(b"mistyped"));
    let rule = format!("rules = [{{ prefix = '/shared', hmac_key_file = {:?} }}]", desk.0.path().join("wrong.key"));
    let testbed = Testbed::new(&authority.policy(&format!("forged = 'drop'\n{rule}")));
    let [operator, router, stranger] =
        ["operator", "router", "stranger"].map(|key| Key::new(&format!("/example/{key}/KEY/1")));
    let ping = data(&name("/example/ping/1"), HOUR, b"");
    let by_router = router.sign(&name("/example/router/f/v=1/seg=0"), b"");
    let packets = [
        ping.clone(),
        by_router,
        operator.certify(&router, DAY),
        operator.sign(&name("/example/news/1"), b""),
        stranger.sign(&name("/example/stranger/1"), b""),
        signed_with_hmac(&name("/shared/a"), b"the real key"),
    ];
    // These verify, but in other folders.
    testbed.forward(&authority.genuine("/example/a"));
    testbed.forward(&authority.root.certify(&operator, DAY));
    packets.iter().for_each(|packet| testbed.forward(packet));
    assert_eq!(await_failures(&testbed, 6)["mismatches"].as_array().unwrap().len(), 6);
    packets.iter().for_each(|packet| testbed.forward(packet));
    assert_nothing_was_done(&testbed, &packets);

    let explained = testbed.agent.json("explain /example/router/f").unwrap();
    let chain = &explained["chain"];
    let reason = &explained["reasons"][0]["reason"];
    assert_eq!([reason, &chain[0]["result"], &chain[1]["result"]], ["trust_mismatch", "unproven", "wrong_signer"]);
    assert_eq!(
        [&chain[1]["signer"], &chain[1]["rule"]],
        ["/example/operator/KEY/1", "the hierarchical rule for /example"]
    );
    assert_eq!(testbed.agent.json("explain /example/a").unwrap()["chain"][1]["result"], "anchor");

    testbed.forward(&authority.genuine("/example/ping/2"));
    testbed.await_checks();
    testbed.forward(&ping);
    assert_eq!(report(&testbed)["faces"][0]["last_failure"], "downgraded");
    assert_eq!(alarm_kinds(&testbed), ["content_poisoning", "trust_mismatch"]);
    assert!(is_tagged(&testbed, &authority.genuine("/example/ping/1")));
}

#[test]
fn a_users_data_is_no_precedent_for_its_site_nor_a_certificate_for_its_keys_others() {
    needs_root!();
    let authority = Authority::new();
    let alice = Key::new("/example/site/alice/KEY/1");
    let testbed = Testbed::new(&authority.policy(""));
    testbed.forward(&authority.root.certify(&alice, DAY));
    testbed.forward(&alice.sign(&name("/example/site/alice/file/v=1/seg=0"), b""));
    assert_eq!(report(&testbed)["verified"], 2);
    let mut other_issuer = Key::new("/elsewhere/KEY/1");
    other_issuer.issuer_id = "other";
    let packets = [data(&name("/example/site/readme/v=1/seg=0"), HOUR, b""), other_issuer.certify(&alice, DAY)];
    packets.iter().for_each(|packet| testbed.forward(packet));
    await_failures(&testbed, 2);
    assert_nothing_was_done(&testbed, &packets);
}

#[test]
fn a_key_that_is_made_anew_under_its_old_name_is_no_forgery() {
    needs_root!();
    let mut authority = Authority::new();
    let testbed = Testbed::new(&authority.policy(""));
    let old = Key::new("/example/bob/KEY/1");
    testbed.forward(&authority.root.certify(&old, DAY));
    testbed.forward(&old.sign(&name("/example/bob/a"), b""));
    let mut new = Key::new(&old.name);
    new.locator = format!("{}/again/v=1", new.name);
    testbed.forward(&new.sign(&name("/example/bob/b"), b""));
    assert_eq!(report(&testbed)["awaiting_certificates"], 1);
    authority.root.issuer_id = "again";
    testbed.forward(&authority.root.certify(&new, DAY));
    assert!(report(&testbed)["failed"] == 0 && served(&testbed, "/example/bob/b").is_some());
}

#[test]
fn a_strict_rule_needs_no_precedent() {
    needs_root!();
    let authority = Authority::new();
    let testbed = Testbed::new(&authority.policy("rules = [{ prefix = '/example', strict = true }]"));
    let forged = data(&name("/example/new/a"), HOUR, b"forged");
    testbed.forward(&forged);
    await_failures(&testbed, 1);
    assert!(is_tagged(&testbed, &forged) && alarm_kinds(&testbed) == ["content_poisoning"]);
}

#[test]
fn an_anchor_that_expires_is_warned_of_and_makes_nobody_a_forger() {
    needs_root!();
    let root = Key::new("/example/KEY/root");
    let desk = Desk::new();
    let testbed = Testbed::new("");
    desk.write("root.cert", root.certify(&root, Duration::from_secs(6)));
    testbed.agent.load(&format!("[verification]\nanchors = [{:?}]", desk.0.path().join("root.cert"))).unwrap();
    let packet = root.sign(&name("/example/a"), b"genuine");
    testbed.forward(&packet);
    let before = report(&testbed);
    assert!(before["verified"] == 1 && before["warnings"][0].as_str().unwrap().contains("expires at"), "{before}");

    let after = await_failures(&testbed, 1);
    assert_eq!(after["mismatches"][0]["chain"][1]["result"], "expired_certificate");
    assert_eq!(served(&testbed, "/example/a"), None);
    assert_nothing_was_done(&testbed, &[packet]);
}
