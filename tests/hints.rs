//! Rerouting at the first router. The test plays the controller and the forwarder.

use std::time::Duration;

use nix::sys::signal::Signal;

use crate::support::{testbed::*, *};

const HELD: &str = "/video/held";
const ROUTER_FACE: Mac = mac(9);

fn hint() -> Vec<u8> {
    element(tlv::FORWARDING_HINT, &element(tlv::NAME, &name("/ndn-xdp/monitor/2")))
}

/// The frame keeps its padding as it grows.
fn packet_in(frame: &[u8]) -> &[u8] {
    let end = tlv::Element::read(frame, 14, frame.len()).unwrap().value.end();
    assert!(frame[end..].iter().all(|&byte| byte == 0));
    &frame[14..end]
}

fn lifetime(millis: u64) -> Vec<u8> {
    element(tlv::INTEREST_LIFETIME, &integer(millis))
}

/// An Interest as it is sent, and as it is with the hint.
fn pair(uri: &str, selectors: &[u8], rest: &[u8]) -> (Vec<u8>, Vec<u8>) {
    let name = name(uri);
    let nonce = nonce();
    (interest_with(&name, &[selectors, &nonce, rest]), interest_with(&name, &[selectors, &hint(), &nonce, rest]))
}

/// The testbed's router is router 1 of two, and router 2 is behind [`ROUTER_FACE`].
fn join(testbed: &Testbed) -> Site<'_> {
    let faces = format!("1 2 ether://[{ROUTER_FACE}] lan\n2 1 udp4://192.0.2.2");
    let mut site =
        Site::place(binary(), &testbed.router, &[("faces", &faces)], "line:2 --faces faces --server tls://127.0.0.1")
            .unwrap();
    site.start_server().unwrap();
    crate::outside::output(testbed.agent.command("policy load").arg(site.path("routers/1/policy.toml")));
    wait_for("NATS", || Ok((testbed.status()["network"]["connected"] == true).then_some(()))).unwrap();
    site
}

fn plan(testbed: &Testbed, site: &Site, period: Duration, entries: &[(&str, bool)]) {
    let before = testbed.status()["network"]["plans"].take();
    wait_for("the plan", || {
        site.publish_plan(period, "2", entries)?;
        Ok((testbed.status()["network"]["plans"] != before).then_some(()))
    })
    .unwrap();
}

#[test]
fn only_a_consumers_interest_for_a_held_name_gets_the_hint() {
    needs_nats!();
    for setup in Setup::both_modes() {
        let testbed = Testbed::with(setup, "");
        let site = join(&testbed);
        // These make each length field grow, and the last is the longest name.
        let long = [190, 215, 230, 500].map(|len| format!("/video/{}", "x".repeat(len - 7)));
        let entries: Vec<_> =
            long.iter().map(|uri| (&**uri, true)).chain([(HELD, true), ("/video/stale", false)]).collect();
        testbed.forward(&data(&name(HELD), HOUR, b"x"));
        plan(&testbed, &site, Duration::from_secs(60), &entries);
        let arrive = |uri: &str, packet: &[u8]| {
            let passed = packet_in(&testbed.arrive(&from_consumer(packet))).to_vec();
            testbed.leave(&[data(&name(uri), HOUR, b"x")]);
            passed
        };

        let fields = [element(lp::PIT_TOKEN, b"odd"), number_field(lp::ACK, 1)].concat();
        for (uri, selectors) in long
            .iter()
            .map(|uri| (&**uri, &[][..]))
            .chain([(HELD, &[33, 0, 18, 0][..]), ("/video/stale", CAN_BE_PREFIX)])
        {
            let (plain, hinted) = pair(uri, selectors, &[lifetime(4000), element(tlv::HOP_LIMIT, &[64])].concat());
            assert_eq!(arrive(uri, &plain), hinted);
            assert_eq!(arrive(uri, &lp_packet(&[&fields], &plain)), lp_packet(&[&fields], &hinted));
        }
        assert_eq!(testbed.stored(), [""; 0], "what a monitor holds is not stored here");
        let is_tagged = |uri| {
            Some(data(&name(uri), HOUR, b"x"))
                .is_some_and(|data| packet_in(&testbed.arrive(&from_consumer(&data))) != data)
        };
        assert_eq!([HELD, "/video/stale"].map(is_tagged), [true, false]);

        for (uri, untouched) in [
            ("/video/other", pair("/video/other", &[], &[]).0),
            ("/video/stale", pair("/video/stale", MUST_BE_FRESH, &[]).0),
            (HELD, pair(HELD, &[], &lifetime(50)).0),
            (HELD, pair(HELD, &[], &element(tlv::HOP_LIMIT, &[1])).0),
            (HELD, pair(HELD, &element(126, &[]), &[]).0),
            (HELD, selective(HELD, &[&element(tlv::FORWARDING_HINT, &element(tlv::NAME, &name("/theirs")))])),
        ] {
            assert_eq!(arrive(uri, &untouched), untouched);
        }
        let counted = testbed.status()["network"]["counted"].take();
        let from_a_router = ethernet(ROUTER_FACE, ROUTER, &interest(&name(HELD)));
        assert_eq!(
            (testbed.arrive(&from_a_router), testbed.status()["network"]["counted"].take()),
            (from_a_router, counted)
        );

        testbed.add_addresses();
        testbed.router.run("ethtool -K lan rx off").unwrap();
        for (ends, offload) in UDP_ENDS.into_iter().flat_map(|ends| [(ends, "on"), (ends, "off")]) {
            testbed.outside.run(&format!("ethtool -K eth0 tx {offload}")).unwrap();
            let face = UdpFace::open(&testbed, ends);
            for uri in long.iter().map(String::as_str).chain([HELD]) {
                let (plain, hinted) = pair(uri, &[], &[]);
                for wrap in [|packet: &[u8]| packet.to_vec(), |packet: &[u8]| with_token(b"odd", packet)] {
                    face.consumer.send(&wrap(&plain));
                    assert_eq!(face.forwarder.next(), wrap(&hinted));
                    face.leave(&data(&name(uri), HOUR, b"x"));
                }
            }
        }
    }
}

