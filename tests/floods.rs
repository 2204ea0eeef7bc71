//! Floods through a forwarder, and Poseidon's push-back.

use std::time::{Duration, UNIX_EPOCH};

use ndn_xdp_core::defence::flooding::alert::Key;
use serde_json::{Value, json};

use crate::support::{
    flood::{Flood, Interests, Network, Source, WARM_UP},
    visits::{Address, Visit},
    *,
};

const fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// Gives the share of an established consumer's Interests that are answered during a flood, and the share of
/// newcomers on its link and transport who are served within 5 s.
fn outlast(network: &Network, flood: Flood, duration: Duration) -> (f64, f64) {
    // NFD loses the few that come while it opens the face.
    assert!(network.satisfaction(WARM_UP, None).unwrap() > 0.9);
    let address =
        |number| if flood.source == Source::ForgedUdp { Address::udp(number, 6363) } else { Address::ethernet(number) };
    let newcomers = Visit { at: seconds(1), ..address(0).into() }.by_each(20, seconds(2), address);
    std::thread::scope(|scope| {
        let waits = scope.spawn(|| network.play(&newcomers, duration).unwrap());
        let kept = network.satisfaction(duration, Some(flood)).unwrap();
        let served = waits.join().unwrap().into_iter().flatten().filter(|wait| *wait <= seconds(5)).count();
        say(&format!("{:?} {:?}: {kept:.3} answered, {served} of 20 newcomers served", flood.source, flood.interests));
        (kept, served as f64 / 20.0)
    })
}

#[test]
fn honest_consumers_outlast_each_flood_before_a_pit_of_2000() {
    needs_root!(Long);
    for (policy, source, interests) in [
        ("off", Source::OneAddress, Interests::Blended),
        ("auto", Source::OneAddress, Interests::Blended),
        ("auto", Source::OneAddress, Interests::LongLived),
        ("auto", Source::OneAddress, Interests::Discarded),
        ("auto", Source::Forged, Interests::Blended),
        ("auto", Source::ForgedUdp, Interests::LongLived),
        ("auto", Source::ForgedTwice, Interests::Unanswered),
    ] {
        let network = Network::new().unwrap();
        let _forwarder = network.start_forwarder(2000).unwrap();
        let agent =
            network.start_agent(binary(), &format!("[flooding]\npolicy = '{policy}'\npit_capacity = 2000")).unwrap();
        let (kept, newcomers) = outlast(&network, Flood { rate: Some(8000), source, interests }, seconds(6));
        assert!(if policy == "off" { kept < 0.7 } else { kept >= 0.95 && newcomers >= 0.9 });
        let limited = agent.json("status").unwrap()["flooding"]["limited"].to_string();
        let flooder = if source == Source::OneAddress { flood::FLOODER.to_string() } else { "new addresses".into() };
        assert!(
            policy == "off" || limited.contains(&flooder) && !limited.contains(&visits::CONSUMER.to_string()),
            "{limited}"
        );
    }
}

#[test]
fn honest_consumers_outlast_forged_floods_before_nfd() {
    needs_nfd!(Alone);
    for source in [Source::Forged, Source::ForgedUdp, Source::ForgedTwice] {
        let network = Network::new().unwrap();
        let nfd = network.start_nfd().unwrap();
        let agent = network.start_agent(binary(), &nfd.policy()).unwrap();
        let flood = Flood { rate: Some(5000), source, interests: Interests::Blended };
        let (kept, newcomers) = outlast(&network, flood, seconds(8));
        let faces = nfd.nfdc("face list").unwrap();
        let [ethernet, udp] =
            ["remote=ether://[06", "remote=udp4://10.128"].map(|remote| faces.matches(remote).count());
        say(&format!("NFD opened {ethernet} Ethernet and {udp} UDP faces for it"));
        assert!(kept >= 0.95 && newcomers >= 0.9 && ethernet <= 160 && udp <= 256 * 32);
        assert!(agent.log().unwrap().contains("interest_flooding"));
    }
}

