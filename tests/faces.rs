//! Who is served, and how much.

use std::time::Instant;

use crate::support::{testbed::*, *};

/// Whether a neighbour that the forwarder has never answered gets `/a` from us.
fn serves_stranger(testbed: &Testbed, number: u8) -> bool {
    testbed.try_frame(&ethernet(mac(number), ROUTER, &interest(&name("/a")))).is_some()
}

#[test]
fn nobody_reads_the_store_by_ethernet_while_the_forwarder_answers_nobody_there() {
    needs_root!();
    let testbed = Testbed::unanswered(Setup::PLAIN, "");
    testbed.add_addresses();
    let face = UdpFace::answered(&testbed, UDP_ENDS[0]);
    face.leave(&data(&name("/a"), HOUR, b"content"));
    testbed.status();
    assert!(face.ask(&interest(&name("/a"))).is_some());
    assert!(!testbed.hits("/a") && !serves_stranger(&testbed, 9));
    assert!(testbed.try_frame(&ethernet(CONSUMER, GROUP, &interest(&name("/a")))).is_none());
}

#[test]
fn the_policy_chooses_which_ethernet_neighbours_are_served() {
    needs_root!();
    let testbed = Testbed::new("");
    testbed.fetch("/a");
    for (choice, expected) in [("interface", [true, true]), ("answered", [true, false]), ("never", [false, false])] {
        testbed.agent.load(&format!("[faces]\nethernet = '{choice}'")).unwrap();
        assert_eq!([testbed.hits("/a"), serves_stranger(&testbed, 9)], expected, "{choice}");
    }
}

#[test]
fn replies_go_through_a_qdisc_that_shapes() {
    needs_root!();
    for setup in Setup::both_modes() {
        let testbed = Testbed::with(setup, "");
        testbed.fetch("/a");
        // The padding leaves room for the reply, so that XDP could send it.
        let ask = || testbed.try_frame(&[from_consumer(&interest(&name("/a"))), vec![0; 500]].concat()).unwrap();
        let served = || [testbed.count("served/xdp"), testbed.count("served/tc")];
        ask();
        assert_eq!(served(), [1, 0]);
        testbed.router.run("tc qdisc add dev lan root tbf rate 80kbit burst 2k limit 10k").unwrap();
        testbed.status();
        (0..20).for_each(|_| drop(ask()));
        assert_eq!(served(), [1, 20]);
        let report = testbed.router.run("tc -s qdisc show dev lan").unwrap();
        let shaped: u32 = report.split(" pkt").next().unwrap().rsplit(' ').next().unwrap().parse().unwrap();
        assert!(shaped >= 20, "{report}");
    }
}

#[test]
fn a_peer_that_says_it_is_unreachable_gets_no_more() {
    needs_root!();
    for setup in Setup::both_modes() {
        let testbed = Testbed::with(setup, "");
        testbed.add_addresses();
        testbed.forward(&sized_data(&name("/a"), 8000));
        for ends in UDP_ENDS {
            // The port is closed now, so its host answers each reply with ICMP.
            let UdpFace { forwarder, .. } = UdpFace::answered(&testbed, ends);
            let [victim, router] = [ends.0, ends.1].map(|end| end.parse().unwrap());
            let forge = |uri| testbed.consumer.send(&udp((CONSUMER, victim), (ROUTER, router), &interest(&name(uri))));
            let before = testbed.status()["hits"].as_u64().unwrap();
            for _ in 0..10 {
                forge("/a").unwrap();
                forge("/localhop/renewal").unwrap();
                // Reading also clears the socket's error.
                (0..3).for_each(|_| drop(forwarder.within(SILENCE)));
                _ = forwarder.0.send(&data(&name("/localhop/renewal"), 0, b""));
            }
            assert_eq!(testbed.status()["hits"], before + 1);

            drop(forwarder);
            let other_port = UdpFace::answered(&testbed, (&ends.0.replace(":6363", ":40000"), ends.1));
            assert!(other_port.ask(&interest(&name("/a"))).is_none());
        }
    }
}

