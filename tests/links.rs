//! VLANs, and links whose MTU or MAC changes.

use crate::support::{decode::packet_in, testbed::UDP_ENDS, *};

const VLANS: &str = "[faces]\nvlans = [10]";
/// VLAN 10 with priority 5.
const LISTED: u16 = 0xa00a;

fn check_vlans(testbed: &Testbed) {
    testbed.introduce();
    testbed.introduce_on(|it| with_vlan(LISTED, &from_consumer(it)), |it| with_vlan(LISTED, &from_router(it)));
    for (uri, size) in [("/small", 100), ("/large", 8000)] {
        let packet = sized_data(&name(uri), size);
        let interest = from_consumer(&interest(&name(uri)));
        testbed.forward(&packet);
        testbed.consumer.send(&with_vlan(LISTED, &interest)).unwrap();
        let reply = decode::reassemble(|| {
            let Received { frame, tag } = testbed.next(&testbed.consumer);
            assert_eq!(tag, Some(LISTED));
            packet_in(&frame).to_vec()
        });
        assert_eq!(reply.data, packet);
        assert!(testbed.try_frame(&with_vlan(11, &interest)).is_none());
        assert!(testbed.hits(uri));
    }
    assert_eq!(testbed.count("passed/other_vlan"), 2);

    // An Ack that the forwarder owes on one VLAN is sent on that one alone.
    let reliable = |uri, number| {
        let fields = [number_field(lp::SEQUENCE, number), number_field(lp::TX_SEQUENCE, number)].concat();
        from_consumer(&lp_packet(&[&fields], &interest(&name(uri))))
    };
    let next_acks = || decode::Fields::of(packet_in(&testbed.next(&testbed.consumer).frame)).numbers(lp::ACK);
    assert!(testbed.try_frame(&with_vlan(LISTED, &reliable("/miss", 70))).is_none());
    testbed.consumer.send(&reliable("/small", 5)).unwrap();
    assert_eq!(next_acks(), [5]);
    testbed.consumer.send(&with_vlan(LISTED, &reliable("/small", 71))).unwrap();
    assert_eq!([next_acks(), next_acks()], [[70], [71]]);

    for vlan in [10, 11] {
        testbed
            .forwarder
            .send(&with_vlan(vlan, &from_router(&data(&name(&format!("/vlan/{vlan}")), HOUR, b""))))
            .unwrap();
    }
    assert_eq!(testbed.stored(), ["/vlan/10", "/large", "/small"]);

    let [consumer, router] = [UDP_ENDS[0].0, UDP_ENDS[0].1].map(|address| address.parse().unwrap());
    let listener = Port::tap_everything(&testbed.outside, "eth0").unwrap();
    let packet = sized_data(&name("/small"), 100);
    let next_tagged = || {
        std::iter::repeat_with(|| testbed.next(&listener)).find(|got| got.tag.is_some() && got.frame[12] == 8).unwrap()
    };
    let asking = with_vlan(LISTED, &udp((CONSUMER, consumer), (ROUTER, router), &interest(&name("/small"))));
    testbed.consumer.send(&asking).unwrap();
    wait_for("the miss", || Ok((testbed.count("missed/no_allowance") == 1).then_some(()))).unwrap();
    testbed.forwarder.send(&with_vlan(LISTED, &udp((ROUTER, router), (CONSUMER, consumer), &packet))).unwrap();
    next_tagged();
    testbed.consumer.send(&asking).unwrap();
    let reply = next_tagged();
    assert_eq!((reply.tag, packet_in(&reply.frame)), (Some(LISTED), &packet[..]));
}

#[test]
fn tags_in_the_frame_are_answered_in_kind() {
    needs_root!();
    Setup::all().into_iter().for_each(|setup| check_vlans(&Testbed::with(setup, VLANS)));
}

