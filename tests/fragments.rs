//! Data of several frames: learning it, and serving it.

use crate::support::{testbed::*, *};

#[test]
fn data_of_any_size_is_served_whole_within_the_mtu() {
    needs_root!();
    for setup in Setup::all() {
        let testbed = Testbed::with(setup, "");
        for size in [1470, 1499, 1500, 1501, 2816, 2817, 8000, 8799, 8800] {
            let name = name(&format!("/{size}"));
            testbed.forward(&sized_data(&name, size));
            for token in [&[][..], &[9; 7], &[9; 32]] {
                let reply = testbed.try_frame(&from_consumer(&with_token(token, &interest(&name)))).unwrap();
                assert_eq!(reply.data, sized_data(&name, size));
                assert_eq!(reply.parts[0].get(lp::PIT_TOKEN).unwrap_or_default(), token);
                assert!(reply.parts.len() <= size.div_ceil(1400));
                assert!(reply.parts[0].numbers(lp::SEQUENCE).iter().all(|&sequence| sequence >> 62 == 2));
            }
        }
        testbed.forward(&sized_data(&name("/over"), 8801));
        assert!(!testbed.hits("/over"));
    }
}

#[test]
fn link_fragments_may_be_lost_repeated_reordered_inconsistent_or_wrap() {
    needs_root!();
    let testbed = Testbed::new("");
    let cut = |uri: &str, fragment, sequence| fragments(&sized_data(&name(uri), 4000), fragment, sequence);
    let pick =
        |parts: Vec<Vec<u8>>, order: &[usize]| order.iter().map(|&index| parts[index].clone()).collect::<Vec<_>>();
    let (first, second) = (cut("/mixed/1", 1400, 500), cut("/mixed/2", 1400, 503));
    for packets in [
        cut("/wrapping", 1400, u64::MAX),
        pick(cut("/reordered", 1400, 100), &[2, 0, 1]),
        pick(cut("/repeated", 1400, 200), &[0, 0, 1, 1, 2, 2]),
        first.into_iter().zip(second).flat_map(<[_; 2]>::from).collect(),
        pick(cut("/lost", 1400, 300), &[0, 2]),
        pick(cut("/headless", 1400, 600), &[1, 2]),
        [
            pick(cut("/counts", 1400, 400), &[0, 1]),
            pick(cut("/counts", 1000, 400), &[2]),
            pick(cut("/counts", 1400, 400), &[2]),
        ]
        .concat(),
        [
            pick(cut("/bytes", 1400, 700), &[0]),
            pick(cut("/other", 1400, 700), &[1]),
            pick(cut("/bytes", 1400, 700), &[1, 2]),
        ]
        .concat(),
        [pick(cut("/length", 1400, 800), &[0, 1]), pick(cut("/length", 1399, 800), &[2])].concat(),
    ] {
        testbed.leave(&packets);
    }
    testbed.leave(&pick(cut("/late", 1400, 900), &[0, 1]));
    testbed.status();
    sleep_ms(600);
    testbed.leave(&pick(cut("/late", 1400, 900), &[2]));

    let stored = testbed.stored();
    assert_eq!(stored, ["/mixed/1", "/mixed/2", "/repeated", "/wrapping", "/reordered"]);
    for uri in stored {
        assert_eq!(testbed.ask(&interest(&name(&uri))).unwrap(), sized_data(&name(&uri), 4000));
    }
}

/// The IPv4 fragments of a datagram from the router, each with `size` bytes of it.
fn ip_fragments(uri: &str, id: u16, size: usize) -> Vec<Vec<u8>> {
    let (consumer, router) = UDP_ENDS[0];
    let whole =
        udp((ROUTER, router.parse().unwrap()), (CONSUMER, consumer.parse().unwrap()), &sized_data(&name(uri), 4000));
    let (header, datagram) = etherparse::Ipv4Header::from_slice(&whole[14..]).unwrap();
    let fragment = |(index, bytes): (usize, &[u8])| {
        let mut header = etherparse::Ipv4Header { identification: id, dont_fragment: false, ..header.clone() };
        header.more_fragments = (index + 1) * size < datagram.len();
        header.fragment_offset = ((index * size / 8) as u16).try_into().unwrap();
        header.set_payload_len(bytes.len()).unwrap();
        header.header_checksum = header.calc_header_checksum();
        [&whole[..14], &header.to_bytes(), bytes].concat()
    };
    datagram.chunks(size).enumerate().map(fragment).collect()
}

#[test]
fn ip_fragments_may_be_lost_repeated_reordered_or_inconsistent() {
    needs_root!();
    let testbed = Testbed::new("");
    for (uri, id, fragment, order) in [
        ("/reordered", 1, 1480, &[2, 1, 0][..]),
        ("/repeated", 2, 1480, &[0, 1, 1, 0, 2]),
        ("/lost", 3, 1480, &[0, 2]),
        ("/overlap", 4, 1480, &[0]),
        ("/overlap", 4, 1400, &[1, 2]),
        // Two datagrams that share an identifier, and together look whole.
        ("/mixed/1", 5, 1480, &[0, 1]),
        ("/mixed/2", 5, 1480, &[2]),
        ("/wrapping", u16::MAX, 1480, &[0, 1, 2]),
        ("/zero", 0, 1480, &[0, 1, 2]),
    ] {
        order.iter().for_each(|&index| testbed.forwarder.send(&ip_fragments(uri, id, fragment)[index]).unwrap());
    }
    assert_eq!(testbed.stored(), ["/zero", "/repeated", "/wrapping", "/reordered"]);
    assert_eq!(testbed.ask(&interest(&name("/reordered"))).unwrap(), sized_data(&name("/reordered"), 4000));
}

#[test]
fn link_fragments_inside_ip_fragments_are_learned() {
    needs_root!();
    let testbed = Testbed::new("");
    testbed.add_addresses();
    for (version, ends) in UDP_ENDS.into_iter().enumerate() {
        let face = UdpFace::answered(&testbed, ends);
        let name = name(&format!("/{version}"));
        fragments(&sized_data(&name, 8800), 8700, 1).iter().for_each(|packet| face.leave(packet));
        testbed.status();
        assert_eq!(face.ask(&interest(&name)).unwrap().data, sized_data(&name, 8800));
    }
}

#[test]
fn fragments_of_refused_data_do_not_reach_the_agent() {
    needs_root!();
    Harness::with(OBJECT, "[admission]\nnever = ['/a']", ROUTER, |harness| {
        let link =
            fragments(&sized_data(&name("/a"), 4000), 1400, 1).iter().map(|packet| from_router(packet)).collect();
        for frames in [link, ip_fragments("/a", 1, 1480)] {
            let counted: Vec<Reason> =
                frames.iter().flat_map(|frame| harness.observe(Program::Learn, frame).unwrap().2).collect();
            assert_eq!(counted, [Reason::Never]);
        }
        Ok(())
    })
    .unwrap();
}
