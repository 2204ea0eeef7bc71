//! When replies may go by `XDP_TX`, and when native mode is worth what it costs other traffic.

use ndn_xdp_common::iface::IfaceConfig;
use serde_json::Value;

use crate::{
    programs::{XDP_PASS, XDP_TX},
    support::*,
};

/// A veth whose far end polls, with VLAN offload on.
fn polled_veth() -> (Netns, Netns) {
    let (outside, router) = (Netns::new().unwrap(), Netns::new().unwrap());
    Wire::Veth.lay(&outside, &router);
    outside.run("ethtool -K eth0 gro on").unwrap();
    (outside, router)
}

fn set_forwarding(router: &Netns, is_on: bool) {
    router.enter(|| Ok(std::fs::write("/proc/sys/net/ipv4/ip_forward", if is_on { "1" } else { "0" })?)).unwrap();
}

fn interface(testbed: &Testbed) -> Value {
    testbed.status()["interfaces"][0].take()
}

/// Of twenty hits in quick succession.
fn hits_by_xdp(testbed: &Testbed, frame: &[u8]) -> u64 {
    let before = testbed.count("served/xdp");
    for _ in 0..20 {
        testbed.consumer.send(frame).unwrap();
        testbed.reply();
    }
    testbed.count("served/xdp") - before
}

fn doctor(testbed: &Testbed) -> String {
    let mut doctor = testbed.router.command(binary());
    String::from_utf8(doctor.args(["--instance", &testbed.agent.instance, "doctor"]).output().unwrap().stdout).unwrap()
}

#[test]
fn with_hidden_tags_xdp_answers_only_faces_that_the_forwarder_answered_untagged() {
    needs_root!();
    Harness::with(OBJECT, "", ROUTER, |harness| {
        let iface = IfaceConfig { hides_tags: 1, ..Harness::iface(ROUTER) };
        harness.engine.tables.set_ifaces(&[(iface.ifindex, iface)])?;
        harness.introduce(CONSUMER, ROUTER, ROUTER)?;
        let stored = data(&name("/a"), HOUR, b"");
        let asking = interest(&name("/a"));
        harness.run(Program::Learn, &from_router(&stored))?;
        let mut has_gone_by_tc = false;
        let reply = wait_for("a hit soon after one that TC has seen", || {
            let (verdict, frame) = harness.run(Program::Xdp, &from_consumer(&asking))?;
            if verdict == XDP_TX {
                return Ok(Some(frame));
            }
            has_gone_by_tc = true;
            harness.run(Program::Reply, &frame)?;
            Ok(Some(harness.run(Program::Xdp, &from_consumer(&asking))?).filter(|it| it.0 == XDP_TX).map(|it| it.1))
        })?;
        assert!(has_gone_by_tc && reply == from_router(&stored));
        // TC serves a new neighbour as it does the others, but that shows nothing of its VLAN.
        for _ in 0..2 {
            let (verdict, handed, counted) = harness.observe(Program::Xdp, &ethernet(mac(77), ROUTER, &asking))?;
            assert_eq!((verdict, counted), (XDP_PASS, vec![Reason::HandedToTc]));
            assert_eq!(harness.observe(Program::Reply, &handed)?.2, [Reason::ServedByTc]);
        }
        Ok(())
    })
    .unwrap();
}