#[test]
fn limits_hold_while_the_rest_of_the_agent_stands_still() {
    needs_root!();
    Harness::with(OBJECT, "[flooding]\npit_capacity = 400", ROUTER, |harness| {
        // Longer than a lease, and the harness's engine is never given a tick.
        sleep_ms(2500);
        // A scan of the PIT leaves out what arrives meanwhile, so the burst must be brief and not be held up.
        let frames: Vec<Vec<u8>> =
            (0..400).map(|number| from_consumer(&interest(&name(&format!("/void/{number}"))))).collect();
        turns::run_before_others();
        let mut passed = 0;
        for frame in &frames {
            passed += usize::from(harness.run(Program::Xdp, frame)?.0 == crate::programs::XDP_PASS);
        }
        assert_eq!(passed, 300);
        Ok(())
    })
    .unwrap();
}

/// One face asks a producer that has gone down, one that it has been using, and one that is new to it.
#[test]
fn a_dead_producer_does_not_cut_its_consumers_off_from_the_others() {
    needs_root!(Long);
    let testbed = Testbed::new("[flooding]\npit_capacity = 2000");
    let (mut sent, mut passed) = ([0; 3], [0; 3]);
    for round in 0..1200 {
        let kinds = [0, 0, 1].into_iter().chain((round > 800).then_some(2));
        for (kind, number) in kinds.zip(4 * round..) {
            let name = name(&format!("/net/{}/{number}", ["down", "used", "fresh"][kind]));
            let lifetime = element(tlv::INTEREST_LIFETIME, &integer(30_000));
            testbed.consumer.send(&from_consumer(&interest_with(&name, &[&nonce(), &lifetime]))).unwrap();
            let is_passed = testbed.forwarder.receive(Duration::from_millis(2)).unwrap().is_some();
            if is_passed && kind != 0 {
                testbed.leave(&[data(&name, HOUR, b"")]);
            }
            sent[kind] += 1;
            passed[kind] += usize::from(is_passed);
        }
        sleep_ms(2);
    }
    assert!(passed[0] < 1600 && passed[1..] == sent[1..], "{passed:?} of {sent:?}");
    assert_eq!(testbed.status()["flooding"]["limited"][0]["prefixes"], json!(["/net/down"]));
}

/// Waits until the `flooding` part of the agent's status is as wanted, and gives it.
fn flooding_once(agent: &Agent, what: &str, is_wanted: impl Fn(&Value) -> bool) -> Value {
    let mut flooding = Value::Null;
    let waited = wait_for(what, || {
        flooding = agent.json("status")?["flooding"].take();
        Ok(is_wanted(&flooding).then_some(()))
    });
    waited.unwrap_or_else(|error| panic!("{error}: {flooding}"));
    flooding
}

