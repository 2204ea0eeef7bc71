//! Forged Data on the live path. The test plays the forwarder.

use std::time::Duration;

use serde_json::{Value, json};

use crate::support::{
    decode::{Fields, packet_in},
    keys::*,
    testbed::*,
    *,
};

const A: &str = "/example/a";

pub fn report(testbed: &Testbed) -> Value {
    testbed.await_checks();
    testbed.status()["verification"].take()
}

pub fn served(testbed: &Testbed, uri: &str) -> Option<Vec<u8>> {
    testbed.ask(&interest(&name(uri)))
}

/// A request, which on a miss the producer answers with `data`. Gives what we served.
fn request(testbed: &Testbed, uri: &str, data: &[u8]) -> Option<Vec<u8>> {
    let ours = served(testbed, uri);
    if ours.is_none() {
        testbed.forward(data);
    }
    testbed.await_checks();
    ours
}

#[test]
fn data_under_a_rule_is_served_only_after_its_first_hit_has_had_it_checked() {
    needs_root!();
    let authority = Authority::new();
    for setup in Setup::both_modes() {
        let testbed = Testbed::with(setup, &authority.policy("idle = false\n[admission]\npolicy = 'all'"));
        let genuine = authority.genuine(A);
        let versioned = authority.genuine("/example/b/v=1");
        testbed.forward(&genuine);
        assert_eq!(testbed.agent.json("cs list").unwrap()["entries"][0]["verification"], "unchecked");
        assert_eq!((served(&testbed, A), report(&testbed)["checks"]["on_hit"].take()), (None, json!(1)));
        assert_eq!((served(&testbed, A), testbed.count("missed/unverified")), (Some(genuine), 1));

        let by_prefix = || testbed.ask(&selective("/example/b", &[CAN_BE_PREFIX]));
        assert_eq!(by_prefix(), None);
        testbed.forward(&versioned);
        assert_eq!((by_prefix(), report(&testbed)["verified"].take()), (None, json!(2)));
        assert_eq!(by_prefix(), Some(versioned));
    }
}

#[test]
fn a_forgery_is_never_served_and_the_genuine_data_is_cached_within_three_requests() {
    needs_root!();
    let authority = Authority::new();
    let testbed = Testbed::new("");
    for (round, settings) in
        ["", "idle = false", "mode = 'all'", "mode = 'lossy'\nlossy_probability = 1"].iter().enumerate()
    {
        testbed.agent.load(&authority.policy(settings)).unwrap();
        let uri = format!("/example/{round}");
        let genuine = authority.genuine(&uri);
        let impostor = Key::new("/example/KEY/root");
        for forged in [tampered(&genuine), impostor.sign(&name(&uri), b"forged"), data(&name(&uri), HOUR, b"forged")] {
            assert!((0..3).all(|_| request(&testbed, &uri, &forged).is_none()), "{settings}");
            assert!(!testbed.stored().contains(&uri));
        }
        assert_eq!((request(&testbed, &uri, &genuine), served(&testbed, &uri)), (None, Some(genuine.clone())));

        let rival = authority.root.sign(&name(&uri), b"a later one");
        for (arriving, expected) in [(tampered(&rival), &genuine), (rival.clone(), &rival)] {
            testbed.forward(&arriving);
            testbed.await_checks();
            assert_eq!(served(&testbed, &uri).as_ref(), Some(expected));
        }
    }
    let status = testbed.status();
    let forger = format!("ether://[{CONSUMER}]");
    assert_eq!(status["verification"]["failures"], json!({ "bad_signature": 12, "downgraded": 4 }));
    assert_eq!(status["verification"]["faces"][0]["remote"], forger);
    assert_eq!(
        (&status["alarms"][0]["kind"], &status["alarms"][0]["faces"]),
        (&json!("content_poisoning"), &json!([forger]))
    );
}

