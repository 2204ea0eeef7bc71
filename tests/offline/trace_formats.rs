//! One trace in every form that `replay` reads, and traces that it must refuse.

use std::{io::Write, process::Stdio, time::Duration};

use flate2::{Compression, write::GzEncoder};
use pcap_file::{
    DataLink,
    pcap::{PcapHeader, PcapPacket, PcapWriter},
    pcapng::{
        PcapNgWriter,
        blocks::{enhanced_packet::EnhancedPacketBlock, interface_description::InterfaceDescriptionBlock},
    },
};
use serde_json::{Value, json};

use crate::support::{offline::*, traffic::*, *};

/// These depend on the names' order, on the times and on the faces.
const POLICIES: &str = "--capacity 20 --admission all,cpmh,distinct-users";

fn traffic() -> Traffic {
    Traffic::new(1, 300, 100.0).calm(50.0).false_locality(10.0, 2, 20)
}

fn hits(desk: &Desk, contents: impl AsRef<[u8]>) -> Vec<Value> {
    desk.write("trace", contents);
    rows(&desk.json(&format!("replay trace {POLICIES}"))).iter().map(|row| row["hits"].clone()).collect()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn a_table_reads_the_same_however_it_was_saved() {
    let desk = Desk::new();
    let clean = traffic().csv();
    let expected = hits(&desk, &clean);
    assert!(expected[0] != expected[1] && expected[0] != expected[2], "{expected:?}");
    let headed = |header: &str| clean.replacen("time,face,name,attack", header, 1);
    let quoted: String = clean.lines().map(|line| format!("\"{}\"\n", line.replace(',', "\",\""))).collect();
    for (form, contents) in [
        ("byte-order mark and CRLF", format!("\u{feff}{}", clean.replace('\n', "\r\n")).into_bytes()),
        ("CR alone", clean.replace('\n', "\r").into()),
        ("UTF-16 with tabs", utf16(&format!("\u{feff}{}", clean.replace(',', "\t")))),
        ("UTF-16 with no mark", utf16(&clean)),
        ("semicolons and decimal commas", format!("sep=;\n{}", clean.replace(',', ";").replace('.', ",")).into()),
        ("spaces", clean.replace(',', "  ").into()),
        ("title and blank rows", format!("Requests by name,,,\n\n{}", clean.replacen('\n', "\n,,,\n\n", 9)).into()),
        ("other titles", headed("Timestamp (s), Client ,URL,Is Attack").into()),
        ("quotes", quoted.into()),
        ("gzip in two parts", [gzip(&clean.as_bytes()[..999]), gzip(&clean.as_bytes()[999..])].concat()),
    ] {
        assert_eq!(hits(&desk, contents), expected, "{form}");
    }
}

#[test]
fn keys_are_distinct_names_and_the_policy_file_applies() {
    let desk = Desk::with("keys", "# a comment\n/a\n/a/\n\n/~b\n/%7Eb\n/a\r\n /a/ \n/private/x\n/private/x");
    let report = desk.json("replay keys");
    assert_eq!([&report["requests"], &report["hits"], &report["byte_hit_ratio"]], [&json!(8), &json!(3), &Value::Null]);

    desk.write("sizes.csv", "name,size\n/private/x,100\n/private/x,100\n/b,\"1,500\"\n/b,1500\n");
    desk.write("policy.toml", "[admission]\nnever = ['/private']");
    let report = desk.json("replay sizes.csv --policy policy.toml");
    assert_eq!((hit_ratio(&report), &report["byte_hit_ratio"]), (0.25, &json!(1500.0 / 3200.0)));
}

#[test]
fn a_capture_on_any_link_reads_like_its_table() {
    let desk = Desk::new();
    let traffic = traffic();
    let expected = hits(&desk, traffic.csv_scoring(|_| true));
    let frame = |link: DataLink, request: &Request| {
        let from = mac(request.face);
        let packet = interest(&name(&request.uri));
        let address = |host: u8| format!("[2001:db8::{host}]:6363").parse().unwrap();
        let cooked = |head: &[u8], tail: &[u8]| [head, &from.octets(), &[0, 0], tail, &packet].concat();
        match link {
            DataLink::ETHERNET => ethernet(from, ROUTER, &with_token(b"token", &packet)),
            DataLink::LINUX_SLL => cooked(&[0, 0, 0, 1, 0, 6], &[0x86, 0x24]),
            DataLink::RAW => udp((from, address(request.face)), (ROUTER, address(1)), &packet)[14..].to_vec(),
            _ => cooked(&[0x86, 0x24, 0, 0, 0, 0, 0, 2, 0, 1, 0, 6], &[]),
        }
    };
    let micros = |request: &Request| (request.time * 1e6).round() as u64 + 1_700_000_000_000_000;
    for link in [DataLink::ETHERNET, DataLink::LINUX_SLL, DataLink::from(276), DataLink::RAW] {
        let mut pcap =
            PcapWriter::with_header(Vec::new(), PcapHeader { datalink: link, ..PcapHeader::default() }).unwrap();
        let mut pcapng = PcapNgWriter::new(Vec::new()).unwrap();
        pcapng.write_pcapng_block(InterfaceDescriptionBlock::new(link, 0)).unwrap();
        for request in &traffic.requests {
            let data = frame(link, request);
            let ticks = micros(request);
            let len = data.len() as u32;
            pcap.write_packet(&PcapPacket::new(Duration::from_micros(ticks), len, &data)).unwrap();
            // The writer takes nanoseconds for the interface's ticks.
            let timestamp = Duration::from_nanos(ticks);
            let options = Vec::new();
            let block =
                EnhancedPacketBlock { interface_id: 0, timestamp, original_len: len, data: data.into(), options };
            pcapng.write_pcapng_block(block).unwrap();
        }
        let pcap = pcap.into_writer();
        assert_eq!(hits(&desk, &pcap), expected, "{link:?}");
        assert_eq!(hits(&desk, gzip(&pcapng.into_inner())), expected, "{link:?}");
        desk.write("cut.pcap", &pcap[..pcap.len() - 5]);
        desk.assert_error("replay cut.pcap", &format!("cut short after {} frames", traffic.requests.len() - 1));
    }
}

#[test]
fn real_captures_give_their_interests() {
    needs_data!();
    for (file, requests) in [
        ("current/nfd-ethernet", 7),
        ("current/nfd-udp-reliable", 7),
        ("ndn-tools/linux-sll-udp4", 1),
        ("ndn-tools/ppp", 2),
    ] {
        assert_eq!(Desk::new().json(&format!("replay $DATA/captures/{file}.pcap"))["requests"], requests, "{file}");
    }
    Desk::new().assert_error(
        "replay $DATA/captures/ndn-tools/linux-sll-tcp4.pcap",
        "not an NDN Interest over Ethernet or UDP",
    );
    Desk::new().assert_error("replay $DATA/traces/orm-busy.trace.xz", "pass --format u32be");
}

#[test]
fn a_bad_trace_is_refused_with_its_place_and_cause() {
    let desk = Desk::new();
    let zipped = gzip(traffic().csv().as_bytes());
    for (contents, expected) in [
        (&b""[..], "bad: it has no requests"),
        (b"time,name\n1,/a\n\nsoon,/b\n", "bad, line 4: column `time`: expected a time"),
        (b"title\r\ntime,name\r\n1,/a\r\n\r\nsoon,/b\r\n", "bad, line 5: column `time`"),
        (b"name,attack\n/a,0\n/b,\x1b[2J", "bad, line 3: column `attack`: expected 0 or 1, found `\\u{1b}[2J`"),
        (b"time,name,size\n1,/a,5\n2,/b", "bad, line 3: this row has 2 fields, and the header has 3"),
        (b"time,name\n1,5,/a\n", "bad, line 2: this row has 3 fields"),
        (b"time,name\n#N/A,/a\n", "bad, line 2: column `time`"),
        (b"time,name\n1,\n", "bad, line 2: column `name`: expected a name"),
        (b"time,name\n1,\"/a\n2,/b\n", "bad, line 2: a quote is left open"),
        (b"name,Name\n/a,/b\n", "two columns are called `name`"),
        (b"when,what\n1,/a\n2,/b\n", "no header calls a column `name`"),
        (b"\0\0\0\x01\0\0\0\x02", "neither text nor a pcap"),
        (&vec![b'a'; 3 << 20], "longer than the limit of 1 MiB"),
        (&zipped[..zipped.len() - 99], "bad, line "),
    ] {
        desk.write("bad", contents);
        desk.assert_error("replay bad", expected);
    }
    desk.assert_error("replay absent.csv", "absent.csv: cannot read it");
}

#[test]
fn memory_does_not_grow_with_the_trace() {
    turns::take(turns::Kind::Background);
    // The bound is on what the policies of one replay add up to.
    let together = ["auto", "all", "cacheshield", "distinct-users", "cpmh", "cppc"];
    let every = every_admission();
    let others: Vec<&str> = every.split(',').filter(|policy| !together.contains(policy)).collect();
    assert_flat_memory(&together.join(","));
    assert_flat_memory(&others.join(","));
}

fn assert_flat_memory(policies: &str) {
    let mut command = in_background(binary());
    command.args(["replay", "-", "--capacity", "1000", "--admission", policies]);
    let mut replay = Process::start(command.stdin(Stdio::piped()).stdout(Stdio::null())).unwrap();
    let mut input = std::io::BufWriter::new(replay.0.stdin.take().unwrap());
    writeln!(input, "name,face").unwrap();
    let peaks = [0..1_000_000, 1_000_000..2_500_000].map(|numbers| {
        numbers.for_each(|number| writeln!(input, "/{number}/{number},{number}").unwrap());
        let status = std::fs::read_to_string(format!("/proc/{}/status", replay.0.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with("VmHWM")).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap()
    });
    drop(input);
    assert!(replay.0.wait().unwrap().success());
    assert!(peaks[1] < peaks[0] + 8192, "{policies}: {peaks:?} KiB");
}
