//! What the kernel counts for each face, and what it refuses. The test plays the forwarder.

use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::{decode::packet_in, testbed::*, *};

/// Nothing is refused under three quarters of this.
const SMALL_PIT: &str = "[flooding]\npit_capacity = 300\n";
const SHARE: std::ops::RangeInclusive<usize> = 225..=240;
const CONGESTION_NACK: &[u8] = &[0xfd, 0x03, 0x20, 0x05, 0xfd, 0x03, 0x21, 0x01, 50];

fn lasting(uri: &str, millis: u64) -> Vec<u8> {
    interest_with(&name(uri), &[&nonce(), &element(tlv::INTEREST_LIFETIME, &integer(millis))])
}

fn drain(port: &Port) -> Vec<Vec<u8>> {
    std::iter::from_fn(|| port.receive(Duration::from_millis(50)).unwrap()).map(|received| received.frame).collect()
}

/// The agent's scan of the PIT may leave out what arrives meanwhile until its next one, so an exact count needs it to stand still.
fn between_scans<T>(testbed: &Testbed, send: impl FnOnce() -> T) -> T {
    testbed.agent.process.signal(Signal::SIGSTOP).unwrap();
    // Its threads run on until one of them has taken the signal.
    nix::sys::wait::waitpid(testbed.agent.process.pid(), Some(nix::sys::wait::WaitPidFlag::WUNTRACED)).unwrap();
    let result = send();
    testbed.agent.process.signal(Signal::SIGCONT).unwrap();
    result
}

/// Sends 400 packets at once, and gives the frames that reach the forwarder.
fn burst(testbed: &Testbed, from: Mac, mut packet: impl FnMut(u64) -> Vec<u8>) -> Vec<Vec<u8>> {
    let frames: Vec<Vec<u8>> = (0..400).map(|number| ethernet(from, ROUTER, &packet(number))).collect();
    between_scans(testbed, || {
        frames.iter().for_each(|frame| testbed.consumer.send(frame).unwrap());
        drain(&testbed.forwarder)
    })
}

fn account(testbed: &Testbed) -> Value {
    let faces = testbed.status()["flooding"]["faces"].take();
    faces.as_array().unwrap().iter().find(|face| face["remote"] == format!("ether://[{CONSUMER}]")).unwrap().clone()
}

/// Gives a status that has the consumer limited. A limit shows only briefly after a refusal, so the flood goes on meanwhile.
fn status_when_limited(testbed: &Testbed) -> Value {
    let status = wait_for("a limit", || {
        testbed.consumer.send(&from_consumer(&lasting(&format!("/flood/{}", rand::random::<u64>()), 1000)))?;
        Ok(Some(testbed.status()).filter(|status| limit_in(status).is_some()))
    });
    drain(&testbed.forwarder);
    status.unwrap()
}

fn limit_in(status: &Value) -> Option<&Value> {
    status["flooding"]["limited"].as_array()?.iter().find(|limit| limit["remote"] == format!("ether://[{CONSUMER}]"))
}

/// Waits until all that is pending has expired and every limit has lifted.
fn calm_down(testbed: &Testbed) {
    let is_calm = |flooding: &Value| flooding["pending"] == 0 && flooding["limited"] == json!([]);
    (0..4).find(|_| wait_for("calm", || Ok(is_calm(&testbed.status()["flooding"]).then_some(()))).is_ok()).unwrap();
}

