//! `face` and `cs config`.

use nix::sys::signal::Signal;

use super::*;
use crate::support::testbed::{SILENCE, Socket, UDP_ENDS, UdpFace};

const NEIGHBOUR: &str = "ether://[02:00:00:00:00:01]";

fn asking(uri: &str) -> Vec<u8> {
    from_consumer(&interest(&name(uri)))
}

fn state(testbed: &Testbed, face: &str) -> Value {
    testbed.agent.json(&format!("face list {face}")).unwrap()["faces"][0]["state"].take()
}

#[test]
fn a_block_stops_all_of_one_neighbours_packets_and_nobody_elses() {
    needs_root!();
    for setup in [Setup::PLAIN, Setup::NATIVE] {
        let testbed = Testbed::with(setup, "");
        testbed.fetch("/a");
        assert_eq!(state(&testbed, NEIGHBOUR), "served");
        assert_eq!(text(&testbed.agent, &format!("face block {NEIGHBOUR}")).trim(), format!("blocked {NEIGHBOUR}"));
        let to_group = ethernet(CONSUMER, GROUP, &interest(&name("/a")));
        for frame in [asking("/a"), asking("/b"), to_group, from_consumer(&data(&name("/c"), HOUR, b""))] {
            assert_dropped(&testbed, &frame);
        }
        assert!(testbed.try_frame(&ethernet(mac(9), ROUTER, &interest(&name("/a")))).is_some());
        assert_eq!(
            (state(&testbed, NEIGHBOUR), &testbed.status()["interfaces"][0]["drops"]),
            ("blocked".into(), &4.into())
        );
        testbed.agent.json(&format!("face unblock {NEIGHBOUR}")).unwrap();
        assert!(testbed.hits("/a"));
        assert!(refusal(&testbed.agent, &format!("face unblock {NEIGHBOUR}")).contains("has no block"));

        testbed.agent.json("face block dev://lan").unwrap();
        assert_dropped(&testbed, &ethernet(mac(9), ROUTER, &interest(&name("/a"))));
        assert!(refusal(&testbed.agent, "face block dev://lo").contains("not attached to lo"));
    }
}

#[test]
fn a_block_names_one_port_or_a_whole_host_and_spares_its_other_traffic() {
    needs_root!();
    let testbed = Testbed::new("");
    testbed.add_addresses();
    testbed.fetch("/a");
    for ((own, router), scheme) in UDP_ENDS.into_iter().zip(["udp4", "udp6"]) {
        let host = own.trim_end_matches(":6363");
        let router_host = router.trim_end_matches(":6363");
        let other_port = format!("{host}:7000");
        let first = UdpFace::answered(&testbed, (own, router));
        let is_served = |socket: &Socket| {
            socket.send(&interest(&name("/a")));
            socket.within(20 * SILENCE).is_some()
        };
        testbed.agent.json(&format!("face block {scheme}://{other_port}")).unwrap();
        assert!(first.ask(&interest(&name("/a"))).is_some());
        testbed.agent.json(&format!("face block {scheme}://{host}")).unwrap();
        assert!(!is_served(&first.consumer) && first.forwarder.within(SILENCE).is_none());
        assert!(refusal(&testbed.agent, &format!("face unblock {scheme}://{own}")).contains("as part of"));

        let plain = UdpFace::open(&testbed, (&other_port, &format!("{router_host}:53")));
        plain.consumer.send(&interest(&name("/a")));
        assert!(plain.forwarder.within(testbed::PATIENCE).is_some());
        testbed.agent.json(&format!("face unblock {scheme}://{host}")).unwrap();
        assert!(first.ask(&interest(&name("/a"))).is_some());
    }
    assert_eq!(testbed.agent.json("face list").unwrap()["blocks"], Value::Array(Vec::new()));
}

#[test]
fn a_link_local_address_is_blocked_on_its_own_link_alone() {
    needs_root!();
    let router = Netns::new().unwrap();
    let links = ["lan", "wan"].map(|link| (link, Netns::new().unwrap()));
    let faces = links.each_ref().map(|(link, far)| {
        far.connect(("eth0", CONSUMER), &router, (link, ROUTER)).unwrap();
        let tap = Port::tap_everything(&router, link).unwrap();
        router.run(&format!("ip address add fe80::2/64 dev {link} nodad")).unwrap();
        (Port::for_sending(far, "eth0").unwrap(), tap)
    });
    let agent = Agent::start(binary(), &router, "--iface lan wan", "").unwrap();
    let [from, to] = ["[fe80::1]:6363", "[fe80::2]:6363"].map(|end| end.parse().unwrap());
    let frame = udp((CONSUMER, from), (ROUTER, to), &interest(&name("/a")));
    let arrives = |(sender, tap): &(Port, Port)| {
        sender.send(&frame).unwrap();
        std::iter::from_fn(|| tap.receive(10 * SILENCE).unwrap()).any(|received| received.frame == frame)
    };
    for (face, expected) in [("udp6://[fe80::1%lan]:6363", [false, true]), ("udp6://[fe80::1]", [false, false])] {
        assert_eq!(agent.json(&format!("face block {face}")).unwrap()["face"], face);
        assert_eq!(faces.each_ref().map(arrives), expected);
    }
    let listed = agent.json("face list udp6://[fe80::1%wan]").unwrap();
    assert_eq!(row(&listed["faces"], "remote", "udp6://[fe80::1%wan]:6363")["state"], "blocked");
}