#[test]
fn a_nack_a_timeout_and_the_end_of_the_lease_each_stop_the_hints() {
    needs_nats!();
    let testbed = Testbed::new("");
    let site = join(&testbed);
    // A pause and the lease each last three periods. The first pause must outlast several commands.
    let (long, short) = (Duration::from_millis(1500), Duration::from_millis(600));
    let renew = |period| plan(&testbed, &site, period, &[(HELD, true), ("/video/next", true)]);
    let is_hinted = |uri| {
        let (plain, hinted) = pair(uri, &[], &lifetime(300));
        packet_in(&testbed.arrive(&from_consumer(&plain))) == hinted
    };
    let await_hints = |period| {
        wait_for("the end of the pause", || {
            renew(period);
            Ok((testbed.stored().is_empty() && is_hinted(HELD)).then_some(()))
        })
        .unwrap()
    };

    await_hints(long);
    testbed.leave(&[lp_packet(&[&element(lp::NACK, &[])], &pair(HELD, &[], &[]).0)]);
    assert_eq!(testbed.count("events/suspended"), 0, "that Interest had no hint");
    testbed.leave(&[lp_packet(&[&element(lp::NACK, &[])], &pair(HELD, &[], &[]).1)]);
    assert!(!is_hinted("/video/next"));
    assert_eq!(testbed.status()["network"]["suspended"][0], "2");
    renew(long);
    testbed.forward(&data(&name(HELD), HOUR, b"x"));
    assert_eq!(testbed.stored(), [HELD]);

    await_hints(short);
    sleep_ms(300);
    assert!(!is_hinted("/video/next"));
    assert_eq!(testbed.count("events/suspended"), 2);

    // The kernel ends the lease by itself.
    await_hints(short);
    testbed.leave(&[data(&name(HELD), HOUR, b"x")]);
    testbed.agent.process.signal(Signal::SIGSTOP).unwrap();
    std::thread::sleep(3 * short);
    let has_expired = !is_hinted(HELD);
    testbed.agent.process.signal(Signal::SIGCONT).unwrap();
    assert!(has_expired && testbed.count("events/suspended") == 2);
}

#[test]
fn a_router_does_not_join_with_a_wrong_password_or_a_server_that_it_cannot_trust() {
    needs_nats!();
    let testbed = Testbed::new("");
    let site = join(&testbed);
    let other = Site::place(binary(), &testbed.router, &[], "line:2 --server tls://127.0.0.1").unwrap();
    for (file, expected) in [("nats.password", "uthorization"), ("ca.pem", "certificate")] {
        let file = format!("routers/1/{file}");
        std::fs::copy(other.path(&file), site.path(&file)).unwrap();
        testbed.agent.load("").unwrap();
        crate::outside::output(testbed.agent.command("policy load").arg(site.path("routers/1/policy.toml")));
        let is_refused =
            |network: &serde_json::Value| network["error"].as_str().is_some_and(|error| error.contains(expected));
        wait_for(expected, || Ok(is_refused(&testbed.status()["network"]).then_some(()))).unwrap();
    }
    assert!(!testbed.fetch("/a") && testbed.fetch("/a"));
}
