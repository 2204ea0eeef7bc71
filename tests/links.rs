//! VLANs, and links whose MTU or MAC changes.

use crate::support::{decode::packet_in, scene::UDP_ENDS, *};

const VLANS: &str = "[faces]\nvlans = [10]";
/// VLAN 10 with priority 5.
const LISTED: u16 = 0xa00a;

fn check_vlans(scene: &Scene) {
    scene.introduce();
    scene.introduce_on(|it| with_vlan(LISTED, &from_consumer(it)), |it| with_vlan(LISTED, &from_router(it)));
    for (uri, size) in [("/small", 100), ("/large", 8000)] {
        let (packet, interest) = (sized_data(&name(uri), size), from_consumer(&interest(&name(uri))));
        scene.forward(&packet);
        scene.consumer.send(&with_vlan(LISTED, &interest)).unwrap();
        let reply = decode::reassemble(|| {
            let Received { frame, tag } = scene.next(&scene.consumer);
            assert_eq!(tag, Some(LISTED));
            packet_in(&frame).to_vec()
        });
        assert_eq!(reply.data, packet);
        assert!(scene.try_frame(&with_vlan(11, &interest)).is_none());
        assert!(scene.hits(uri));
    }
    assert_eq!(scene.count("passed/other_vlan"), 2);

    // An Ack that the forwarder owes on one VLAN is sent on that one alone.
    let reliable = |uri, number| {
        let fields = [number_field(lp::SEQUENCE, number), number_field(lp::TX_SEQUENCE, number)].concat();
        from_consumer(&lp_packet(&[&fields], &interest(&name(uri))))
    };
    let next_acks = || decode::Fields::of(packet_in(&scene.next(&scene.consumer).frame)).numbers(lp::ACK);
    assert!(scene.try_frame(&with_vlan(LISTED, &reliable("/miss", 70))).is_none());
    scene.consumer.send(&reliable("/small", 5)).unwrap();
    assert_eq!(next_acks(), [5]);
    scene.consumer.send(&with_vlan(LISTED, &reliable("/small", 71))).unwrap();
    assert_eq!([next_acks(), next_acks()], [[70], [71]]);

    for vlan in [10, 11] {
        scene
            .forwarder
            .send(&with_vlan(vlan, &from_router(&data(&name(&format!("/vlan/{vlan}")), HOUR, b""))))
            .unwrap();
    }
    assert_eq!(scene.stored(), ["/vlan/10", "/large", "/small"]);

    let [consumer, router] = [UDP_ENDS[0].0, UDP_ENDS[0].1].map(|address| address.parse().unwrap());
    let (listener, packet) = (Port::tap_everything(&scene.outside, "eth0").unwrap(), sized_data(&name("/small"), 100));
    let next_tagged = || {
        std::iter::repeat_with(|| scene.next(&listener)).find(|got| got.tag.is_some() && got.frame[12] == 8).unwrap()
    };
    let asking = with_vlan(LISTED, &udp((CONSUMER, consumer), (ROUTER, router), &interest(&name("/small"))));
    scene.consumer.send(&asking).unwrap();
    wait_for("the miss", || Ok((scene.count("missed/no_allowance") == 1).then_some(()))).unwrap();
    scene.forwarder.send(&with_vlan(LISTED, &udp((ROUTER, router), (CONSUMER, consumer), &packet))).unwrap();
    next_tagged();
    scene.consumer.send(&asking).unwrap();
    let reply = next_tagged();
    assert_eq!((reply.tag, packet_in(&reply.frame)), (Some(LISTED), &packet[..]));
}

#[test]
fn tags_in_the_frame_are_answered_in_kind() {
    needs_root!();
    Setup::all().into_iter().for_each(|setup| check_vlans(&Scene::with(setup, VLANS)));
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
        let scene = Scene::on(outside, router, Setup { mode, xdp_tx: false }, VLANS);
        check_vlans(&scene);
        // Two were of another VLAN, and one of a UDP face that had yet to be answered.
        assert_eq!(scene.count("events/handed_to_tc"), scene.count("served/tc") + 3, "XDP saw the tags after all");
    }
}

#[test]
#[ignore = "not every kernel has VLAN devices; `cargo xtask vm-test` runs it"]
fn a_forwarder_on_vlan_devices_is_served_from_their_parent() {
    needs_root!();
    for setup in Setup::all() {
        let mut scene = Scene::with(setup, VLANS);
        for (netns, parent) in [(&scene.outside, "eth0"), (&scene.router, "lan")] {
            netns.run(&format!("ip link add ten link {parent} type vlan id 10")).unwrap();
            netns.bring_up("ten").unwrap();
        }
        (scene.consumer, scene.forwarder) =
            (Port::tap(&scene.outside, "ten").unwrap(), Port::tap(&scene.router, "ten").unwrap());
        for size in [100, 8000] {
            let name = name(&format!("/{size}"));
            assert_eq!(scene.ask(&interest(&name)), None);
            scene.forward(&sized_data(&name, size));
            assert_eq!(scene.ask(&interest(&name)), Some(sized_data(&name, size)));
        }
    }
}

#[test]
fn the_mtu_and_the_mac_may_change() {
    needs_root!();
    for setup in Setup::all() {
        let scene = Scene::with(setup, "");
        let (packet, interest) = (sized_data(&name("/a"), 8000), interest(&name("/a")));
        scene.forward(&packet);
        let change = |setting: &str, key: &str, value: serde_json::Value| {
            scene.router.run(&format!("ip link set lan {setting}")).unwrap();
            wait_for(setting, || Ok((scene.status()["interfaces"][0][key] == value).then_some(()))).unwrap();
        };
        for (mtu, frames) in [(9000, 1), (576, 16), (4000, 3)] {
            scene.outside.run(&format!("ip link set eth0 mtu {mtu}")).unwrap();
            change(&format!("mtu {mtu}"), "mtu", mtu.into());
            assert_eq!(scene.ask(&interest), None);
            let piece = usize::try_from(mtu).unwrap() - 24;
            scene.leave(&if frames == 1 { vec![packet.clone()] } else { fragments(&packet, piece, rand::random()) });
            let reply = scene.try_frame(&from_consumer(&interest)).unwrap();
            assert_eq!((reply.pieces.len(), &reply.data), (frames, &packet));
            if mtu == 9000 {
                let jumbo = sized_data(&name("/jumbo"), 8800);
                scene.solicit(&jumbo);
                assert_eq!(scene.arrive(&from_consumer(&jumbo)), from_consumer(&jumbo));
                scene.leave(std::slice::from_ref(&jumbo));
                scene.status();
                let padded = [from_consumer(&selective("/jumbo", &[MUST_BE_FRESH])), vec![0; 6000]].concat();
                assert_eq!(scene.try_frame(&padded).unwrap().data, jumbo);
            }
        }

        change(&format!("address {}", mac(9)), "mac", mac(9).to_string().into());
        assert!(scene.try_frame(&from_consumer(&interest)).is_none());
        scene.introduce_on(|packet| ethernet(CONSUMER, mac(9), packet), |packet| ethernet(mac(9), CONSUMER, packet));
        scene.consumer.send(&ethernet(CONSUMER, mac(9), &interest)).unwrap();
        assert_eq!(scene.next(&scene.consumer).frame[6..12], mac(9).octets());
    }
}
