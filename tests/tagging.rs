//! Tagging Data NoCache on its way to the forwarder.

use crate::support::{decode::packet_in, testbed::*, *};

const NEVER: &str = "[admission]\nnever = ['/private']";

fn tagged(packet: &[u8]) -> Vec<u8> {
    lp_packet(&[NO_CACHE], packet)
}

#[test]
fn the_tag_goes_in_its_place_if_it_fits() {
    needs_root!();
    for setup in Setup::both_modes() {
        let testbed = Testbed::with(setup, NEVER);
        let arrive = |packet: &[u8]| packet_in(&testbed.arrive(&from_consumer(packet))).to_vec();
        let private = |size| sized_data(&name("/private/a"), size);
        let token = element(lp::PIT_TOKEN, b"odd");
        let mark = element(lp::CONGESTION_MARK, &[1]);
        let ack = number_field(lp::ACK, 1);
        for size in [100, 240, 250, 1483] {
            assert_eq!(arrive(&private(size)), tagged(&private(size)));
        }
        for size in [100, 220, 1400] {
            assert_eq!(
                arrive(&lp_packet(&[&token, &mark, &ack], &private(size))),
                lp_packet(&[&token, NO_CACHE, &mark, &ack], &private(size))
            );
        }
        let large = private(2000);
        let parts = fragments(&private(2000), 1400, 1);
        assert_eq!(
            arrive(&parts[0]),
            lp_packet(&[&number_field(81, 1), &[82, 1, 0, 83, 1, 2], NO_CACHE], &large[..1400])
        );

        let others = [
            sized_data(&name("/public"), 100),
            interest(&name("/private/a")),
            tagged(&private(100)),
            parts[1].clone(),
            private(1484),
        ];
        others.iter().for_each(|packet| assert_eq!(&arrive(packet), packet));
        assert_eq!((testbed.count("events/tagged"), testbed.count("events/tag_did_not_fit")), (8, 1));

        testbed.outside.run("ip link set eth0 mtu 9000").unwrap();
        testbed.router.run("ip link set lan mtu 9000").unwrap();
        wait_for("the MTU", || Ok((testbed.status()["interfaces"][0]["mtu"] == 9000).then_some(()))).unwrap();
        assert_eq!(arrive(&private(8783)), tagged(&private(8783)));
        assert_eq!(arrive(&private(8784)), private(8784));
    }
}

#[test]
fn tagged_datagrams_pass_the_kernels_checks() {
    needs_root!();
    for setup in Setup::both_modes() {
        let testbed = Testbed::with(setup, NEVER);
        testbed.add_addresses();
        set_offloads(&testbed.router, "lan rx off");
        for (ends, offload) in UDP_ENDS.into_iter().flat_map(|ends| [(ends, "on"), (ends, "off")]) {
            set_offloads(&testbed.outside, &format!("eth0 tx {offload}"));
            let face = UdpFace::open(&testbed, ends);
            for size in [100, 101, 243, 1400, 1456, 8000] {
                let packet = sized_data(&name("/private/a"), size);
                for sent in [packet.clone(), lp_packet(&[], &packet)] {
                    face.consumer.send(&sent);
                    assert_eq!(face.forwarder.next(), if size <= 1400 { tagged(&packet) } else { sent });
                }
            }
        }

        let face = UdpFace::open(&testbed, UDP_ENDS[0]);
        let (from, to) = UDP_ENDS[0];
        let mut damaged = udp(
            (CONSUMER, from.parse().unwrap()),
            (ROUTER, to.parse().unwrap()),
            &sized_data(&name("/private/a"), 200),
        );
        damaged[150] ^= 1;
        testbed.consumer.send(&damaged).unwrap();
        assert_eq!(face.forwarder.within(std::time::Duration::from_millis(50)), None);
    }
}

#[test]
fn the_policy_chooses_what_is_tagged() {
    needs_root!();
    let testbed = Testbed::new("");
    for (scope, expected) in [("suspect", [true, false, false]), ("refused", [true, true, false]), ("none", [false; 3])]
    {
        testbed
            .agent
            .load(&format!("{NEVER}\npolicy = 'cacheshield'\npin = ['/pinned']\ntag_no_cache = '{scope}'"))
            .unwrap();
        let is_tagged = |uri| {
            let packet = data(&name(uri), HOUR, b"content");
            testbed.arrive(&from_consumer(&packet)) == from_consumer(&tagged(&packet))
        };
        assert_eq!(["/private", "/cold", "/pinned"].map(is_tagged), expected, "{scope}");
    }

    // Our own tag does not keep a name out of our store once it has earned its place.
    testbed.agent.load("[admission]\npolicy = 'cacheshield'\ntag_no_cache = 'refused'").unwrap();
    let before = testbed.count("events/tagged");
    let misses = (0..40).take_while(|_| !testbed.fetch("/warming")).count() as u64;
    assert!(misses < 40 && testbed.count("events/tagged") - before == misses - 1);
}
