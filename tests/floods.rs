//! Floods through a forwarder, and Poseidon's push-back.

use std::time::Duration;

use serde_json::json;

use crate::support::{
    flood::{Flood, Network, WARM_UP},
    *,
};

const fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

#[test]
fn an_established_consumer_outlasts_a_blended_flood_before_a_pit_of_2000() {
    needs_root!(alone);
    for (policy, is_forged) in [("off", false), ("auto", false), ("auto", true)] {
        let network = Network::new().unwrap();
        let _forwarder = network.start_forwarder(2000).unwrap();
        let agent =
            network.start_agent(binary(), &format!("[flooding]\npolicy = '{policy}'\npit_capacity = 2000")).unwrap();
        assert_eq!(network.satisfaction(WARM_UP, seconds(0), None).unwrap(), 1.0);
        let flood = Flood { rate: Some(8000), is_forged, is_blended: true };
        let kept = network.satisfaction(seconds(6), seconds(0), Some(flood)).unwrap();
        say(&format!("{policy}, forged {is_forged}: {kept:.3} answered over the first 6 s of the flood"));
        assert!(if policy == "off" { kept < 0.7 } else { kept >= 0.95 });
        let limited = agent.json("status").unwrap()["flooding"]["limited"].to_string();
        let flooder = if is_forged { "new addresses".into() } else { flood::FLOODER.to_string() };
        assert!(
            policy == "off" || limited.contains(&flooder) && !limited.contains(&flood::CONSUMER.to_string()),
            "{limited}"
        );
    }
}

#[test]
fn an_established_consumer_outlasts_a_forged_flood_before_nfd() {
    needs_root!(alone);
    if !Nfd::is_installed() {
        return announce_skip("nfd is not on PATH");
    }
    let network = Network::new().unwrap();
    let nfd = network.start_nfd().unwrap();
    let _agent = network.start_agent(binary(), "").unwrap();
    network.satisfaction(WARM_UP, seconds(0), None).unwrap();
    let flood = Flood { rate: Some(5000), is_forged: true, is_blended: true };
    let kept = network.satisfaction(seconds(8), seconds(0), Some(flood)).unwrap();
    let faces = nfd.nfdc("face list").unwrap().matches("remote=ether://[06").count();
    say(&format!("{kept:.3} answered over the first 8 s of a forged flood; NFD opened {faces} faces for it"));
    assert!(kept >= 0.95 && faces <= 160);
}

/// One face asks a producer that has gone down, one that it has been using, and one that is new to it.
#[test]
fn a_dead_producer_does_not_cut_its_consumers_off_from_the_others() {
    needs_root!(alone);
    let scene = Scene::new("[flooding]\npit_capacity = 2000");
    let (mut sent, mut passed) = ([0; 3], [0; 3]);
    for round in 0..1200 {
        let kinds = [0, 0, 1].into_iter().chain((round > 800).then_some(2));
        for (kind, number) in kinds.zip(4 * round..) {
            let name = name(&format!("/net/{}/{number}", ["down", "used", "fresh"][kind]));
            scene.consumer.send(&from_consumer(&interest(&name))).unwrap();
            let is_passed = scene.forwarder.receive(Duration::from_millis(2)).unwrap().is_some();
            if is_passed && kind != 0 {
                scene.leave(&[data(&name, HOUR, b"")]);
            }
            sent[kind] += 1;
            passed[kind] += usize::from(is_passed);
        }
        sleep_ms(2);
    }
    // A few are lost between the face reaching its share and the agent's next look.
    assert!(
        passed[0] < sent[0] / 2 && passed[1] * 100 >= sent[1] * 98 && passed[2] == sent[2],
        "{passed:?} of {sent:?}"
    );
    assert_eq!(scene.status()["flooding"]["limited"][0]["prefixes"], json!(["/net/down"]));
}

