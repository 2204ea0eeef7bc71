//! The rules of the data path, over a real veth, in every mode and by both reply paths.

use std::time::{Duration, Instant};

use crate::support::{cases::*, *};

/// Checks that each frame gets exactly one answer, from us or from the forwarder.
pub fn check(testbed: &Testbed, cases: Vec<Case>) {
    for Case { what, frame, expected } in cases {
        println!("{what}");
        match expected {
            Ok(reply) => {
                testbed.consumer.send(&frame).unwrap();
                assert_eq!(testbed.next(&testbed.consumer), Received { frame: reply, tag: None });
                testbed.assert_silence();
            }
            Err(_) => assert!(testbed.try_frame(&frame).is_none()),
        }
    }
}

#[test]
fn each_interest_gets_one_answer() {
    needs_root!();
    for setup in Setup::all() {
        let testbed = Testbed::with(setup, "");
        testbed.introduce_on(|packet| ethernet(CONSUMER, GROUP, packet), |packet| ethernet(ROUTER, GROUP, packet));
        stored().iter().chain(&unstored()).for_each(|packet| testbed.forward(packet));
        assert_eq!(testbed.stored().len(), stored().len());
        check(&testbed, cases());
        let hits = cases().iter().filter(|case| case.expected.is_ok()).count();
        assert_eq!(testbed.status()["hits"], hits);
        assert_eq!(testbed.count("served/xdp") > 0, setup.xdp_tx);
        // Only a real driver's buffers have room for every one of these replies.
        let has_room = Wire::current() == Wire::Virtio && setup.mode == "native";
        assert_eq!(testbed.count("served/tc") == 0, has_room);
        assert_eq!(testbed.count("fills/renewed"), 0, "our own replies were learned");
    }
}

#[test]
fn xdp_tx_stops_when_the_peer_stops_polling() {
    needs_root!();
    let testbed = Testbed::with(Setup::NATIVE, "");
    testbed.fetch("/a");
    testbed.outside.run("ethtool -K eth0 gro off").unwrap();
    wait_for("the change", || Ok((testbed.status()["interfaces"][0]["xdp_tx"] == false).then_some(()))).unwrap();
    assert!(testbed.try_frame(&[from_consumer(&interest(&name("/a"))), vec![0; 500]].concat()).is_some());
}

#[test]
fn freshness_runs_from_arrival() {
    needs_root!();
    const FRESH_MS: u64 = 2500;
    for setup in Setup::both_modes() {
        let testbed = Testbed::with(setup, "[store]\ntrust_fresh = ['/local']");
        let is_fresh = |uri| testbed.ask(&selective(uri, &[MUST_BE_FRESH])).is_some();
        let packet = |uri| vec![data(&name(uri), FRESH_MS, b"content")];

        testbed.solicit(&packet("/a")[0]);
        testbed.arrive(&from_consumer(&packet("/a")[0]));
        let arrived = Instant::now();
        sleep_ms(700);
        testbed.leave(&[packet("/a"), packet("/unseen"), packet("/local/a")].concat());
        testbed.status();
        assert!(is_fresh("/a") && is_fresh("/local/a"));
        assert!(!is_fresh("/unseen") && testbed.hits("/unseen"));
        std::thread::sleep(Duration::from_millis(FRESH_MS).saturating_sub(arrived.elapsed()));
        assert!(!is_fresh("/a") && testbed.hits("/a"));

        // A copy from the forwarder's own store renews nothing, even after a namesake has arrived.
        testbed.solicit(&packet("/a")[0]);
        testbed.arrive(&from_consumer(&data(&name("/a"), FRESH_MS, b"another")));
        testbed.leave(&packet("/a"));
        testbed.status();
        assert!(!is_fresh("/a"));
        testbed.forward(&packet("/a")[0]);
        assert!(is_fresh("/a"));
    }
}

