//! The same requests in each log, JSON and binary format that `replay` reads, and under each compression.

use std::{io::Write, process::Command, time::Duration};

use pcap_file::{
    DataLink,
    pcap::{PcapHeader, PcapPacket, PcapWriter},
};
use serde_json::{Value, json};

use crate::support::{offline::*, traffic::*, *};

/// The second of each request, its face and its name's number. Faces and times matter to these policies.
fn requests() -> Vec<(u64, u8, u64)> {
    let traffic = Traffic::new(1, 300, 50.0).calm(40.0);
    let number = |uri: &str| uri.rsplit('/').next().unwrap().parse().unwrap();
    traffic.requests.iter().map(|request| (request.time as u64, request.face, number(&request.uri))).collect()
}

fn lines(line: impl Fn(usize, u64, u8, u64) -> String) -> String {
    requests().into_iter().enumerate().map(|(index, (time, face, name))| line(index, time, face, name) + "\n").collect()
}

fn table() -> String {
    "time,face,name\n".to_owned() + &lines(|_, time, face, name| format!("{time},{face},/v/{name}"))
}

fn replay(contents: impl AsRef<[u8]>, flags: &str) -> Value {
    let desk = Desk::with("trace", contents);
    desk.write("quick.toml", "admission.distinct_users.alpha = 0.5");
    desk.json(&format!("replay trace --capacity 20 --admission all,distinct-users --policy quick.toml {flags}"))
}

fn outcome(report: &Value) -> Value {
    let input = &report["input"];
    json!([report["rows"][0]["hits"], report["rows"][1]["hits"], input["names"], input["faces"], input["span_seconds"]])
}

fn assert_all_read_like_the_table(files: Vec<(&str, String)>) {
    let expected = outcome(&replay(table(), ""));
    assert_ne!(expected[0], expected[1]);
    for (format, contents) in files {
        let windows = utf16(&format!("\u{feff}{}", contents.replace('\n', "\r\n")));
        for report in [replay(&contents, ""), replay(windows, "")] {
            assert_eq!(
                (&report["input"]["format"], outcome(&report)),
                (&json!(format), expected.clone()),
                "{}",
                &contents[..300]
            );
        }
    }
}

#[test]
fn web_logs_read_like_a_table_of_their_reads() {
    let common = |time, face, request: &str| {
        format!("10.0.0.{face} - - [31/Jan/2025:23:59:{time:02} +0100] \"{request} HTTP/1.1\" 200 512")
    };
    assert_all_read_like_the_table(vec![
        ("access-log", lines(|_, time, face, name| common(time, face, &format!("GET /v/{name}")))),
        (
            "access-log",
            lines(|_, time, face, name| {
                let [get, post] = ["GET", "POST"].map(|method| common(time, face, &format!("{method} /v/{name}")));
                format!("a.org:443 {get} \"-\" \"Agent [1] \\\"2\\\"\"\n{post}\n{}", common(time, 1, "\\x16\\x03"))
            }),
        ),
        (
            "squid",
            lines(|_, time, face, name| {
                let line = |rest: &str| {
                    format!(
                        "{}.000     61 10.0.0.{face} TCP_MISS/200 3857 {rest} - DIRECT/- text/html",
                        1_700_000_000 + time
                    )
                };
                format!("{}\n{}", line("CONNECT a.org:443"), line(&format!("GET http://a.org/v/{name}")))
            }),
        ),
    ]);
}