#[test]
fn bytes_after_the_signature_and_a_packet_that_we_cannot_read_are_failures() {
    needs_root!();
    let authority = Authority::new();
    let testbed = Testbed::new(&authority.policy(""));
    let genuine = authority.genuine(A);
    let padded = element(tlv::DATA, &[&genuine[2..], &element(200, b"unsigned")].concat());
    let overlong = element(
        tlv::DATA,
        &[&element(tlv::NAME, &name(A))[..], &[21, 0xfd, 0, 1, 7], &[22, 3, 27, 1, 3, 23, 0]].concat(),
    );
    for packet in [&genuine, &padded, &overlong] {
        testbed.forward(packet);
        testbed.await_checks();
    }
    assert_eq!(
        (served(&testbed, A), report(&testbed)["failures"].take()),
        (Some(genuine), json!({ "unsigned_bytes": 1, "malformed": 1 }))
    );
}

#[test]
fn a_forged_name_is_tagged_for_a_time_and_need_not_earn_its_place_again() {
    needs_root!();
    let authority = Authority::new();
    let testbed = Testbed::new(&authority.policy("suspect_for = '4s'\n[admission]\npolicy = 'cacheshield'"));
    let genuine = authority.genuine(A);
    let is_tagged = || testbed.arrive(&from_consumer(&genuine)) != from_consumer(&genuine);
    assert!(!is_tagged());
    assert!((0..40).any(|_| request(&testbed, A, &tampered(&genuine)).is_none() && report(&testbed)["failed"] == 1));
    assert_eq!(testbed.arrive(&from_consumer(&genuine)), from_consumer(&lp_packet(&[NO_CACHE], &genuine)));
    assert_eq!((request(&testbed, A, &genuine), served(&testbed, A)), (None, Some(genuine.clone())));
    wait_for("the tagging to end", || Ok((!is_tagged()).then_some(()))).unwrap();
    assert_eq!(testbed.status()["alarms"], json!([]));
}

#[test]
fn the_policy_can_drop_a_known_forgery_from_the_face_that_sent_it() {
    needs_root!();
    let authority = Authority::new();
    for setup in Setup::both_modes() {
        let testbed = Testbed::with(setup, &authority.policy("forged = 'drop'"));
        let genuine = authority.root.sign(&name(A), &[7; 1200]);
        let forged = tampered(&genuine);
        let passes = |frame: &[u8]| !testbed.arrive(frame).is_empty();
        request(&testbed, A, &forged);
        testbed.consumer.send(&from_consumer(&with_token(b"any", &forged))).unwrap();
        assert!(passes(&from_consumer(&genuine)) && passes(&ethernet(mac(9), ROUTER, &forged)));
        testbed.assert_silence();

        let fields = [number_field(lp::SEQUENCE, 1), number_field(lp::ACK, 5), number_field(lp::TX_SEQUENCE, 6)];
        let passed_up = testbed.arrive(&from_consumer(&lp_packet(&[&fields.concat()], &forged)));
        assert_eq!(packet_in(&passed_up), lp_packet(&[&fields[1]], &[]));
        assert_eq!(Fields::of(packet_in(&testbed.next(&testbed.consumer).frame)).numbers(lp::ACK), [6]);

        testbed.add_addresses();
        let face = UdpFace::open(&testbed, UDP_ENDS[1]);
        let forged = tampered(&authority.genuine("/example/b"));
        face.leave(&interest_for(&forged).unwrap());
        face.consumer.send(&forged);
        face.leave(&face.forwarder.next());
        testbed.await_checks();
        face.consumer.send(&forged);
        assert_eq!((face.forwarder.within(Duration::from_millis(50)), testbed.count("dropped/forged")), (None, 3));

        testbed.agent.load(&authority.policy("")).unwrap();
        face.consumer.send(&forged);
        assert_eq!(face.forwarder.next(), lp_packet(&[NO_CACHE], &forged));
    }
}

