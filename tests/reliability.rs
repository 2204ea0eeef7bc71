//! NDNLPv2 link reliability.

use crate::support::{
    decode::{Fields, packet_in, reassemble},
    testbed::*,
    *,
};

fn reliable(tx_sequence: u64, acks: &[u64], packet: &[u8]) -> Vec<u8> {
    let acks: Vec<u8> = acks.iter().flat_map(|&ack| number_field(lp::ACK, ack)).collect();
    lp_packet(&[&number_field(lp::SEQUENCE, tx_sequence), &acks, &number_field(lp::TX_SEQUENCE, tx_sequence)], packet)
}

fn idle(acks: &[u64]) -> Vec<u8> {
    lp_packet(&[&acks.iter().flat_map(|&ack| number_field(lp::ACK, ack)).collect::<Vec<u8>>()], &[])
}

/// The same conversation, over any kind of face.
fn converse(
    send: &dyn Fn(&[u8]),
    at_consumer: &dyn Fn() -> Vec<u8>,
    at_forwarder: &dyn Fn() -> Vec<u8>,
    forwarder_sends: &dyn Fn(&[u8]),
) {
    let expect_hit = |tx_sequence, size: usize| {
        let reply = reassemble(at_consumer);
        assert_eq!(reply.data, sized_data(&name(&format!("/{size}")), size));
        assert_eq!(
            reply.parts.iter().flat_map(|fragment| fragment.numbers(lp::ACK)).collect::<Vec<_>>(),
            [tx_sequence]
        );
        assert!(reply.parts.iter().all(|fragment| fragment.get(lp::TX_SEQUENCE).is_none()));
    };
    for size in [100, 8000] {
        for acks in [vec![], vec![7], (0..100).collect()] {
            send(&reliable(u64::MAX, &acks, &interest(&name(&format!("/{size}")))));
            expect_hit(u64::MAX, size);
            if !acks.is_empty() {
                assert_eq!(at_forwarder(), idle(&acks));
            }
        }
    }

    // Our Ack must not overtake those that the forwarder still owes.
    for tx_sequence in 1..=3 {
        let miss = reliable(tx_sequence, &[9], &interest(&name("/miss")));
        send(&miss);
        assert_eq!(at_forwarder(), miss);
    }
    forwarder_sends(&idle(&[1]));
    assert_eq!(at_consumer(), idle(&[1]));
    send(&reliable(4, &[], &interest(&name("/100"))));
    assert_eq!(Fields::of(&at_consumer()).numbers(lp::ACK), [2, 3]);
    expect_hit(4, 100);
    send(&reliable(5, &[], &interest(&name("/100"))));
    expect_hit(5, 100);
}

#[test]
fn hits_are_acknowledged_and_piggybacked_acks_reach_the_forwarder() {
    needs_root!();
    for setup in Setup::all() {
        let testbed = Testbed::with(setup, "");
        testbed.add_addresses();
        for size in [100, 8000] {
            testbed.forward(&sized_data(&name(&format!("/{size}")), size));
        }
        converse(
            &|packet| testbed.consumer.send(&from_consumer(packet)).unwrap(),
            &|| packet_in(&testbed.next(&testbed.consumer).frame).to_vec(),
            &|| packet_in(&testbed.next(&testbed.forwarder).frame).to_vec(),
            &|packet| testbed.forwarder.send(&from_router(packet)).unwrap(),
        );
        testbed.assert_silence();

        set_offloads(&testbed.router, "lan rx off tx off");
        for (ends, offload) in UDP_ENDS.into_iter().flat_map(|ends| [(ends, "on"), (ends, "off")]) {
            set_offloads(&testbed.outside, &format!("eth0 rx off tx {offload}"));
            let face = UdpFace::answered(&testbed, ends);
            converse(
                &|packet| face.consumer.send(packet),
                &|| face.consumer.next(),
                &|| face.forwarder.next(),
                &|packet| face.forwarder.send(packet),
            );
        }
    }
}