#[test]
fn ndn_logs_count_each_interest_once() {
    assert_all_read_like_the_table(vec![
        (
            "ndndump",
            lines(|nonce, time, face, name| {
                let interest = format!("UDP, length 36, INTEREST: /v/{name}?MustBeFresh&Nonce={nonce:08x}");
                format!(
                    "{time}.000000 IP 10.0.0.{face} > 10.0.0.1, {interest}\n{time}.000000 IP 10.0.1.1 > 10.0.1.2, {interest}\n{time}.000000 IP 10.0.1.2 > 10.0.1.1, UDP, length 90, DATA: /v/{name}"
                )
            }),
        ),
        (
            "ndndump",
            lines(|nonce, time, face, name| {
                format!(
                    "{time}.000000 From: 10.0.0.{face}, To: 10.0.0.1, Tunnel Type: UDP, INTEREST: /v/{name}?ndn.Nonce={nonce}"
                )
            }),
        ),
        (
            "nfd-log",
            lines(|nonce, time, face, name| {
                let line = |name: &str, rest: &str| {
                    format!(
                        "{time}.000000 DEBUG: [nfd.Forwarder] onIncomingInterest in=({face}, 0) interest={name} nonce={nonce:08x} {rest}"
                    )
                };
                let name = format!("/v/{name}");
                [line(&name, "hop-limit=(null)"), line(&name, "reaching-producer-region"), line("/localhost/nfd", "")]
                    .join("\n")
            }),
        ),
        (
            "nfd-log",
            lines(|_, time, face, name| {
                format!(
                    "Feb  3 10:00:{time:02} host nfd[7]: DEBUG: [Forwarder] onIncomingInterest face={face} interest=/v/{name}"
                )
            }),
        ),
        (
            "ndnsim-log",
            lines(|_, time, node, name| {
                let forwarder = "ndn-cxx.nfd.Forwarder:onIncomingInterest(): [DEBUG] onIncomingInterest in=(257,0)";
                format!(
                    "+{time}.000000000s {node} ndn.Consumer:SendPacket(): [INFO ] > Interest for {name}\n+{time}.000000000s 0 {forwarder} interest=/v/seq={name}"
                )
            }),
        ),
    ]);
}

#[test]
fn json_reads_like_a_table_wherever_its_requests_lie() {
    let flat =
        |&(time, face, name): &(u64, u8, u64)| json!({ "Time": time, "face": face, "name": format!("/v/{name}") });
    let flat: Vec<Value> = requests().iter().map(flat).collect();
    let entry = |&(time, face, name): &(u64, u8, u64)| {
        let request = json!({ "method": "GET", "url": format!("/v/{name}"), "headers": [{ "name": "Accept" }] });
        json!({ "startedDateTime": format!("2025-01-31T10:00:{time:02}Z"), "time": name, "client": face, "request": request })
    };
    let har =
        json!({ "log": { "creator": { "name": "x" }, "entries": requests().iter().map(entry).collect::<Vec<_>>() } });
    assert_all_read_like_the_table(vec![
        ("json", serde_json::to_string_pretty(&flat).unwrap()),
        ("json", json!({ "name": "Monday", "requests": flat }).to_string()),
        ("json", serde_json::to_string_pretty(&har).unwrap()),
        ("jsonl", flat.iter().map(|object| format!("{object}\n")).collect()),
        (
            "jsonl",
            lines(|_, time, face, name| {
                let request = json!({ "remote_ip": face, "host": "a.org", "uri": format!("/v/{name}") });
                format!("{}\n{}", json!({ "ts": time, "request": request }), json!({ "ts": time, "msg": "other" }))
            }),
        ),
        (
            "jsonl",
            lines(|_, time, face, name| {
                json!({ "time": time, "remote_addr": face, "request": format!("GET /v/{name} HTTP/1.1") }).to_string()
            }),
        ),
    ]);
    let desk = Desk::new();
    for (contents, expected) in [
        ("[\n{\"name\": \"/a\"},\n{\"name\": \"/b\"}".into(), "line 3: the JSON is cut short"),
        ("[\n{\"name\": \"/a\"},\n{\"name\" \"/b\"}]".into(), "line 3: this is not valid JSON"),
        ("[{\"a\": 1}, {\"a\": 2}]".into(), "choose one of a with --name"),
        ("[".repeat(100_000), "nests deeper than the limit"),
        (
            format!("[{{\"name\": \"/a\"}}, {{\"name\": \"{}\"}}]", "a".repeat(9 << 20)),
            "larger than the limit of 8 MiB",
        ),
    ] {
        desk.write("bad", contents);
        desk.assert_error("replay bad", expected);
    }
}