#[test]
fn orders_outlast_a_reload_and_a_restart_but_not_a_stop_nor_their_time() {
    needs_root!();
    let mut testbed = Testbed::new("");
    testbed.fetch("/a");
    for order in [&format!("face block {NEIGHBOUR}"), "face weight dev://lan 3", "cs config admit off"] {
        testbed.agent.json(order).unwrap();
    }
    testbed.agent.load("[store]\ncapacity = 70000").unwrap();
    testbed.agent.process.stop(Signal::SIGKILL).unwrap();
    testbed.agent.restart(&testbed.router, "--iface lan").unwrap();
    assert_dropped(&testbed, &asking("/a"));
    assert_eq!(testbed.agent.json("face list").unwrap()["faces"][0]["weight"], 3.0);
    assert_eq!(testbed.status()["store"]["admit"], false);

    // A bare number is milliseconds, and the programs keep the time by themselves.
    assert!(text(&testbed.agent, &format!("face block {NEIGHBOUR} expires 300")).contains("for 300ms"));
    testbed.agent.process.stop(Signal::SIGKILL).unwrap();
    sleep_ms(300);
    assert!(testbed.hits("/a"));
    testbed.agent.restart(&testbed.router, "--iface lan").unwrap();
    testbed.agent.process.stop(Signal::SIGTERM).unwrap();
    testbed.agent.restart(&testbed.router, "--iface lan").unwrap();
    assert!(testbed.status()["store"]["admit"] == true && !text(&testbed.agent, "face list").contains("EXPIRES"));
}

#[test]
fn the_policy_blocks_until_its_deadline() {
    needs_root!();
    let block = |until: &str| format!("[[faces.blocks]]\nface = '{NEIGHBOUR}'\nuntil = {until}");
    let testbed = Testbed::new(&block("2020-01-01"));
    assert!(!testbed.fetch("/a") && testbed.hits("/a"));
    testbed.agent.load(&block("2999-01-01T00:00:00Z")).unwrap();
    assert_dropped(&testbed, &asking("/a"));
    assert!(refusal(&testbed.agent, &format!("face unblock {NEIGHBOUR}")).contains("[[faces.blocks]]"));
    assert_eq!(testbed.agent.json("face list").unwrap()["blocks"][0]["source"], "policy");
    testbed.agent.load("").unwrap();
    assert!(testbed.hits("/a"));
}

#[test]
fn a_weight_changes_a_faces_share_until_it_expires() {
    needs_root!();
    let testbed = Testbed::new(&format!("[[admission.weights]]\nface = '{NEIGHBOUR}'\nweight = 2"));
    testbed.fetch("/a");
    let await_weight = |weight: f64| {
        let has_it =
            || Ok((testbed.hits("/a") && testbed.status()["faces"][0]["share"]["weight"] == weight).then_some(()));
        wait_for(&format!("the weight {weight}"), has_it).unwrap()
    };
    testbed.agent.json(&format!("face weight {NEIGHBOUR} 20")).unwrap();
    await_weight(20.0);
    testbed.agent.json(&format!("face weight {NEIGHBOUR} default")).unwrap();
    await_weight(2.0);
    testbed.agent.json(&format!("face weight {NEIGHBOUR} 5 --expires 4s")).unwrap();
    await_weight(5.0);
    await_weight(2.0);
    testbed.agent.load("[admission]\npolicy = 'all'").unwrap();
    assert!(refusal(&testbed.agent, "face weight dev://lan 2").contains("only `auto`"));
}

#[test]
fn serving_and_admitting_are_switched_apart() {
    needs_root!();
    let testbed = Testbed::new("");
    testbed.fetch("/a");
    assert!(text(&testbed.agent, "cs config serve off").contains("admit on, serve off"));
    assert!(!testbed.hits("/a") && !testbed.fetch("/b"));
    assert_eq!(testbed.count("missed/switched_off"), 2);
    assert_eq!(testbed.agent.json("explain /b").unwrap()["reasons"][0]["reason"], "not_serving");
    testbed.agent.json("cs config --serve on --admit off").unwrap();
    assert!(testbed.hits("/b") && !testbed.fetch("/c") && !testbed.hits("/c"));
    assert_eq!(testbed.agent.json("cs config admit on capacity 1").unwrap()["entries"], 1);
}
