//! Replies go in the frames that the forwarder has been seen to use.

use std::net::Ipv4Addr;

use crate::{
    outside::{NOT_INSTALLED, installed, output},
    support::{testbed::*, *},
};

#[test]
fn large_data_reaches_a_udp_group_as_one_datagram() {
    needs_root!();
    for setup in Setup::both_modes() {
        let testbed = Testbed::with(setup, "");
        testbed.add_addresses();
        let [(consumer, asker), (forwarder, answerer)] = [(&testbed.outside, 1), (&testbed.router, 2)]
            .map(|(netns, host)| join_group(netns, UDP_GROUP, Ipv4Addr::new(192, 0, 2, host)));
        let consumer = Socket::of(&testbed.outside, consumer);
        let forwarder = Socket::of(&testbed.router, forwarder);
        let packet = sized_data(&name("/a"), 8000);
        for round in 0..3 {
            asker.send_to(&interest(&name("/a")), UDP_GROUP).unwrap();
            if round == 0 {
                forwarder.next();
                answerer.send_to(&packet, UDP_GROUP).unwrap();
            }
            assert!(consumer.next() == packet);
            assert_eq!(testbed.status()["hits"], round);
        }
    }
}

#[test]
fn replies_follow_the_routes_mtu_as_it_changes() {
    needs_root!();
    for setup in Setup::both_modes() {
        let testbed = Testbed::with(setup, "");
        testbed.add_addresses();
        for (ends, peer) in UDP_ENDS.into_iter().zip(["192.0.2.1", "2001:db8::1"]) {
            let face = UdpFace::open(&testbed, ends);
            let packet = sized_data(&name("/a"), 8000);
            for mtu in [1400, 1280, 1500] {
                testbed.router.run(&format!("ip route replace {peer} dev lan mtu {mtu}")).unwrap();
                testbed.status();
                assert!(face.ask(&interest(&name("/a"))).is_none());
                face.leave(&packet);
                testbed.status();

                let wire = Port::tap_everything(&testbed.outside, "eth0").unwrap();
                let reply = face.ask(&interest(&name("/a"))).unwrap();
                assert!(reply.parts.len() == 1 && reply.data == packet);
                let sizes = std::iter::from_fn(|| wire.receive(SILENCE).unwrap()).map(|it| it.frame.len() - 14);
                assert!((mtu - 7..=mtu).contains(&sizes.max().unwrap()));
            }
        }
    }
}

#[test]
fn nothing_larger_is_sent_than_the_forwarder_has_sent() {
    needs_root!();
    let testbed = Testbed::new("");
    testbed.add_addresses();
    let face = UdpFace::open(&testbed, UDP_ENDS[0]);
    let sizes = [100, 1000, 1400, 8000];
    let packet = |size: usize| sized_data(&name(&format!("/{size}")), size);
    sizes.iter().for_each(|&size| testbed.forward(&packet(size)));
    let is_hit = |size: usize| face.ask(&interest(&name(&format!("/{size}")))).is_some();
    for size in sizes {
        assert!(!is_hit(size));
        face.leave(&packet(size));
        assert_eq!(sizes.map(is_hit), sizes.map(|other| other <= size));
    }
}

#[test]
fn every_link_fragment_has_the_pit_token() {
    needs_root!();
    let testbed = Testbed::new("");
    testbed.forward(&sized_data(&name("/a"), 8000));
    let reply = testbed.try_frame(&from_consumer(&with_token(b"token", &interest(&name("/a"))))).unwrap();
    let tokens: Vec<_> = reply.parts.iter().map(|fragment| fragment.get(lp::PIT_TOKEN)).collect();
    assert_eq!(tokens, [Some(&b"token"[..]); 6]);
}

#[test]
fn python_ndn_gets_large_data_from_us() {
    needs_root!();
    needs!(installed().is_some(), NOT_INSTALLED);
    let testbed = Testbed::new("");
    testbed.add_addresses();
    let producer = Producer::on_udp(bind_udp(&testbed.router, UDP_ENDS[0].1), |name| sized_data(name, 8000)).unwrap();
    let mut python = testbed.outside.command(installed().unwrap().join("venv/bin/python"));
    let printed = output(python.args(["-c", include_str!("outside/fetch.py"), "192.0.2.2", "/a"]));
    assert_eq!(printed, "8000\n8000\n8000\n");
    assert_eq!((producer.answered(), &testbed.status()["hits"]), (1, &2.into()));
}