#[test]
fn poseidon_pushes_back_across_two_routers_and_believes_no_forgery_or_replay() {
    needs_root!(alone);
    let [outside, edge, core] = [(); 3].map(|()| Netns::new().unwrap());
    let (edge_up, core_down) = (mac(3), mac(4));
    outside.connect(("eth0", CONSUMER), &edge, ("lan", ROUTER)).unwrap();
    edge.connect(("wan", edge_up), &core, ("lan", core_down)).unwrap();
    let desk = offline::Desk::with("key", "a key that both routers have\n");
    desk.write("other", "a key that only one of them has");
    let policy = |capacity: usize, key: &str| {
        format!(
            "[flooding]\npolicy = 'poseidon'\npit_capacity = {capacity}\nposeidon.key_file = {:?}",
            desk.0.path().join(key)
        )
    };
    // The edge's PIT is so large that it would never see the flood by itself.
    let at_edge = Agent::start(binary(), &edge, "--iface lan --iface wan", &policy(24_000, "key")).unwrap();
    let at_core = Agent::start(binary(), &core, "--iface lan", &policy(800, "other")).unwrap();
    let taps = (Port::tap(&edge, "lan").unwrap(), Port::tap(&edge, "wan").unwrap());
    let _forwarder = start_forwarder((taps.0, ROUTER), (taps.1, edge_up), core_down, usize::MAX);
    let (consumer, behind_edge) = (Port::tap(&outside, "eth0").unwrap(), Port::tap(&edge, "wan").unwrap());
    let flood = || {
        for _ in 0..1000 {
            consumer.send(&from_consumer(&interest(&name(&format!("/void/{}", rand::random::<u64>()))))).unwrap();
            sleep_ms(2);
        }
        at_edge.json("status").unwrap()["flooding"].take()
    };

    let forged = flood();
    assert!(forged["alerts"]["forged"].as_u64() > Some(0) && forged["alerts"]["accepted"] == 0, "{forged}");
    assert!(forged["limited"] == json!([]) && forged["faces"][0]["drops"] == 0, "{forged}");
    assert_eq!(at_core.json("status").unwrap()["flooding"]["limited"][0]["remote"], format!("ether://[{edge_up}]"));
    at_core.load(&policy(800, "key")).unwrap();
    let genuine = flood();
    assert!(
        genuine["alerts"]["accepted"].as_u64() > Some(2) && genuine["faces"][0]["drops"].as_u64() > Some(100),
        "{genuine}"
    );
    assert_eq!(genuine["limited"][0]["remote"], format!("ether://[{CONSUMER}]"));
    assert_eq!(behind_edge.receive(Duration::ZERO).unwrap(), None, "an alert reached the forwarder");
    // The edge pushes back in turn, to a neighbour that lets us see an alert.
    let alert = consumer.receive(scene::PATIENCE).unwrap().unwrap().frame;
    let before = at_edge.json("status").unwrap()["flooding"]["alerts"]["replayed"].as_u64().unwrap();
    consumer.send(&from_consumer(decode::packet_in(&alert))).unwrap();
    let is_refused = || Ok((at_edge.json("status")?["flooding"]["alerts"]["replayed"] == before + 1).then_some(()));
    wait_for("the replay to be refused", is_refused).unwrap();
}

#[test]
fn an_alert_on_udp_is_a_valid_datagram_and_does_not_harm_nfd() {
    needs_root!(alone);
    let desk = offline::Desk::with("key", "a key of enough characters");
    let scene = Scene::new(&format!(
        "[flooding]\npolicy = 'poseidon'\npit_capacity = 80\nposeidon.key_file = {:?}",
        desk.0.path().join("key")
    ));
    scene.add_addresses();
    for ends in scene::UDP_ENDS {
        let face = scene::UdpFace::open(&scene, ends);
        face.leave(&data(&name("/greeting"), HOUR, b""));
        let alert = (0..2000).find_map(|number| {
            face.consumer.send(&interest(&name(&format!("/void/{number}"))));
            face.consumer.within(Duration::from_millis(1))
        });
        assert!(alert.unwrap().windows(8).any(|word| word == b"pushback"));
    }

    if !Nfd::is_installed() {
        return announce_skip("nfd is not on PATH");
    }
    let nfd = Nfd::start(&scene.outside).unwrap();
    let face = nfd.route("/void", &format!("ether://[{ROUTER}] local dev://eth0")).unwrap();
    let before = scene.status()["flooding"]["alerts"]["sent"].as_u64().unwrap();
    _ = nfd.tool("ndnping").args(["-c", "200", "-i", "5", "-o", "500", "/void"]).output().unwrap();
    let alerts = scene.status()["flooding"]["alerts"]["sent"].as_u64().unwrap() - before;
    let shown = nfd.nfdc(&format!("face show {face}")).unwrap();
    assert!(alerts > 0 && shown.contains("in={0i ") && !shown.contains("in={0i 0d"), "{alerts} alerts: {shown}");
    assert!(nfd.nfdc("cs info").is_ok() && !nfd.log().unwrap().contains("ERROR"));
}

#[test]
fn long_lived_interests_are_not_dropped() {
    needs_root!(alone);
    let scene = Scene::new("[flooding]\npit_capacity = 2000");
    // Each of 200 sync Interests is expressed again every second, and none is ever answered.
    for _ in 0..4 {
        for group in 0..200 {
            let lifetime = element(tlv::INTEREST_LIFETIME, &integer(60_000));
            scene.arrive(&from_consumer(&interest_with(
                &name(&format!("/sync/{group}")),
                &[CAN_BE_PREFIX, MUST_BE_FRESH, &nonce(), &lifetime],
            )));
        }
        sleep_ms(1000);
    }
    let status = scene.status();
    assert!(status["alarms"] == json!([]) && status["flooding"]["pending"].as_u64() <= Some(200), "{status}");
}
