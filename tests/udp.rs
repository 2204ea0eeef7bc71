//! UDP faces.

use std::{net::SocketAddr, time::Duration};

use nix::sys::socket::{setsockopt, sockopt};

use crate::support::{decode::packet_in, testbed::*, *};

#[test]
fn replies_pass_the_kernels_checks_with_offload_on_and_off() {
    needs_root!(Long);
    for setup in Setup::all() {
        let testbed = Testbed::with(setup, "");
        testbed.add_addresses();
        for ends in UDP_ENDS {
            let face = UdpFace::answered(&testbed, ends);
            for (consumer_offload, router_offload) in [("on", "on"), ("on", "off"), ("off", "off"), ("off", "on")] {
                set_offloads(&testbed.outside, &format!("eth0 tx {consumer_offload} rx off"));
                set_offloads(&testbed.router, &format!("lan tx {router_offload}"));
                for size in [81, 1100, 1473, 8001] {
                    let name = name(&format!("/{size}"));
                    face.leave(&sized_data(&name, size));
                    testbed.status();
                    for token in [&b""[..], b"odd", b"even"] {
                        let reply = face.ask(&with_token(token, &interest(&name))).unwrap();
                        assert_eq!(reply.data, sized_data(&name, size));
                        assert_eq!(reply.parts[0].get(lp::PIT_TOKEN).unwrap_or_default(), token);
                    }
                }
                assert!(face.ask(&interest(&name("/miss"))).is_none());
            }
        }
        // XDP cannot tell there whether a NIC is still to finish the checksum.
        assert!(setup.mode != "generic" || testbed.count("served/xdp") == 0);
        assert!(testbed.hits("/8001"), "one store serves every kind of face");
    }
}

/// The next datagram at the consumer with an NDN port, and its source and destination.
fn next_datagram(testbed: &Testbed, port: &Port) -> (SocketAddr, SocketAddr, Vec<u8>) {
    loop {
        let frame = testbed.next(port).frame;
        let Ok(parsed) = ndn_xdp_common::wire::Frame::parse(&frame) else { continue };
        let route = parsed.envelope.flow;
        return (
            route.from.socket_address(route.transport).unwrap(),
            route.to.socket_address(route.transport).unwrap(),
            frame,
        );
    }
}

#[test]
fn multicast_is_answered_to_the_group_from_the_forwarders_address() {
    needs_root!();
    for setup in Setup::all() {
        let testbed = Testbed::with(setup, "");
        let listener = Port::tap_everything(&testbed.outside, "eth0").unwrap();
        let packet = data(&name("/a"), HOUR, b"odd");
        for (consumer, router, group, group_mac) in [
            ("192.0.2.1:40001", "192.0.2.2:40002", "224.0.23.170:56363", GROUP),
            ("[fe80::1]:40001", "[fe80::2]:40002", "[ff02::1234]:56363", Mac::new([0x33, 0x33, 0, 0, 0x12, 0x34])),
        ] {
            let [consumer, router, group] = [consumer, router, group].map(|address| address.parse().unwrap());
            let ask = || testbed.consumer.send(&udp((CONSUMER, consumer), (group_mac, group), &interest(&name("/a"))));
            ask().unwrap();
            wait_for("the miss", || Ok((testbed.status()["misses"] == 2 + u8::from(group_mac != GROUP)).then_some(())))
                .unwrap();
            testbed.forwarder.send(&udp((ROUTER, router), (group_mac, group), &packet)).unwrap();
            next_datagram(&testbed, &listener);
            testbed.status();
            ask().unwrap();
            let (from, to, frame) = next_datagram(&testbed, &listener);
            assert_eq!((from, to, packet_in(&frame)), (router, group, &packet[..]));
            assert_eq!(frame[..12], [group_mac.octets(), ROUTER.octets()].concat());
        }
    }
}

#[test]
fn a_peer_is_served_only_from_what_the_forwarder_has_granted() {
    needs_root!();
    for setup in Setup::both_modes() {
        let testbed = Testbed::with(setup, "[faces]\nudp_allowance = 20000\nudp_allowance_period = '2s'");
        testbed.add_addresses();
        let face = UdpFace::open(&testbed, UDP_ENDS[0]);
        let packet = sized_data(&name("/a"), 4000);
        let pattern = |count| -> String {
            (0..count).map(|_| if face.ask(&interest(&name("/a"))).is_some() { 'H' } else { '-' }).collect()
        };
        testbed.forward(&packet);
        assert_eq!(pattern(2), "--");
        face.leave(&packet);
        assert_eq!(pattern(8), "HHH-HH--");
        face.leave(&packet);
        assert_eq!(pattern(1), "H");
        let neighbour = UdpFace {
            consumer: Socket::open(&testbed.outside, "192.0.2.1:7000", UDP_ENDS[0].1),
            forwarder: face.forwarder,
        };
        neighbour.forwarder.0.connect("192.0.2.1:7000").unwrap();
        assert!(neighbour.ask(&interest(&name("/a"))).is_none());
        neighbour.leave(&packet);
        sleep_ms(2000);
        assert!((0..3).all(|_| neighbour.ask(&interest(&name("/a"))).is_none()));
    }
}