#[test]
fn poseidon_pushes_back_across_two_routers_and_believes_no_forgery_or_replay() {
    needs_root!(Long);
    let [outside, edge, core] = [(); 3].map(|()| Netns::new().unwrap());
    let (edge_up, core_down) = (mac(3), mac(4));
    outside.connect(("eth0", CONSUMER), &edge, ("lan", ROUTER)).unwrap();
    edge.connect(("wan", edge_up), &core, ("lan", core_down)).unwrap();
    const KEY: &str = "a key that both routers have";
    let desk = offline::Desk::with("key", format!("{KEY}\n"));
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
    let consumer = Port::tap(&outside, "eth0").unwrap();
    let behind_edge = Port::tap(&edge, "wan").unwrap();
    let flooder = Port::for_sending(&outside, "eth0").unwrap();
    // At most 500 a second, which live for 4 s. That stays under the edge's own threshold of 3,000.
    let mut numbers = 0..30_000;
    let flood = Worker::start(move || {
        sleep_ms(2);
        let Some(number) = numbers.next() else { return Ok(()) };
        flooder.send(&from_consumer(&interest(&name(&format!("/void/{number}")))))
    });

    // Five that were believed would lower that threshold to under 200.
    let forged = flooding_once(&at_edge, "forged alerts", |it| figure(&it["alerts"]["forged"]) >= 5.0);
    assert!(forged["alerts"]["accepted"] == 0, "{forged}");
    assert!(forged["limited"] == json!([]) && forged["faces"][0]["drops"] == 0, "{forged}");
    let limits = |flooding: &Value, peer: Mac| flooding["limited"][0]["remote"] == format!("ether://[{peer}]");
    flooding_once(&at_core, "the core to limit the edge", |it| limits(it, edge_up));
    at_core.load(&policy(800, "key")).unwrap();
    flooding_once(&at_edge, "the edge to limit the flooder", |it| {
        figure(&it["alerts"]["accepted"]) > 2.0 && figure(&it["faces"][0]["drops"]) > 100.0 && limits(it, CONSUMER)
    });
    assert_eq!(behind_edge.receive(Duration::ZERO).unwrap(), None, "an alert reached the forwarder");
    // The edge pushes back in turn, to a neighbour that lets us see an alert.
    let alert = consumer.receive(testbed::PATIENCE).unwrap().unwrap().frame;
    drop(flood);
    let before = at_edge.json("status").unwrap()["flooding"]["alerts"]["replayed"].as_u64().unwrap();
    // That one was meant for another router. One that is meant for the edge counts only once.
    let own = Key(KEY.into()).sign(&format!("ether://[{ROUTER}]"), UNIX_EPOCH.elapsed().unwrap());
    for packet in [decode::packet_in(&alert), &own, &own] {
        consumer.send(&from_consumer(packet)).unwrap();
    }
    flooding_once(&at_edge, "both replays to be refused", |it| it["alerts"]["replayed"] == before + 2);
}

#[test]
fn an_alert_on_udp_is_a_valid_datagram_and_does_not_harm_nfd() {
    needs_root!(Long);
    let desk = offline::Desk::with("key", "a key of enough characters");
    let testbed = Testbed::new(&format!(
        "[flooding]\npolicy = 'poseidon'\npit_capacity = 80\nposeidon.key_file = {:?}",
        desk.0.path().join("key")
    ));
    testbed.add_addresses();
    for ends in testbed::UDP_ENDS {
        let face = testbed::UdpFace::open(&testbed, ends);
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
    let nfd = Nfd::start(&testbed.outside).unwrap();
    let face = nfd.route("/void", &format!("ether://[{ROUTER}] local dev://eth0")).unwrap();
    let before = testbed.status()["flooding"]["alerts"]["sent"].as_u64().unwrap();
    _ = nfd.tool("ndnping").args(["-c", "200", "-i", "5", "-o", "500", "/void"]).output().unwrap();
    let alerts = testbed.status()["flooding"]["alerts"]["sent"].as_u64().unwrap() - before;
    let shown = nfd.nfdc(&format!("face show {face}")).unwrap();
    assert!(alerts > 0 && shown.contains("in={0i ") && !shown.contains("in={0i 0d"), "{alerts} alerts: {shown}");
    assert!(nfd.nfdc("cs info").is_ok() && !nfd.log().unwrap().contains("ERROR"));
}

#[test]
fn long_lived_interests_are_not_dropped() {
    needs_root!(Long);
    let testbed = Testbed::new("[flooding]\npit_capacity = 2000");
    // They fill 70% of the PIT. Each is expressed again every second, and none is ever answered.
    for _ in 0..4 {
        for group in 0..1400 {
            let lifetime = element(tlv::INTEREST_LIFETIME, &integer(60_000));
            testbed.arrive(&from_consumer(&interest_with(
                &name(&format!("/sync/{group}")),
                &[CAN_BE_PREFIX, MUST_BE_FRESH, &nonce(), &lifetime],
            )));
        }
        sleep_ms(1000);
    }
    let status = testbed.status();
    assert!(
        status["alarms"] == json!([]) && (1300.0..=1400.0).contains(&figure(&status["flooding"]["pending"])),
        "{status}"
    );
}