#[test]
fn the_estimate_allows_for_answers_retransmission_prefixes_and_lifetimes() {
    needs_root!();
    let testbed = Testbed::unanswered(Setup::PLAIN, "[admission]\nnever = ['/']\ntag_no_cache = 'none'");
    let pending_after = |arriving: &[Vec<u8>], leaving: &[Vec<u8>]| {
        arriving.iter().for_each(|packet| drop(testbed.arrive(&from_consumer(packet))));
        testbed.leave(leaving);
        account(&testbed)["pending"].as_u64().unwrap()
    };
    let answer = |uri: &str| data(&name(uri), HOUR, b"");
    let long = "/abcdefgh".repeat(50);
    assert_eq!(pending_after(&[lasting("/a", HOUR), lasting("/a", HOUR), lasting("/b", HOUR)], &[]), 2);
    assert_eq!(account(&testbed)["pending_bytes"], 2 * from_consumer(&lasting("/a", HOUR)).len());
    assert_eq!(pending_after(&[selective("/a", &[MUST_BE_FRESH])], &[answer("/unasked")]), 3);
    assert_eq!(pending_after(&[], &[answer("/a"), lp_packet(&[CONGESTION_NACK], &interest(&name("/b")))]), 0);
    assert_eq!(pending_after(&[selective("/film", &[CAN_BE_PREFIX])], &[]), 1);
    assert_eq!(pending_after(&[], &fragments(&sized_data(&name("/film/v=1/seg=0"), 4000), 1400, 7)), 0);
    let too_long = [name(&long), name(&long)].concat();
    assert_eq!(pending_after(&[interest(&too_long)], &[]), 1);
    assert_eq!(pending_after(&[], &[data(&too_long, HOUR, b"")]), 0);
    assert_eq!(pending_after(&[lasting("/c", HOUR), lasting("/brief", 1)], &[answer("/unasked")]), 1);
    assert_eq!(pending_after(&fragments(&sized_data(&name("/upstream"), 4000), 1400, 99), &[]), 1);
    let counts = ["interests", "data", "nacks", "drops"].map(|key| account(&testbed)[key].as_u64().unwrap());
    assert_eq!(counts, [8, 5, 1, 0]);
}

