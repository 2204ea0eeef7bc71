//! Real traffic from shared/data/captures.

use std::{collections::BTreeMap, fs::File, path::Path};

use ndn_xdp_common::wire::Frame;
use pcap_file::{DataLink, pcap::PcapReader};

use crate::{
    programs::XDP_PASS,
    signatures::assert_only_the_original_verifies,
    support::{offline::Desk, *},
};

/// The frames of a capture, made Ethernet if they are not.
fn frames(path: &Path) -> Vec<Vec<u8>> {
    let mut reader = PcapReader::new(File::open(path).unwrap()).unwrap();
    let link = reader.header().datalink;
    let mut frames = Vec::new();
    while let Some(packet) = reader.next_raw_packet() {
        let bytes = packet.unwrap().data;
        let addresses = [ROUTER.octets(), CONSUMER.octets()].concat();
        frames.push(match link {
            DataLink::ETHERNET => bytes.to_vec(),
            DataLink::LINUX_SLL => [&addresses, &bytes[14..]].concat(),
            _ => [&addresses[..], &[0x88, 0x0b], &bytes].concat(),
        });
    }
    frames
}

#[test]
fn every_frame_is_classified_and_passed_untouched() {
    needs_root!();
    needs_data!();
    // What each capture holds, by its own description and by ndndump. The rest are TCP or PPP.
    let expected: BTreeMap<&str, &str> = [
        ("nfd-ethernet", "6 data, 15 fragment, 1 nack, 7 not_stored"),
        ("nfd-udp-default", "6 data, 15 fragment, 1 nack, 7 not_stored"),
        ("nfd-udp-reliable", "6 data, 15 fragment, 4 idle, 1 nack, 7 not_stored"),
        ("ethernet", "1 unsupported"),
        ("ipv4-udp-fragmented", "1 data, 3 fragment, 1 not_stored, 3 unsupported"),
        ("ipv6-udp-fragmented", "1 data, 3 fragment, 1 not_stored, 1 unsupported"),
        ("linux-sll-udp4", "1 data, 1 not_stored"),
        ("linux-sll-udp6", "1 data, 1 not_stored, 1 unsupported"),
        ("nameuri", "1 data"),
        ("ndnlpv2", "1 data, 2 fragment, 1 idle, 1 malformed, 5 nack, 1 not_stored, 1 unsupported"),
        ("packet03", "1 data, 1 not_stored, 1 parameters"),
    ]
    .into();
    Harness::with(OBJECT, "", ROUTER, |harness| {
        let mut found = BTreeMap::new();
        for folder in ["current", "ndn-tools"] {
            for path in
                std::fs::read_dir(shared_data().join("captures").join(folder))?.map(|entry| entry.unwrap().path())
            {
                let mut counts = BTreeMap::new();
                for mut frame in
                    path.extension().filter(|&extension| extension == "pcap").map_or(Vec::new(), |_| frames(&path))
                {
                    frame[..12].copy_from_slice(&[ROUTER.octets(), CONSUMER.octets()].concat());
                    let (verdict, out, counted) = harness.observe(Program::Xdp, &frame)?;
                    assert_eq!((verdict, out), (XDP_PASS, frame));
                    let outcomes = counted.iter().filter(|&&outcome| outcome != Reason::Unsolicited);
                    outcomes.for_each(|outcome| *counts.entry(outcome.label()).or_insert(0) += 1);
                }
                let counts: Vec<String> = counts.iter().map(|(label, count)| format!("{count} {label}")).collect();
                found.extend(
                    (!counts.is_empty())
                        .then(|| (path.file_stem().unwrap().to_str().unwrap().to_owned(), counts.join(", "))),
                );
            }
        }
        assert_eq!(found.iter().map(|(file, counts)| (&**file, &**counts)).collect::<BTreeMap<_, _>>(), expected);
        Ok(())
    })
    .unwrap();
}

#[test]
fn replaying_the_current_captures_verifies_and_stores_their_data() {
    needs_root!();
    needs_data!();
    for file in ["nfd-ethernet", "nfd-udp-default", "nfd-udp-reliable"] {
        let anchor = shared_data().join("captures/current/example.cert");
        // ndnpingserver signs with a digest, which the anchor's own rule would refuse.
        let policy =
            format!("[verification]\nanchors = [{anchor:?}]\nrules = [{{ prefix = '/example/ping', exempt = true }}]");
        let testbed = Testbed::new(&policy);
        let frames = frames(&shared_data().join(format!("captures/current/{file}.pcap")));
        let producer_side = frames[0][..6].to_vec();
        for frame in frames.iter().filter(|frame| frame[6..12] == producer_side) {
            testbed.forwarder.send(&[&frame[..6], &ROUTER.octets(), &frame[12..]].concat()).unwrap();
        }
        while testbed.consumer.receive(std::time::Duration::from_millis(20)).unwrap().is_some() {}

        // Three segments, their metadata, and two pings. The Interest that was Nacked has no Data.
        testbed.await_checks();
        let stored = testbed.stored();
        let report = testbed.status()["verification"].take();
        assert_eq!([&report["verified"], &report["digest_only"]], [4, 2]);
        let count = |part: &str| stored.iter().filter(|name| name.contains(part)).count();
        assert_eq!(
            (stored.len(), count("/32=metadata/"), count("/seg="), count("/ping/")),
            (6, 1, 4, 2),
            "{file}: {stored:?}"
        );
        let captured: Vec<u8> =
            frames.iter().filter(|frame| frame[6..12] == producer_side).flat_map(|frame| payload(frame)).collect();
        for uri in stored {
            let data = testbed.ask(&interest(&name(&uri))).unwrap();
            assert!(captured.windows(data.len()).any(|window| window == data), "{file}: {uri}");
            if file == "nfd-ethernet" && (!uri.contains("/seg=") || uri.ends_with("/seg=2") || uri.contains("metadata"))
            {
                assert_only_the_original_verifies(&Desk::with("policy.toml", &policy), &data, "--policy policy.toml");
            }
        }
    }
}

/// The network-layer bytes in a frame. These captures have their fragments in order.
fn payload(frame: &[u8]) -> Vec<u8> {
    let mut parsed: Frame = bytemuck::Zeroable::zeroed();
    _ = parsed.read(frame);
    let extent = if parsed.envelope.fragment.offset == 0 { parsed.lp.payload } else { parsed.envelope.payload };
    frame[extent.at..extent.seen].to_vec()
}
