//! `dump`.

use std::{
    io::{BufRead, BufReader, Read},
    process::Stdio,
    time::SystemTime,
};

use pcap_file::pcapng::{Block, PcapNgReader, blocks::enhanced_packet::EnhancedPacketOption};

use super::*;

/// Returns once it is dumping.
fn start(agent: &Agent, arguments: &str) -> Process {
    let mut command = agent.command(&format!("dump {arguments}"));
    let mut dump = Process::start(command.stdout(Stdio::piped()).stderr(Stdio::piped())).unwrap();
    let mut line = String::new();
    BufReader::new(dump.0.stderr.as_mut().unwrap()).read_line(&mut line).unwrap();
    assert!(line.contains("dumping"), "{line}");
    dump
}

fn finish(mut dump: Process) -> Vec<u8> {
    assert!(wait_for("the dump's end", || Ok(dump.0.try_wait()?)).unwrap().success());
    let mut printed = Vec::new();
    dump.0.stdout.take().unwrap().read_to_end(&mut printed).unwrap();
    printed
}

#[test]
fn it_shows_what_is_answered_or_dropped_and_takes_filters() {
    needs_root!();
    for (setup, path) in [(Setup::PLAIN, "tc"), (Setup::GENERIC, "xdp")] {
        let testbed = Testbed::with(setup, "");
        ["/video/%1B", "/news/a"].iter().for_each(|uri| _ = testbed.fetch(uri));
        testbed.agent.json("face block 02:00:00:00:00:09").unwrap();
        let padded = |from: Mac, uri: &str| [ethernet(from, ROUTER, &interest(&name(uri))), vec![0; 300]].concat();
        let play = || {
            assert!(testbed.try_frame(&padded(CONSUMER, "/video/new")).is_none());
            assert!(["/news/a", "/video/%1B"].iter().all(|uri| testbed.try_frame(&padded(CONSUMER, uri)).is_some()));
            assert_dropped(&testbed, &padded(mac(9), "/video/b"));
        };
        let (news, video, dropped) = (
            format!("lan ether://[02:00:00:00:00:01] answered {path} interest /news/a"),
            format!("lan ether://[02:00:00:00:00:01] answered {path} interest /video/%1B"),
            "lan ether://[02:00:00:00:00:09] dropped blocked interest /video/b".to_owned(),
        );
        for (filter, expected) in [
            ("", vec![&news, &video, &dropped]),
            ("--prefix /video --prefix /other", vec![&video, &dropped]),
            ("--face 02:00:00:00:00:09", vec![&dropped]),
        ] {
            let dump = start(&testbed.agent, &format!("{filter} --count {}", expected.len()));
            play();
            let printed = String::from_utf8(finish(dump)).unwrap();
            assert_eq!(printed.lines().map(|line| line.split_once(' ').unwrap().1).collect::<Vec<_>>(), expected);
        }
    }
}

#[test]
fn a_capture_has_the_frames_as_they_came_and_goes_on_through_a_growth() {
    needs_root!();
    let testbed = Testbed::new("");
    testbed.fetch("/a");
    let dump = start(&testbed.agent, "--write - --count 2");
    let frame = from_consumer(&interest(&name("/a")));
    assert!(refusal(&testbed.agent, "dump").contains("only one"));
    assert!(testbed.try_frame(&frame).is_some());
    testbed.agent.load("[store]\ncapacity = 70000").unwrap();
    assert!(testbed.try_frame(&frame).is_some());

    let capture = finish(dump);
    let mut reader = PcapNgReader::new(&capture[..]).unwrap();
    let mut packets = 0;
    while let Some(block) = reader.next_block() {
        if let Block::EnhancedPacket(packet) = block.unwrap() {
            assert_eq!(
                (&packet.data[..], &packet.options[0]),
                (&frame[..], &EnhancedPacketOption::Comment("answered tc".into()))
            );
            assert!(SystemTime::UNIX_EPOCH.elapsed().unwrap().abs_diff(packet.timestamp).as_secs() < 60);
            packets += 1;
        }
    }
    assert_eq!(packets, 2);
}

#[test]
fn a_reader_that_stalls_costs_no_hit_and_one_that_is_killed_frees_the_dump() {
    needs_root!();
    let testbed = Testbed::new("");
    testbed.fetch("/a");
    let stalled = start(&testbed.agent, "");
    let frame = [from_consumer(&interest(&name("/a"))), vec![0; 1400]].concat();
    wait_for("a full ring buffer", || {
        for _ in 0..1000 {
            testbed.consumer.send(&frame).unwrap();
            testbed.reply();
        }
        Ok((testbed.count("events/dump_lost") > 0).then_some(()))
    })
    .unwrap();
    drop(stalled);
    let dump = start(&testbed.agent, "--json --count 1 --prefix /b");
    assert!(!testbed.fetch("/b") && testbed.hits("/b"));
    assert_eq!(serde_json::from_slice::<Value>(&finish(dump)).unwrap()["name"], "/b");
}