#[test]
fn no_cache_is_remembered_from_ingress() {
    needs_root!();
    for setup in Setup::both_modes() {
        let testbed = Testbed::with(setup, "");
        let packet = data(&name("/a"), HOUR, b"content");
        testbed.arrive(&from_consumer(&lp_packet(&[NO_CACHE], &packet)));
        testbed.leave(&[packet]);
        assert_eq!(testbed.count("egress/no_cache"), 1);
        assert!(!testbed.hits("/a"));
    }
}

#[test]
fn a_lookalike_neither_lends_freshness_nor_lifts_no_cache() {
    needs_root!();
    let testbed = Testbed::new("");
    let version = |uri, last| data(&name(uri), HOUR, &[vec![0; 99], vec![last]].concat());
    for packet in [version("/a", 2), lp_packet(&[NO_CACHE], &version("/b", 1)), version("/b", 2)] {
        testbed.solicit(&packet);
        testbed.arrive(&from_consumer(&packet));
    }
    testbed.leave(&[version("/a", 1), version("/b", 1)]);
    assert_eq!(testbed.stored(), ["/a"]);
    assert_eq!(testbed.ask(&selective("/a", &[MUST_BE_FRESH])), None);
    testbed.forward(&version("/b", 1));
    assert!(testbed.hits("/b"));
}

#[test]
fn new_content_replaces_old_and_no_token_is_stored() {
    needs_root!();
    let testbed = Testbed::new("");
    testbed.fetch("/a");
    let new = data(&name("/a"), HOUR, &[7; 900]);
    testbed.forward(&with_token(b"theirs", &new));
    let reply = testbed.try_frame(&from_consumer(&interest(&name("/a")))).unwrap();
    assert_eq!((reply.data, reply.parts[0].get(lp::PIT_TOKEN)), (new, None));
}

#[test]
fn a_face_that_only_hits_is_shown_to_the_forwarder() {
    needs_root!();
    for setup in Setup::all() {
        let testbed = Testbed::with(setup, "[faces]\nkeep_alive = '1s'");
        testbed.fetch("/a");
        // `keep_alive` runs from here, however long the agent took to store.
        testbed.introduce();
        assert!(testbed.hits("/a"));
        sleep_ms(1000);
        assert_eq!([testbed.hits("/a"), testbed.hits("/a"), testbed.hits("/a")], [false, true, true]);
        assert_eq!(testbed.count("missed/keep_alive"), 1);
    }
}

#[test]
fn one_store_serves_every_interface() {
    needs_root!();
    let (outside, router) = (Netns::new().unwrap(), Netns::new().unwrap());
    outside.connect(("eth0", CONSUMER), &router, ("lan", ROUTER)).unwrap();
    outside.connect(("eth1", mac(3)), &router, ("wan", mac(4))).unwrap();
    let agent = Agent::start(binary(), &router, "--iface lan --iface wan --iface lan", "").unwrap();
    let packet = data(&name("/a"), HOUR, b"content");
    Port::tap(&router, "lan").unwrap().send(&from_router(&packet)).unwrap();
    assert_eq!(agent.json("status").unwrap()["interfaces"].as_array().unwrap().len(), 2);
    let other = Port::tap(&outside, "eth1").unwrap();
    let forwarder = Port::tap(&router, "wan").unwrap();
    other.send(&ethernet(mac(3), mac(4), &interest(&name("/b")))).unwrap();
    forwarder.receive(testbed::PATIENCE).unwrap().unwrap();
    forwarder.send(&ethernet(mac(4), mac(3), &data(&name("/b"), HOUR, b""))).unwrap();
    other.receive(testbed::PATIENCE).unwrap().unwrap();
    other.send(&ethernet(mac(3), mac(4), &interest(&name("/a")))).unwrap();
    assert_eq!(other.receive(testbed::PATIENCE).unwrap().unwrap().frame, ethernet(mac(4), mac(3), &packet));
}