#[test]
fn binary_records_read_like_their_keys() {
    let keys = replay(lines(|_, _, _, name| name.to_string()), "");
    let record = |&(time, _, name): &(u64, u8, u64)| {
        [&(time as u32).to_le_bytes()[..], &name.to_le_bytes(), &[0, 2, 0, 0], &[0xff; 8]].concat()
    };
    let oracle: Vec<u8> = requests().iter().flat_map(record).collect();
    let big_endian: Vec<u8> = requests().iter().flat_map(|request| (request.2 as u32).to_be_bytes()).collect();
    for report in [replay(&oracle, ""), replay(&big_endian, "--format u32be")] {
        assert_eq!(
            [&report["hits"], &report["input"]["names"]].map(figure),
            [&keys["hits"], &keys["input"]["names"]].map(figure)
        );
    }
    assert_eq!(replay(&oracle, "")["input"]["span_seconds"], 39.0);
    Desk::with("cut", &oracle[..oracle.len() - 1]).assert_error("replay cut", "cut short after 1999 records");
}

#[test]
fn each_compression_reads_whole_and_is_refused_when_cut() {
    let (table, expected) = (table(), outcome(&replay(table(), "")));
    let pack = |program: &str, text: &str| {
        let mut file = tempfile::NamedTempFile::new().unwrap();
        file.write_all(text.as_bytes()).unwrap();
        Command::new(program).arg("-c").arg(file.path()).output().unwrap().stdout
    };
    for program in ["zstd", "xz", "bzip2"] {
        let packed = [pack(program, &table[..999]), pack(program, &table[999..])].concat();
        let report = replay(&packed, "");
        assert_eq!((&report["input"]["compression"], outcome(&report)), (&json!(program), expected.clone()));
        Desk::with("cut", &packed[..packed.len() - 9]).assert_error("replay cut", "cannot read it");
    }
}

fn capture(link: DataLink, frames: impl Iterator<Item = (u64, Vec<u8>)>) -> Vec<u8> {
    let mut pcap = PcapWriter::with_header(Vec::new(), PcapHeader { datalink: link, ..PcapHeader::default() }).unwrap();
    for (time, frame) in frames {
        pcap.write_packet(&PcapPacket::new(Duration::from_secs(time), frame.len() as u32, &frame)).unwrap();
    }
    pcap.into_writer()
}

fn interest_with_nonce(number: u64, nonce: usize) -> Vec<u8> {
    let fields = [element(7, &name(&format!("/v/{number}"))), element(10, &(nonce as u32).to_be_bytes())];
    element(5, &fields.concat())
}

fn element(kind: u64, value: &[u8]) -> Vec<u8> {
    ndn_xdp_core::name::element(kind, value)
}

#[test]
fn a_capture_from_several_taps_counts_each_interest_once() {
    let requests = requests();
    let expected = outcome(&replay(table(), ""));
    let tap = |from: &dyn Fn(u8) -> u8| -> Vec<(u64, Vec<u8>)> {
        let frame =
            |(nonce, &(time, face, name))| (time, ethernet(mac(from(face)), ROUTER, &interest_with_nonce(name, nonce)));
        requests.iter().enumerate().map(frame).collect()
    };
    // Both ends of the consumers' link, and the link upstream.
    let taps = [tap(&|face| face), tap(&|face| face), tap(&|_| 200)];
    let mut merged = taps.concat();
    merged.sort_by_key(|frame| frame.0);
    for frames in [merged, taps.concat()] {
        let report = replay(capture(DataLink::ETHERNET, frames.into_iter()), "");
        assert_eq!((outcome(&report), &report["skipped"]), (expected.clone(), &json!(4000)));
    }
    let one_nonce = (0..10).map(|number| (0, ethernet(mac(1), ROUTER, &interest_with_nonce(number % 2, 7))));
    assert_eq!(replay(capture(DataLink::ETHERNET, one_nonce), "")["requests"], 10);
}

#[test]
fn ndnsims_captures_are_read_in_spite_of_its_hop_counts() {
    let expected = replay(table(), "");
    for (link, header) in
        [(DataLink::PPP, vec![0, 0x77, 0, 0x77]), (DataLink::ETHERNET, [&[2; 12][..], &[0x77; 2]].concat())]
    {
        let frames = requests().into_iter().enumerate().map(|(nonce, (time, _, name))| {
            let fields = [element(84, &[1]), element(80, &interest_with_nonce(name, nonce))];
            (time, [header.clone(), element(100, &fields.concat())].concat())
        });
        assert_eq!(figure(&replay(capture(link, frames), "")["hits"]), figure(&expected["hits"]), "{link:?}");
    }
}