#[test]
fn no_kind_of_frame_carries_a_flood_past_us() {
    needs_root!();
    let uri = |number: u64| format!("/flood/{number}");
    type Maker<'a> = &'a dyn Fn(u64) -> Vec<u8>;
    let kinds: [(&str, Maker<'_>); 10] = [
        ("plain", &|number| interest(&name(&uri(number)))),
        ("long names", &|number| {
            interest(&[name(&"/abcdefgh".repeat(50)), name(&"/abcdefgh".repeat(9)), name(&uri(number))].concat())
        }),
        ("parameters", &|number| interest_with(&name(&uri(number)), &[&nonce(), &element(36, b"x")])),
        ("no nonce", &|number| interest_with(&name(&uri(number)), &[])),
        ("digests", &|number| interest(&[name("/same"), element(1, &[number.to_be_bytes(); 4].concat())].concat())),
        ("first fragments", &|number| fragments(&interest(&name(&uri(number))), 12, 9 * number).remove(0)),
        ("one-byte fragments", &|number| fragments(&interest(&name(&uri(number))), 1, 99 * number).remove(0)),
        ("stray fragments", &|number| fragments(&interest(&name(&uri(number))), 12, (1 << 40) + 9 * number).remove(1)),
        ("added Acks", &|number| lp_packet(&[&number_field(lp::ACK, number)], &interest(&name(&uri(number))))),
        ("garbage", &|number| [&[5, 0xfd, 0, 30][..], &number.to_be_bytes(), &[0xff; 22]].concat()),
    ];
    for ((kind, packet), setup) in kinds.into_iter().zip(Setup::all().into_iter().cycle()) {
        let testbed = Testbed::with(setup, SMALL_PIT);
        let passed = burst(&testbed, CONSUMER, packet);
        let (idle, interests): (Vec<_>, Vec<_>) =
            passed.iter().partition(|frame| packet_in(frame).len() == 14 && frame[14] == 100);
        assert!(SHARE.contains(&interests.len()), "{kind}: {} passed", interests.len());
        assert_eq!(account(&testbed)["drops"], 400 - interests.len(), "{kind}");
        // The forwarder must still get every Ack.
        assert_eq!(idle.len(), if kind == "added Acks" { 400 - interests.len() } else { 0 }, "{kind}");
    }
}

#[test]
fn no_answer_or_variant_hides_a_lasting_interest() {
    needs_root!();
    let testbed = Testbed::new(SMALL_PIT);
    testbed.add_addresses();
    let lifetime = |millis| element(tlv::INTEREST_LIFETIME, &integer(millis));
    let long = |uri: &str| [name(&"/abcdefgh".repeat(50)), name(&"/abcdefgh".repeat(9)), name(uri)].concat();
    for (name, parameters) in [(&name as &dyn Fn(&str) -> Vec<u8>, element(36, b"x")), (&long, Vec::new())] {
        for (uri, millis) in [("/brief", 100), ("/lasting", HOUR)] {
            testbed.arrive(&from_consumer(&interest_with(&name(uri), &[&nonce(), &lifetime(millis), &parameters])));
        }
        testbed.leave(&[data(&name("/brief"), HOUR, b"")]);
    }
    let twice = lasting("/twice", HOUR);
    (0..2).for_each(|_| drop(testbed.arrive(&from_consumer(&twice))));
    testbed.leave(&[lp_packet(&[&[0xfd, 0x03, 0x20, 0x05, 0xfd, 0x03, 0x21, 0x01, 100]], &twice)]);
    sleep_ms(4100);
    assert_eq!(account(&testbed)["pending"], 3);
    let variants = [lasting("/variant", HOUR), selective("/variant", &[MUST_BE_FRESH])];
    variants.iter().for_each(|interest| drop(testbed.arrive(&from_consumer(interest))));
    testbed.leave(&[lp_packet(&[CONGESTION_NACK], &variants[1])]);
    assert_eq!(account(&testbed)["pending"], 5);

    let (from, to) = (UDP_ENDS[0].0.parse().unwrap(), UDP_ENDS[0].1.parse().unwrap());
    let socket = Socket::open(&testbed.router, UDP_ENDS[0].1, UDP_ENDS[0].0);
    between_scans(&testbed, || {
        for number in 0..400 {
            let datagram = |mac| udp((CONSUMER, from), (mac, to), &interest(&name(&format!("/{number}"))));
            testbed
                .consumer
                .send(&if number % 2 == 0 { datagram(Mac(Mac::BITS)) } else { with_vlan(0, &datagram(ROUTER)) })
                .unwrap();
        }
    });
    assert!(SHARE.contains(&(5 + std::iter::from_fn(|| socket.within(Duration::from_millis(50))).count())));
}

/// Puts `extra` after an IP header. For IPv6 it is extension headers, of which the first is of the kind `first`.
fn behind(extra: &[u8], first: u8, frame: &[u8]) -> Vec<u8> {
    let is_v4 = frame[14] == 0x45;
    let (end, length_at) = if is_v4 { (34, 16) } else { (54, 18) };
    let mut frame = [&frame[..end], extra, &frame[end..]].concat();
    let length = u16::from_be_bytes([frame[length_at], frame[length_at + 1]]) + extra.len() as u16;
    frame[length_at..length_at + 2].copy_from_slice(&length.to_be_bytes());
    if is_v4 {
        frame[14] += extra.len() as u8 / 4;
        seal_ipv4(&mut frame);
    } else {
        frame[20] = first;
    }
    frame
}

fn seal_ipv4(frame: &mut [u8]) {
    let checksum = etherparse::Ipv4Header::from_slice(&frame[14..]).unwrap().0.calc_header_checksum();
    frame[24..26].copy_from_slice(&checksum.to_be_bytes());
}

/// Two fragments, of which the first has only the UDP header.
fn ip_fragments(frame: &[u8], id: u16) -> Vec<Vec<u8>> {
    let is_v4 = frame[14] == 0x45;
    let (header, datagram) = frame.split_at(if is_v4 { 34 } else { 54 });
    let fragment = |bytes: &[u8], offset: u16, has_more: bool| {
        let mut frame = [header, bytes].concat();
        if is_v4 {
            let fields = [20 + bytes.len() as u16, id, u16::from(has_more) << 13 | offset >> 3];
            frame[16..22].copy_from_slice(&fields.map(u16::to_be_bytes).concat());
            seal_ipv4(&mut frame);
            return frame;
        }
        frame[18..20].copy_from_slice(&(bytes.len() as u16).to_be_bytes());
        behind(&[17 << 8, offset | u16::from(has_more), 0, id].map(u16::to_be_bytes).concat(), 44, &frame)
    };
    vec![fragment(&datagram[..8], 0, true), fragment(&datagram[8..], 8, false)]
}

#[test]
fn no_ip_option_extension_header_or_fragment_carries_a_flood_past_us() {
    needs_root!();
    let options = |next: u8| [next, 0, 1, 4, 0, 0, 0, 0];
    type Maker<'a> = &'a dyn Fn(&[u8], u16) -> Vec<Vec<u8>>;
    let kinds: [(&str, usize, Maker<'_>); 7] = [
        ("an option", 0, &|frame, _| vec![behind(&[1, 1, 1, 0], 0, frame)]),
        ("fragments", 0, &ip_fragments),
        ("fragments with options", 0, &|frame, id| {
            ip_fragments(frame, id).iter().map(|it| behind(&[1; 40], 0, it)).collect()
        }),
        ("hop-by-hop options", 1, &|frame, _| vec![behind(&options(17), 0, frame)]),
        ("a chain of options", 1, &|frame, _| {
            vec![behind(&[options(60), options(60), options(17)].concat(), 0, frame)]
        }),
        ("IPv6 fragments", 1, &ip_fragments),
        ("options before fragments", 1, &|frame, id| {
            ip_fragments(frame, id).iter().map(|it| behind(&options(44), 60, it)).collect()
        }),
    ];
    for ((kind, family, frames), setup) in kinds.into_iter().zip(Setup::all().into_iter().cycle()) {
        let testbed = Testbed::with(setup, SMALL_PIT);
        let (from, to) = UDP_ENDS[family];
        testbed.add_addresses();
        let socket = Socket::open(&testbed.router, to, from);
        between_scans(&testbed, || {
            for number in 0..400 {
                let interest = lasting(&format!("/flood/{number}"), 4000);
                let frame = udp((CONSUMER, from.parse().unwrap()), (ROUTER, to.parse().unwrap()), &interest);
                frames(&frame, number).iter().for_each(|frame| testbed.consumer.send(frame).unwrap());
            }
        });
        socket.next();
        let passed = 1 + std::iter::from_fn(|| socket.within(Duration::from_millis(50))).count();
        assert!(SHARE.contains(&passed), "{kind}: {passed} passed");
    }
}

#[test]
fn no_odd_destination_escapes_the_count_or_the_ration() {
    needs_root!();
    let everyone = Mac(Mac::BITS);
    for (mac, to) in [(ROUTER, "224.0.23.170:56363"), (ROUTER, "192.0.2.255:6363"), (everyone, UDP_ENDS[0].1)] {
        let testbed = Testbed::new(&format!("{SMALL_PIT}new_faces = 4"));
        testbed.add_addresses();
        let send = |from: &str, number: u32| {
            let interest = lasting(&format!("/{from}/{number}"), HOUR);
            testbed
                .consumer
                .send(&udp((CONSUMER, from.parse().unwrap()), (mac, to.parse().unwrap()), &interest))
                .unwrap();
        };
        (0..400).for_each(|number| send(UDP_ENDS[0].0, number));
        (0..2000).for_each(|host| send(&format!("10.0.{}.{}:6363", host / 250, host % 250), 0));
        let is_limited = || Ok((testbed.count("dropped/new_face") > 1000).then_some(()));
        wait_for("the ration", is_limited).unwrap();
        assert!((225..300).contains(&testbed.status()["flooding"]["pending"].as_u64().unwrap()), "{to}");
    }
}

#[test]
fn a_strict_ration_of_new_faces_does_not_outlast_its_policy() {
    needs_root!(Alone);
    let testbed = Testbed::new("[flooding]\nnew_faces_per_second = 0.01");
    sleep_ms(2100);
    let passes = |number: u64| {
        let dropped = testbed.count("dropped/new_face");
        testbed.consumer.send(&ethernet(Mac(6 | number << 8), ROUTER, &interest(&name("/a")))).unwrap();
        let fate = || match testbed.forwarder.receive(Duration::ZERO)? {
            Some(_) => Ok(Some(true)),
            None => Ok((testbed.count("dropped/new_face") > dropped).then_some(false)),
        };
        wait_for("the Interest's fate", fate).unwrap()
    };
    assert_eq!((0..300).filter(|&number| passes(number)).count(), 256);
    testbed.agent.load("").unwrap();
    wait_for("a new face", || Ok(passes(rand::random::<u32>().into()).then_some(()))).unwrap();
}

#[test]
fn hits_data_and_exempt_traffic_pass_a_full_share_and_the_limit_lifts() {
    needs_root!(Long);
    let testbed =
        Testbed::new(&format!("{SMALL_PIT}exempt_faces = ['ether://[{}]']\nexempt_prefixes = ['/sync']", mac(9)));
    testbed.fetch("/stored");
    assert!(SHARE.contains(&burst(&testbed, CONSUMER, |number| lasting(&format!("/flood/{number}"), 5000)).len()));
    assert!(testbed.hits("/stored"));
    testbed.forward(&data(&name("/upstream"), HOUR, b""));
    assert_eq!(burst(&testbed, CONSUMER, |number| lasting(&format!("/sync/{number}"), 1)).len(), 400);
    assert_eq!(burst(&testbed, mac(9), |number| lasting(&format!("/flood/{number}"), 1)).len(), 400);

    let status = status_when_limited(&testbed);
    let limit = limit_in(&status).unwrap();
    assert!(
        limit["reason"].as_str().unwrap().contains("more than its share") && limit["prefixes"] == json!(["/flood"]),
        "{limit}"
    );
    assert_eq!(status["alarms"][0]["kind"], "interest_flooding");
    calm_down(&testbed);
    let passed = burst(&testbed, CONSUMER, |number| lasting(&format!("/flood/{number}"), HOUR)).len();
    assert!(SHARE.contains(&passed), "{passed} passed");

    // A stalled agent punishes nobody.
    testbed.agent.process.signal(Signal::SIGSTOP).unwrap();
    sleep_ms(2200);
    let passed = burst(&testbed, CONSUMER, |number| lasting(&format!("/more/{number}"), 1)).len();
    assert_eq!(passed, 400);
}

#[test]
fn observing_counts_the_drops_and_makes_none() {
    needs_root!();
    let testbed = Testbed::new(&format!("observe_only = true\n{SMALL_PIT}[admission]\npolicy = 'cacheshield'"));
    assert!(!testbed.fetch("/once") && testbed.hits("/once"));
    assert_eq!(burst(&testbed, CONSUMER, |number| lasting(&format!("/flood/{number}"), HOUR)).len(), 400);
    assert!(
        SHARE.contains(&(400 - testbed.count("events/would_drop") as usize))
            && testbed.count("dropped/over_share") == 0
    );
    assert_eq!(status_when_limited(&testbed)["alarms"][0]["kind"], "interest_flooding");

    testbed.agent.load(SMALL_PIT).unwrap();
    assert!(burst(&testbed, CONSUMER, |number| lasting(&format!("/again/{number}"), HOUR)).len() < 20);
    testbed.agent.load("[flooding]\npolicy = 'off'").unwrap();
    assert_eq!(burst(&testbed, CONSUMER, |number| lasting(&format!("/free/{number}"), HOUR)).len(), 400);
}

#[test]
fn the_excess_is_nacked_and_acknowledged_where_the_face_allows_it() {
    needs_root!();
    for setup in [Setup::PLAIN, Setup::NATIVE] {
        let testbed = Testbed::with(setup, &format!("{SMALL_PIT}excess = 'nack'"));
        testbed.add_addresses();
        let faces = UDP_ENDS.map(|ends| UdpFace::open(&testbed, ends));
        faces.iter().for_each(|face| face.leave(&data(&name("/greeting"), HOUR, b"")));
        let passed = burst(&testbed, CONSUMER, |number| lasting(&format!("/flood/{number}"), HOUR)).len();
        assert_eq!(
            (drain(&testbed.consumer).len(), testbed.count("events/nacked") as usize),
            (400 - passed, 400 - passed)
        );

        let refused = lasting("/flood/more", HOUR);
        let token = element(lp::PIT_TOKEN, b"tok");
        let reliable =
            lp_packet(&[&number_field(lp::SEQUENCE, 1), &token, &number_field(lp::TX_SEQUENCE, 7)], &refused);
        let nack = lp_packet(&[&token, CONGESTION_NACK, &number_field(lp::ACK, 7)], &refused);
        testbed.consumer.send(&from_consumer(&reliable)).unwrap();
        assert_eq!(testbed.next(&testbed.consumer).frame, from_router(&nack));
        for face in &faces {
            // Until it has its share too.
            for round in 0..2 {
                (0..40).for_each(|number| face.consumer.send(&lasting(&format!("/flood/{round}-{number}"), HOUR)));
                while face.consumer.within(Duration::from_millis(200)).is_some() {}
            }
            face.consumer.send(&reliable);
            assert_eq!(face.consumer.next(), nack);
        }
        // ndnd, known by its token, would take a Nack for an Interest.
        testbed.consumer.send(&from_consumer(&with_token(b"ndnd-6", &refused))).unwrap();
        testbed.assert_silence();

        testbed.agent.load(SMALL_PIT).unwrap();
        testbed.consumer.send(&from_consumer(&reliable)).unwrap();
        assert_eq!(
            testbed.next(&testbed.consumer).frame,
            from_router(&element(lp::LP_PACKET, &number_field(lp::ACK, 7)))
        );
        testbed.assert_silence();
    }
}

#[test]
fn new_addresses_share_one_budget_and_ten_answers_over_two_seconds_end_it() {
    needs_root!(Alone);
    let testbed = Testbed::unanswered(Setup::PLAIN, SMALL_PIT);
    let is_established = |answers: std::ops::Range<u32>| {
        answers.for_each(|number| assert!(!testbed.fetch(&format!("/honest/{number}"))));
        account(&testbed)["established"] == true
    };
    assert!(!is_established(0..1));
    sleep_ms(2000);
    assert!(!is_established(1..9) && is_established(9..10));

    // Each forged address gets its one Interest answered, which must buy neither a face nor a share.
    let mut sources = std::collections::HashSet::new();
    for number in 0..3000_u64 {
        testbed
            .consumer
            .send(&ethernet(Mac(6 | number << 8), ROUTER, &interest(&name(&format!("/x/{number}")))))
            .unwrap();
        while let Some(Received { frame, .. }) = testbed.forwarder.receive(Duration::ZERO).unwrap() {
            let parsed = ndn_xdp_common::wire::Frame::parse(&frame).unwrap();
            sources.insert(parsed.envelope.flow.from.mac.0);
            let answer = data(parsed.packet.name.of(&frame), HOUR, b"");
            testbed.forwarder.send(&ethernet(ROUTER, parsed.envelope.flow.from.mac, &answer)).unwrap();
        }
    }
    assert!((32..=40).contains(&sources.len()), "{}", sources.len());
    let flood =
        |from: &u64| burst(&testbed, Mac(*from), |number| lasting(&format!("/flood/{from}/{number}"), HOUR)).len();
    let held: usize = sources.iter().take(20).map(flood).sum();
    assert!((225..=290).contains(&held), "{held}");
    drain(&testbed.consumer);
    assert!(is_established(10..20));
}

#[test]
fn what_this_host_only_routes_is_not_limited() {
    needs_root!();
    let testbed = Testbed::unanswered(Setup::PLAIN, SMALL_PIT);
    let from = (CONSUMER, "192.0.2.1:6363".parse().unwrap());
    let to = (ROUTER, "198.51.100.7:6363".parse().unwrap());
    (0..400)
        .for_each(|number| testbed.consumer.send(&udp(from, to, &interest(&name(&format!("/far/{number}"))))).unwrap());
    wait_for("all", || Ok((testbed.count("missed/not_stored") == 400).then_some(()))).unwrap();
    assert_eq!(testbed.status()["flooding"]["pending"], 0);
}
