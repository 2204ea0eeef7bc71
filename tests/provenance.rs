//! Only the forwarder's Data is stored, and only Data that it asked for is fresh.

use crate::support::{testbed::*, *};

const BRIEF_MS: u64 = 400;

#[test]
fn an_unsolicited_copy_does_not_make_stale_data_fresh() {
    needs_root!();
    let testbed = Testbed::new("");
    testbed.add_addresses();
    let packet = data(&name("/a"), BRIEF_MS, b"content");
    testbed.forward(&packet);
    sleep_ms(BRIEF_MS);

    let face = UdpFace::open(&testbed, ("192.0.2.1:40000", UDP_ENDS[0].1));
    // The forwarder is waiting for it, but from another face.
    testbed.leave(&[interest(&name("/a"))]);
    face.consumer.send(&packet);
    face.forwarder.next();
    assert!(face.ask(&interest(&name("/a"))).is_none());
    face.leave(&packet);
    testbed.status();
    assert_eq!(testbed.ask(&selective("/a", &[MUST_BE_FRESH])), None);
    assert!(testbed.hits("/a"));
}

#[test]
fn a_second_upstreams_late_answer_does_not_make_stale_data_fresh() {
    needs_root!();
    let testbed = Testbed::new("");
    let packet = data(&name("/a"), BRIEF_MS, b"content");
    testbed.forwarder.send(&ethernet(ROUTER, mac(9), &interest(&name("/a")))).unwrap();
    testbed.next(&testbed.consumer);
    testbed.forward(&packet);
    sleep_ms(BRIEF_MS);
    testbed.arrive(&ethernet(mac(9), ROUTER, &packet));
    testbed.leave(&[packet]);
    testbed.status();
    assert_eq!(testbed.ask(&selective("/a", &[MUST_BE_FRESH])), None);
}

#[test]
fn an_unsolicited_copy_does_not_take_an_alias_back() {
    needs_root!();
    let testbed = Testbed::new("");
    testbed.add_addresses();
    let version = |number: u8| data(&name(&format!("/a/v={number}")), HOUR, b"content");
    assert_eq!(testbed.ask(&selective("/a", &[CAN_BE_PREFIX])), None);
    testbed.forward(&version(2));

    let face = UdpFace::open(&testbed, UDP_ENDS[0]);
    face.consumer.send(&version(1));
    face.forwarder.next();
    assert!(face.ask(&selective("/a", &[CAN_BE_PREFIX])).is_none());
    face.leave(&version(1));
    testbed.status();
    assert_eq!(testbed.ask(&selective("/a", &[CAN_BE_PREFIX, MUST_BE_FRESH])), Some(version(2)));
}

#[test]
fn large_data_takes_no_freshness_from_its_successor() {
    needs_root!();
    let testbed = Testbed::new("");
    // The second must stay fresh through two calls of `status`.
    const FRESH_MS: u64 = 2500;
    let generation = |number: u8| data(&name("/a"), FRESH_MS, &[vec![0; 2000], vec![number], vec![0; 2000]].concat());
    testbed.forward(&generation(1));
    sleep_ms(FRESH_MS);
    testbed.forward(&generation(2));
    assert_eq!(testbed.ask(&selective("/a", &[MUST_BE_FRESH])), Some(generation(2)));
    testbed.leave(&link_packets(&generation(1)));
    testbed.status();
    assert!(testbed.ask(&selective("/a", &[MUST_BE_FRESH])) != Some(generation(1)));
}

#[test]
fn a_guest_on_a_macvlan_replaces_nothing() {
    needs_root!();
    let testbed = Testbed::new("");
    let guest = Netns::new().unwrap();
    let genuine = data(&name("/a"), HOUR, b"the router's");
    testbed.forward(&genuine);
    let place = guest.path();
    testbed.router.run(&format!("ip link add guest link lan address {} netns {place} type macvlan", mac(7))).unwrap();
    guest.bring_up("guest").unwrap();

    let port = Port::for_sending(&guest, "guest").unwrap();
    for source in [mac(7), ROUTER].into_iter().take(if knows_namespaces() { 2 } else { 1 }) {
        port.send(&ethernet(source, CONSUMER, &data(&name("/a"), HOUR, b"the guest's"))).unwrap();
        testbed.next(&testbed.consumer);
        testbed.status();
        assert_eq!(testbed.ask(&interest(&name("/a"))), Some(genuine.clone()), "from {source}");
    }
}

/// Whether the kernel tells a TC program the network namespace of a frame's socket.
fn knows_namespaces() -> bool {
    let release = nix::sys::utsname::uname().unwrap().release().to_string_lossy().into_owned();
    release.split(['.', '-']).take(2).map(|part| part.parse::<u32>().unwrap()).ge([6, 13])
}

#[test]
fn a_container_that_is_only_masqueraded_is_not_the_forwarder() {
    needs_root!();
    let mut testbed = Testbed::unanswered(Setup::PLAIN, "");
    testbed.add_addresses();
    let published = publish_container(&testbed.router);
    let other = add_container(&testbed.router, 3);
    testbed.status();
    let face = UdpFace {
        consumer: Socket::open(&testbed.outside, UDP_ENDS[0].0, UDP_ENDS[0].1),
        forwarder: Socket::open(&published, "172.17.0.2:6363", UDP_ENDS[0].0),
    };
    let genuine = data(&name("/a"), HOUR, b"the forwarder's");
    assert!(face.ask(&interest(&name("/a"))).is_none());
    face.leave(&genuine);

    // It speaks first, so that its accomplice's Interest is let through to it.
    let rogue = UdpFace {
        consumer: Socket::open(&testbed.outside, "192.0.2.1:40000", UDP_ENDS[0].1),
        forwarder: Socket::open(&other, "172.17.0.3:6363", "192.0.2.1:40000"),
    };
    let forged = data(&name("/a"), HOUR, b"another's");
    rogue.leave(&forged);
    assert!(rogue.ask(&interest(&name("/a"))).is_none());
    rogue.leave(&forged);
    testbed.status();
    assert!(rogue.ask(&interest(&name("/a"))).is_none(), "we answered in its place");
    rogue.leave(&interest_for(&genuine).unwrap());
    rogue.consumer.send(&genuine);
    rogue.forwarder.next();
    assert!(face.ask(&selective("/a", &[MUST_BE_FRESH])).is_none());
    face.leave(&genuine);
    testbed.status();
    assert!(face.ask(&selective("/a", &[MUST_BE_FRESH])).is_none(), "what it fetched made our copy fresh");

    testbed.agent.process.stop(nix::sys::signal::Signal::SIGUSR2).unwrap();
    testbed.agent.restart(&testbed.router, "--iface lan").unwrap();
    rogue.leave(&forged);
    testbed.status();
    assert_eq!(face.ask(&interest(&name("/a"))).unwrap().data, genuine);
}