#[test]
fn the_policy_caps_the_rate_to_one_address_over_all_its_ports() {
    needs_root!();
    const BYTES_A_SECOND: f64 = 125_000.0;
    const BURST: f64 = BYTES_A_SECOND / 10.0;
    let testbed = Testbed::new("[faces]\nudp_peer_mbps = 1");
    testbed.add_addresses();
    testbed.forward(&sized_data(&name("/a"), 8000));
    let faces = [UDP_ENDS[0], ("192.0.2.1:40000", "192.0.2.2:56363")].map(|ends| UdpFace::answered(&testbed, ends));
    let began = Instant::now();
    let hits = faces.iter().cycle().take(60).filter(|face| face.ask(&interest(&name("/a"))).is_some()).count();
    assert!(
        hits >= 2 && (hits - 1) as f64 * 8000.0 <= BURST + BYTES_A_SECOND * began.elapsed().as_secs_f64(),
        "{hits}"
    );
    assert_eq!(testbed.count("missed/over_rate"), 60 - hits as u64);
    assert!(UdpFace::answered(&testbed, UDP_ENDS[1]).ask(&interest(&name("/a"))).is_some());
}

#[test]
fn replies_follow_a_gateway_that_is_not_the_one_that_asks() {
    needs_root!();
    let testbed = Testbed::unanswered(Setup::PLAIN, "");
    let Testbed { mut agent, outside, router, consumer, .. } = testbed;
    agent.process.stop(nix::sys::signal::Signal::SIGTERM).unwrap();
    outside.connect(("eth1", mac(11)), &router, ("lan2", mac(12))).unwrap();
    run_all(
        &router,
        &format!(
            "ip link add br0 up address {ROUTER} type bridge
             ip link set lan master br0
             ip link set lan2 master br0
             ip address add 192.0.2.2/24 dev br0
             ip route add 203.0.113.0/24 via 192.0.2.9"
        ),
    );
    router.bring_up("br0").unwrap();
    agent.restart(&router, "--iface lan lan2").unwrap();
    let peer = "203.0.113.1:6363";
    let gateway = Port::tap_everything(&outside, "eth1").unwrap();
    let forwarder = Socket::open(&router, UDP_ENDS[0].1, peer);
    let packet = data(&name("/a"), HOUR, b"content");
    let asking =
        udp((CONSUMER, peer.parse().unwrap()), (ROUTER, UDP_ENDS[0].1.parse().unwrap()), &interest(&name("/a")));
    for (hits, gateways_mac) in (1..).zip([mac(21), mac(22)]) {
        router.run(&format!("bridge fdb add {gateways_mac} dev lan2 master static")).unwrap();
        router.run(&format!("ip neighbour replace 192.0.2.9 lladdr {gateways_mac} dev br0")).unwrap();
        agent.json("status").unwrap();
        for is_hit in [false, true] {
            consumer.send(&asking).unwrap();
            if !is_hit {
                forwarder.next();
                forwarder.send(&packet);
            }
            let mut frames = std::iter::from_fn(|| gateway.receive(PATIENCE).unwrap());
            assert_eq!(frames.find(|it| it.frame.ends_with(&packet)).unwrap().frame[..6], gateways_mac.octets());
            assert_eq!(agent.json("status").unwrap()["hits"], hits - u32::from(!is_hit));
        }
    }
}

#[test]
fn a_new_firewall_rule_holds_at_once() {
    needs_root!();
    let testbed = Testbed::new("");
    testbed.add_addresses();
    testbed.fetch("/a");
    let face = UdpFace::answered(&testbed, UDP_ENDS[0]);
    assert!(face.ask(&interest(&name("/a"))).is_some());
    let chain = "add chain inet f i { type filter hook input priority 0; }";
    testbed.router.run(&format!("nft add table inet f; {chain}; add rule inet f i udp dport 6363 drop")).unwrap();
    testbed.status();
    face.consumer.send(&interest(&name("/a")));
    assert_eq!(face.consumer.within(20 * SILENCE), None);
    assert_eq!(testbed.count("missed/no_allowance"), 1);
}