#[test]
fn vlan_offload_keeps_replies_from_xdp_only_once_the_interface_has_vlans() {
    needs_root!();
    let add_bridge = |testbed: &Testbed| {
        testbed.router.run(&format!("ip link add br0 address {ROUTER} type bridge")).unwrap();
        testbed.router.run("ip link set lan master br0").unwrap();
    };
    let send_tagged = |testbed: &Testbed| {
        testbed.forwarder.send(&with_vlan(7, &from_router(&interest(&name("/other"))))).unwrap();
        testbed.consumer.receive(std::time::Duration::from_millis(100)).unwrap();
    };
    let receive_tagged_arp = |testbed: &Testbed| {
        let arp = [&from_consumer(&[])[..12], &[8, 6], &[0; 46]].concat();
        testbed.consumer.send(&with_vlan(7, &arp)).unwrap();
    };
    let list_vlan = |testbed: &Testbed| testbed.agent.load("[faces]\nvlans = [7]").unwrap();
    let signs: [&dyn Fn(&Testbed); 4] = [&send_tagged, &receive_tagged_arp, &list_vlan, &add_bridge];
    for (number, bring_vlans) in signs.into_iter().enumerate() {
        let (outside, router) = polled_veth();
        let mut testbed = Testbed::on(outside, router, Setup::NATIVE, "");
        testbed.introduce();
        testbed.fetch("/a");
        let padded = [from_consumer(&interest(&name("/a"))), vec![0; 500]].concat();
        wait_for("a reply by XDP", || Ok((hits_by_xdp(&testbed, &padded) > 0).then_some(()))).unwrap();
        assert_eq!(interface(&testbed)["xdp_tx"], true);

        bring_vlans(&testbed);
        let obstacle = wait_for("the change", || Ok(interface(&testbed)["xdp_tx_obstacle"].as_str().map(String::from)));
        assert!(obstacle.unwrap().contains("rxvlan off") && doctor(&testbed).contains("rxvlan off"));
        // Under a bridge the face is learned anew.
        if number < 3 {
            assert_eq!(hits_by_xdp(&testbed, &padded), 0);
        }
        if number == 0 {
            testbed.agent.load("[store]\ncapacity = 70000").unwrap();
            testbed.agent.process.stop(nix::sys::signal::Signal::SIGKILL).unwrap();
            testbed.agent.restart(&testbed.router, "--iface lan --mode native").unwrap();
            assert_eq!(hits_by_xdp(&testbed, &padded), 0, "a growth or a restart forgot the VLAN");
        }
    }
}

#[test]
fn a_known_neighbours_first_tagged_interests_get_no_untagged_reply() {
    needs_root!();
    let (outside, router) = polled_veth();
    let testbed = Testbed::on(outside, router, Setup::NATIVE, "");
    testbed.introduce();
    testbed.fetch("/a");
    let padded = [from_consumer(&interest(&name("/a"))), vec![0; 500]].concat();
    wait_for("a reply by XDP", || Ok((hits_by_xdp(&testbed, &padded) > 0).then_some(()))).unwrap();
    // A bridge hands its port the tag apart from the frame, as a VLAN device does.
    testbed.outside.run("ip link add br0 up type bridge").unwrap();
    testbed.outside.run("ip link add in type veth peer name out").unwrap();
    for command in ["out master br0 up", "eth0 master br0", "in up"] {
        testbed.outside.run(&format!("ip link set {command}")).unwrap();
    }
    let is_up = || Ok((testbed.outside.run("bridge link")?.matches("forwarding").count() == 2).then_some(()));
    wait_for("the bridge", is_up).unwrap();
    let tagger = Port::for_sending(&testbed.outside, "in").unwrap();
    let hits = testbed.status()["hits"].take();
    let handed = testbed.count("events/handed_to_tc");
    for _ in 0..10 {
        tagger.send(&with_vlan(7, &padded)).unwrap();
    }
    for _ in 0..10 {
        assert_eq!(testbed.next(&testbed.forwarder).tag, Some(7));
    }
    assert_eq!(testbed.status()["hits"], hits);
    assert_eq!(testbed.count("events/handed_to_tc"), handed + 10, "XDP could see the tags");
}

#[test]
fn a_veth_that_routes_gets_generic_mode_and_doctor_warns_of_native() {
    needs_root!();
    for (asked, is_prepared, routes, mode, is_warned) in [
        ("auto", true, false, "native", false),
        ("auto", true, true, "generic", false),
        ("auto", false, false, "generic", false),
        ("native", true, true, "native", true),
    ] {
        let (outside, router) = polled_veth();
        set_forwarding(&router, routes);
        if is_prepared {
            router.run("ethtool -K lan rxvlan off").unwrap();
        }
        let testbed = Testbed::on(outside, router, Setup { mode: asked, xdp_tx: true }, "");
        assert_eq!(interface(&testbed)["mode"], mode);
        assert_eq!(doctor(&testbed).contains("TCP"), is_warned);
    }
}