#[test]
fn data_under_no_rule_is_judged_when_it_is_stored() {
    needs_root!();
    let testbed = Testbed::new("");
    let signed = |uri| Key::new("/other/KEY/1").sign(&name(uri), b"x");
    let digested = |uri| data(&name(uri), HOUR, b"x");
    let packets = [("/a", digested("/a")), ("/b", tampered(&digested("/b"))), ("/c", signed("/c"))];
    for (settings, expected) in [
        ("mode = 'off'", [true, true, true]),
        ("", [true, false, true]),
        ("unverifiable = 'refuse'", [true, false, false]),
    ] {
        testbed.agent.load(&format!("[verification]\n{settings}")).unwrap();
        for _ in ["what was stored under the last policy", "what arrives now"] {
            if settings != "mode = 'off'" {
                assert_eq!(packets.each_ref().map(|packet| testbed.hits(packet.0)), expected, "{settings}");
            }
            packets.iter().for_each(|packet| testbed.forward(&packet.1));
        }
        assert_eq!(packets.each_ref().map(|packet| testbed.hits(packet.0)), expected, "{settings}");
    }
    assert_eq!(report(&testbed)["failures"], json!({ "bad_digest": 1 }));
}

#[test]
fn new_rules_apply_to_what_is_stored_even_as_the_store_grows() {
    needs_root!();
    let authority = Authority::new();
    let testbed = Testbed::new("[store]\ncapacity = 100");
    testbed.forward(&authority.genuine(A));
    testbed.forward(&tampered(&authority.genuine("/example/b")));
    assert!(testbed.hits("/example/b"));
    for capacity in [100, 1000] {
        testbed.agent.load(&authority.policy(&format!("idle = false\n[store]\ncapacity = {capacity}"))).unwrap();
        assert_eq!(report(&testbed)["unchecked"], 2);
    }
    assert!(!testbed.hits(A) && !testbed.hits("/example/b"));
    testbed.await_checks();
    assert_eq!((testbed.hits(A), testbed.stored()), (true, vec![A.to_owned()]));
}

#[test]
fn certificates_in_traffic_complete_a_chain_until_they_expire() {
    needs_root!();
    let authority = Authority::new();
    let testbed = Testbed::new(&authority.policy("forged = 'drop'"));
    let (site, alice) = (Key::new("/example/site/KEY/1"), Key::new("/example/site/alice/KEY/1"));
    let uri = "/example/site/alice/a";
    let impostor = Key::new(&alice.name);
    let packet = alice.sign(&name(uri), b"genuine");
    for arriving in [&packet, &Key::new(&site.name).certify(&impostor, DAY), &site.certify(&alice, DAY)] {
        testbed.forward(arriving);
        testbed.await_checks();
        assert_eq!(served(&testbed, uri), None);
    }
    testbed.forward(&authority.root.certify(&site, Duration::from_secs(4)));
    wait_for("the chain", || Ok(served(&testbed, uri))).unwrap();
    wait_for("its expiry", || Ok(served(&testbed, uri).is_none().then_some(()))).unwrap();
    wait_for("the erasure", || Ok((!testbed.stored().contains(&uri.into())).then_some(()))).unwrap();

    // It may be genuine, so it is not dropped, and a new certificate gives it another chance.
    testbed.forward(&packet);
    testbed.forward(&authority.root.certify(&site, DAY));
    assert_eq!(wait_for("the new chain", || Ok(served(&testbed, uri))).unwrap(), packet);
}

#[test]
fn verified_data_is_protected_under_slru() {
    needs_root!();
    let authority = Authority::new();
    let testbed = Testbed::new(
        &authority.policy("idle = false\n[store]\ncapacity = 10\nreplacement = 'slru'\n[admission]\npolicy = 'all'"),
    );
    testbed.forward(&authority.genuine(A));
    assert!(!testbed.hits(A));
    testbed.await_checks();
    (0..30).for_each(|number| testbed.forward(&authority.genuine(&format!("/example/scan/{number}"))));
    assert!(testbed.hits(A));
}

#[test]
fn lossy_caching_checks_and_stores_only_its_share() {
    needs_root!();
    let authority = Authority::new();
    let testbed = Testbed::new(&authority.policy("mode = 'lossy'"));
    (0..1000).for_each(|number| testbed.leave(&[authority.genuine(&format!("/example/{number}"))]));
    let report = report(&testbed);
    assert!(
        (55..150).contains(&testbed.stored().len())
            && figure(&report["checks"]["before_store"]) == figure(&report["verified"]),
        "{report}"
    );
}

