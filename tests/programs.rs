//! Frames through the loaded programs, by `BPF_PROG_TEST_RUN`.

use bytemuck::Zeroable;
use ndn_xdp_common::{Group, wire::Frame};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use crate::support::{cases::*, *};

pub const XDP_DROP: i32 = 1;
pub const XDP_PASS: i32 = 2;
pub const XDP_TX: i32 = 3;
const TCX_NEXT: i32 = -1;

fn teach(harness: &mut Harness) {
    for to in [ROUTER, GROUP] {
        harness.introduce(CONSUMER, to, ROUTER).unwrap();
    }
    for packet in stored().iter().chain(&unstored()) {
        if let Some(interest) = interest_for(packet) {
            harness.run(Program::Learn, &from_router(&interest)).unwrap();
        }
        harness.run(Program::Xdp, &from_consumer(packet)).unwrap();
        assert_eq!(harness.run(Program::Learn, &from_router(packet)).unwrap(), (TCX_NEXT, from_router(packet)));
    }
    assert_eq!(harness.stored().len(), stored().len(), "{:?}", harness.stored());
}

/// Nobody has asked for any Data that these tests send in.
fn counters_for(reason: Reason) -> Vec<Reason> {
    if reason == Reason::Data { vec![reason, Reason::Unsolicited] } else { vec![reason] }
}

#[test]
fn table() {
    needs_root!();
    Harness::with(OBJECT, "", ROUTER, |harness| {
        teach(harness);
        for Case { what, frame, expected } in cases() {
            let expected = match expected {
                Ok(reply) => (XDP_TX, reply, vec![Reason::ServedByXdp]),
                Err(reason) => (XDP_PASS, frame.clone(), counters_for(reason)),
            };
            assert_eq!(harness.observe(Program::Xdp, &frame)?, expected, "{what}");
            assert_eq!(harness.observe(Program::Reply, &frame)?, (TCX_NEXT, frame, vec![]), "TC took {what}");
        }
        Ok(())
    })
    .unwrap();
}

#[test]
fn a_hash_collision_is_a_miss() {
    needs_root!();
    Harness::with(OBJECT, "", ROUTER, |harness| {
        teach(harness);
        for other in ["/a/c", "/a", "/a/b/c"] {
            harness.collide(&name("/a/b"), &name(other))?;
            let frame = from_consumer(&interest(&name(other)));
            assert_eq!(harness.observe(Program::Xdp, &frame)?, (XDP_PASS, frame, vec![Reason::NotStored]));
        }
        Ok(())
    })
    .unwrap();
}

#[test]
fn other_traffic_and_forged_handovers_pass_untouched() {
    needs_root!();
    Harness::with(OBJECT, "", ROUTER, |harness| {
        teach(harness);
        let hit = interest(&name("/a/b"));
        let mut frames = vec![udp((CONSUMER, "192.0.2.1:53".parse()?), (ROUTER, "192.0.2.2:53".parse()?), &hit)];
        for (ethertype, to) in
            [0x0806_u16, 0x0800, 0x86dd, 0x88a8, 0x88b5, 0x88b6].into_iter().flat_map(|e| [(e, ROUTER), (e, mac(9))])
        {
            let mut frame = ethernet(CONSUMER, to, &hit);
            frame[12..14].copy_from_slice(&ethertype.to_be_bytes());
            frames.push(frame);
        }
        for frame in frames {
            assert_eq!(harness.run(Program::Xdp, &frame)?, (XDP_PASS, frame.clone()));
            assert_eq!(harness.run(Program::Reply, &frame)?, (TCX_NEXT, frame));
        }
        Ok(())
    })
    .unwrap();
}