#[test]
fn offloaded_tags_are_answered_in_kind() {
    needs_root!();
    for mode in ["native", "generic"] {
        // A bridge takes the tag out of the frame, and the veth hands it on beside the frame.
        let [outside, switch, router] = [(); 3].map(|()| Netns::new().unwrap());
        outside.connect(("eth0", CONSUMER), &switch, ("left", mac(20))).unwrap();
        switch.connect(("right", mac(21)), &router, ("lan", ROUTER)).unwrap();
        for line in [
            "ip link add br0 up type bridge",
            "ip link set left master br0",
            "ip link set right master br0",
            "ethtool -K right gro on",
        ] {
            switch.run(line).unwrap();
        }
        let testbed = Testbed::on(outside, router, Setup { mode, xdp_tx: false }, VLANS);
        check_vlans(&testbed);
        // Two were of another VLAN, and one of a UDP face that had yet to be answered.
        assert_eq!(testbed.count("events/handed_to_tc"), testbed.count("served/tc") + 3, "XDP saw the tags after all");
    }
}

#[test]
#[ignore = "not every kernel has VLAN devices; `cargo xtask vm-test` runs it"]
fn a_forwarder_on_vlan_devices_is_served_from_their_parent() {
    needs_root!();
    for setup in Setup::all() {
        let mut testbed = Testbed::with(setup, VLANS);
        for (netns, parent) in [(&testbed.outside, "eth0"), (&testbed.router, "lan")] {
            netns.run(&format!("ip link add ten link {parent} type vlan id 10")).unwrap();
            netns.bring_up("ten").unwrap();
        }
        (testbed.consumer, testbed.forwarder) =
            (Port::tap(&testbed.outside, "ten").unwrap(), Port::tap(&testbed.router, "ten").unwrap());
        for size in [100, 8000] {
            let name = name(&format!("/{size}"));
            assert_eq!(testbed.ask(&interest(&name)), None);
            testbed.forward(&sized_data(&name, size));
            assert_eq!(testbed.ask(&interest(&name)), Some(sized_data(&name, size)));
        }
    }
}

#[test]
fn the_mtu_and_the_mac_may_change() {
    needs_root!();
    for setup in Setup::all() {
        let testbed = Testbed::with(setup, "");
        let packet = sized_data(&name("/a"), 8000);
        let interest = interest(&name("/a"));
        testbed.forward(&packet);
        let change = |setting: &str, key: &str, value: serde_json::Value| {
            testbed.router.run(&format!("ip link set lan {setting}")).unwrap();
            wait_for(setting, || Ok((testbed.status()["interfaces"][0][key] == value).then_some(()))).unwrap();
        };
        for (mtu, frames) in [(9000, 1), (576, 16), (4000, 3)] {
            testbed.outside.run(&format!("ip link set eth0 mtu {mtu}")).unwrap();
            change(&format!("mtu {mtu}"), "mtu", mtu.into());
            assert_eq!(testbed.ask(&interest), None);
            let fragment = usize::try_from(mtu).unwrap() - 24;
            testbed.leave(&if frames == 1 {
                vec![packet.clone()]
            } else {
                fragments(&packet, fragment, rand::random())
            });
            let reply = testbed.try_frame(&from_consumer(&interest)).unwrap();
            assert_eq!((reply.parts.len(), &reply.data), (frames, &packet));
            if mtu == 9000 {
                let jumbo = sized_data(&name("/jumbo"), 8800);
                testbed.solicit(&jumbo);
                assert_eq!(testbed.arrive(&from_consumer(&jumbo)), from_consumer(&jumbo));
                testbed.leave(std::slice::from_ref(&jumbo));
                testbed.status();
                let padded = [from_consumer(&selective("/jumbo", &[MUST_BE_FRESH])), vec![0; 6000]].concat();
                assert_eq!(testbed.try_frame(&padded).unwrap().data, jumbo);
            }
        }

        change(&format!("address {}", mac(9)), "mac", mac(9).to_string().into());
        assert!(testbed.try_frame(&from_consumer(&interest)).is_none());
        testbed.introduce_on(|packet| ethernet(CONSUMER, mac(9), packet), |packet| ethernet(mac(9), CONSUMER, packet));
        testbed.consumer.send(&ethernet(CONSUMER, mac(9), &interest)).unwrap();
        assert_eq!(testbed.next(&testbed.consumer).frame[6..12], mac(9).octets());
    }
}