#[test]
fn a_verification_attack_is_found_and_limited_and_no_interest_is_lost() {
    needs_root!(Alone);
    const ATTACKER: Mac = mac(66);
    let authority = Authority::new();
    let testbed = Testbed::new(
        &authority.policy("idle = false\ncpu_percent = 0.2\n[admission]\npolicy = 'all'\nperiod = '300ms'"),
    );
    testbed.introduce_on(|packet| ethernet(ATTACKER, ROUTER, packet), |packet| ethernet(ROUTER, ATTACKER, packet));
    let mut next = 0;
    let mut attack = || {
        let uris: Vec<String> = (next..next + 100).map(|number| format!("/example/junk/{number}")).collect();
        next += 100;
        for uri in &uris {
            testbed.forwarder.send(&ethernet(ROUTER, ATTACKER, &authority.genuine(uri))).unwrap();
            testbed.next(&testbed.consumer);
        }
        testbed.status();
        for uri in &uris {
            let frame = ethernet(ATTACKER, ROUTER, &interest(&name(uri)));
            assert_eq!(testbed.arrive(&frame), frame);
        }
        sleep_ms(50);
    };
    let status = wait_for("the limit", || {
        attack();
        let status = testbed.status();
        let has_restrained = status["verification"]["checks"]["restrained"].as_u64() > Some(0);
        Ok((has_restrained && status["alarms"] != json!([])).then_some(status))
    })
    .unwrap();
    let alarm = &status["alarms"][0];
    assert_eq!(
        (&alarm["kind"], &alarm["faces"]),
        (&json!("verification_attack"), &json!([format!("ether://[{ATTACKER}]")]))
    );

    // While the attack goes on, an honest face still gets its checks.
    testbed.forward(&authority.genuine(A));
    wait_for("an honest check", || {
        attack();
        Ok(served(&testbed, A))
    })
    .unwrap();
    assert!(testbed.status()["counters"]["dropped"].as_object().unwrap().values().all(|count| count == 0));
}

#[test]
fn the_policy_can_block_the_attacking_face_for_a_time() {
    needs_root!();
    const ATTACKER: Mac = mac(66);
    let authority = Authority::new();
    let settings = "attacker = 'block'\nsuspect_for = '3s'\nidle = false\n[admission]\npolicy = 'all'\nperiod = '1s'";
    let testbed = Testbed::new(&authority.policy(settings));
    testbed.introduce_on(|packet| ethernet(ATTACKER, ROUTER, packet), |packet| ethernet(ROUTER, ATTACKER, packet));
    let packets: Vec<Vec<u8>> = (0..100).map(|number| authority.genuine(&format!("/example/junk/{number}"))).collect();
    testbed.leave(&packets);
    // A calm period sets the threshold.
    request(&testbed, A, &authority.genuine(A));
    wait_for("a calm period", || {
        (0..20).for_each(|_| _ = served(&testbed, A));
        Ok(report(&testbed)["threshold"].as_f64().filter(|&threshold| threshold < 0.5))
    })
    .unwrap();

    let from_attacker = |interest: &[u8]| testbed.consumer.send(&ethernet(ATTACKER, ROUTER, interest)).unwrap();
    packets.iter().for_each(|packet| from_attacker(&interest_for(packet).unwrap()));
    let passes = || {
        while testbed.forwarder.receive(Duration::ZERO).unwrap().is_some() {}
        let before = testbed.count("dropped/blocked");
        from_attacker(&interest(&name("/example/new")));
        let has_passed = testbed.forwarder.receive(Duration::from_millis(100)).unwrap().is_some();
        (has_passed == (testbed.count("dropped/blocked") == before)).then_some(has_passed)
    };
    // The alarm lasts for one period, and the block for longer.
    let alarm = wait_for("the alarm", || Ok(testbed.status()["alarms"].get(0).cloned())).unwrap();
    assert_eq!(alarm["faces"], json!([format!("ether://[{ATTACKER}]")]));
    wait_for("the block", || Ok(passes().filter(|has_passed| !has_passed))).unwrap();
    assert_eq!(served(&testbed, "/example/new"), None);
    wait_for("its end", || Ok(passes().filter(|&has_passed| has_passed))).unwrap();
}