#[test]
fn kernel_and_host_parse_alike() {
    needs_root!();
    let acks = number_field(lp::ACK, 1).repeat(20);
    let mut seeds: Vec<Vec<u8>> = cases().into_iter().map(|case| case.frame).collect();
    let mut packets = [stored(), unstored(), fragments(&stored()[5], 600, 1)].concat();
    packets.push(lp_packet(&[&number_field(81, 1), &acks, &number_field(840, 2)], &interest(&name("/a"))));
    packets.push(interest(&name("/a/b")));
    for packet in &packets {
        seeds.push(from_consumer(packet));
        for (from, to) in testbed::UDP_ENDS {
            seeds.push(udp((CONSUMER, from.parse().unwrap()), (ROUTER, to.parse().unwrap()), packet));
        }
    }

    Harness::with(OBJECT, "[faces]\nvlans = [7]", ROUTER, |harness| {
        let mut random = StdRng::seed_from_u64(2026);
        let mut parsed = 0;
        let mut rejected = 0;
        let scratches = harness::Scratches::of(harness)?;
        for _ in 0..40_000 {
            let mut frame = seeds.choose(&mut random).unwrap().clone();
            for _ in 0..random.random_range(0..3) {
                let at = random.random_range(14..frame.len().min(120) + 1);
                let byte =
                    *[0, 1, 5, 6, 7, 8, 80, 100, 0xfc, 0xfd, 0xfe, 0xff, random.random()].choose(&mut random).unwrap();
                match random.random_range(0..5) {
                    0 => frame.truncate(random.random_range(14..=frame.len())),
                    1 => frame.insert(at, byte),
                    _ if at < frame.len() => frame[at] = byte,
                    _ => {}
                }
            }
            let (verdict, out, counted) = scratches.observe(harness, Program::Xdp, &frame)?;
            assert_eq!((verdict, &out), (XDP_PASS, &frame));
            let mut host = Frame::zeroed();
            let kernel = scratches.first()?;
            let shown = hex::encode(&frame);
            let result = host.read(&frame);
            let route = host.envelope.flow;
            let is_ours = (route.to.mac == ROUTER || route.to.mac == GROUP) && !route.from.mac.is_group();
            let has_our_port = !route.transport.is_udp() || route.to.port == 6363;
            match (result, &counted[..]) {
                (_, [] | [Reason::NotNdn]) if result == Err(Reason::NotNdn) || !has_our_port => {}
                (_, [Reason::OtherAddress]) if !is_ours => {}
                (_, [Reason::OtherVlan]) if route.tag.id() != 7 && route.tag.0 != 0 => {}
                (Err(Reason::NotNdn), [Reason::Unsupported]) => {
                    assert_eq!(host.envelope.parse_unusual(&frame[..], frame.len()), Ok(()), "{shown}");
                }
                (Err(reason), _) => {
                    assert_eq!(counted, [reason], "{shown}");
                    rejected += 1;
                }
                (Ok(()), _) => {
                    let expected = if host.packet.kind == tlv::DATA { Reason::Data } else { Reason::NotStored };
                    assert_eq!(counted, counters_for(expected), "{shown}");
                    let link = |frame: &Frame| {
                        (frame.lp.flags, frame.lp.payload, frame.lp.token.len, frame.lp.acks.len, frame.lp.count)
                    };
                    assert_eq!(
                        (kernel.frame.envelope, link(&kernel.frame), kernel.frame.packet),
                        (host.envelope, link(&host), host.packet),
                        "{shown}"
                    );
                    assert_eq!(kernel.set_hash, harness.set_hash(host.packet.name.of(&frame)), "{shown}");
                    parsed += 1;
                }
            }
            assert!(counted.iter().all(|reason| reason.group() != Group::Served));
        }
        assert!(parsed > 10_000 && rejected > 10_000, "{parsed} parsed, {rejected} rejected");
        Ok(())
    })
    .unwrap();
}

#[test]
fn programs_use_under_half_of_the_verifiers_limit() {
    needs_root!();
    Harness::with(OBJECT, "", ROUTER, |harness| {
        use Program::*;
        for program in [Xdp, XdpGeneric, Reply, Learn, ReplyIp, LearnIp] {
            let count = harness.verified_instructions(program).unwrap();
            say(&format!("{}: {count} instructions verified", program.name()));
            assert!(count < 500_000);
        }
        Ok(())
    })
    .unwrap();
}