#[test]
fn a_burst_of_large_replies_is_marked_congested() {
    needs_root!();
    // At 1 Mb/s each reply takes 64 ms to read, so the third fills the burst.
    let testbed = Testbed::new("[faces]\nudp_mark_mbps = 1\nudp_mark_burst = 18000");
    testbed.add_addresses();
    let face = UdpFace::answered(&testbed, UDP_ENDS[0]);
    let packet = sized_data(&name("/a"), 8000);
    face.leave(&packet);
    testbed.status();
    let marks = |count| -> Vec<bool> {
        (0..count).for_each(|_| face.consumer.send(&with_token(b"token", &interest(&name("/a")))));
        let replies = (0..count).map(|_| decode::reassemble(|| face.consumer.next()));
        replies
            .inspect(|reply| assert_eq!(reply.data, packet))
            .map(|reply| reply.parts[0].numbers(lp::CONGESTION_MARK) == [1])
            .collect()
    };
    let burst = marks(6);
    assert_eq!((&burst[..3], burst[5]), (&[false; 3][..], true));
    sleep_ms(400);
    assert_eq!(marks(1), [false]);
}

#[test]
fn a_batch_of_datagrams_reaches_the_forwarder_or_is_answered_one_by_one() {
    needs_root!();
    for setup in Setup::both_modes() {
        let testbed = Testbed::with(setup, "");
        testbed.add_addresses();
        let face = UdpFace::answered(&testbed, UDP_ENDS[0]);
        let packet = sized_data(&name("/a"), 100);
        let asking = interest(&name("/a"));
        face.leave(&packet);
        testbed.status();
        setsockopt(&face.consumer.0, sockopt::UdpGsoSegment, &(asking.len() as i32)).unwrap();
        face.consumer.send(&asking.repeat(3));
        let drain = |socket: &Socket, expected: &[u8]| {
            let received = std::iter::from_fn(|| socket.within(Duration::from_millis(100)));
            received.inspect(|datagram| assert_eq!(datagram, expected)).count()
        };
        assert_eq!(drain(&face.consumer, &packet) + drain(&face.forwarder, &asking), 3);
    }
}

#[test]
fn only_the_forwarders_user_fills_the_store() {
    needs_root!();
    let testbed = Testbed::new("");
    testbed.add_addresses();
    let face = UdpFace::open(&testbed, UDP_ENDS[0]);
    for uid in [0, 1234] {
        testbed.agent.load(&format!("[faces]\nforwarder_uid = {uid}")).unwrap();
        face.leave(&sized_data(&name(&format!("/{uid}")), 8000));
    }
    assert_eq!(testbed.stored(), ["/0"]);
}

#[test]
fn a_firewalled_peer_gets_nothing() {
    needs_root!();
    let testbed = Testbed::new("");
    testbed.add_addresses();
    testbed.fetch("/a");
    let rules = "add table inet f; add chain inet f i { type filter hook input priority 0; }; add rule inet f i udp dport 6363 drop";
    testbed.router.run(&format!("nft {rules}")).unwrap();
    let face = UdpFace::open(&testbed, UDP_ENDS[0]);
    face.consumer.send(&interest(&name("/a")));
    assert_eq!(face.consumer.within(Duration::from_millis(100)), None);
    assert_eq!(testbed.count("missed/no_allowance"), 1);
}

#[test]
fn only_the_forwarders_ports_count() {
    needs_root!();
    let testbed = Testbed::new("[faces]\nudp_ports = [7000]\nudp_mtu = 700");
    testbed.add_addresses();
    for (uri, ends) in [
        ("/default", UDP_ENDS[0]),
        ("/client", ("192.0.2.1:7000", "192.0.2.2:40000")),
        ("/a", ("192.0.2.1:40000", "192.0.2.2:7000")),
    ] {
        let face = UdpFace::answered(&testbed, ends);
        face.leave(&sized_data(&name(uri), 1100));
        testbed.status();
        assert_eq!(face.ask(&interest(&name(uri))).map(|reply| reply.parts.len()), (uri == "/a").then_some(2));
    }
    assert_eq!(testbed.stored(), ["/a"]);
    testbed.agent.load("[faces]\nudp_ports = [7000]\nudp_mtu = 700\nudp_fragments = false").unwrap();
    assert!(UdpFace::open(&testbed, ("192.0.2.1:40000", "192.0.2.2:7000")).ask(&interest(&name("/a"))).is_none());
    assert_eq!(testbed.count("missed/over_mtu"), 1);
}

#[test]
fn datagrams_that_the_host_only_routes_are_neither_learned_nor_tagged() {
    needs_root!();
    let testbed = Testbed::unanswered(Setup::PLAIN, "[admission]\nnever = ['/private']");
    testbed.add_addresses();
    testbed.router.enter(|| Ok(std::fs::write("/proc/sys/net/ipv4/ip_forward", "1")?)).unwrap();
    testbed.router.run(&format!("ip neighbour add 192.0.2.9 lladdr {} dev lan", mac(9))).unwrap();
    let listener = Port::tap_everything(&testbed.outside, "eth0").unwrap();
    for uri in ["/a", "/private"] {
        let packet = data(&name(uri), HOUR, b"content");
        testbed
            .consumer
            .send(&udp(
                (CONSUMER, UDP_ENDS[0].0.parse().unwrap()),
                (ROUTER, "192.0.2.9:6363".parse().unwrap()),
                &packet,
            ))
            .unwrap();
        assert_eq!(packet_in(&next_datagram(&testbed, &listener).2), packet);
    }
    assert_eq!((testbed.stored().len(), &testbed.status()["face_count"]), (0, &0.into()));
}
