//! What `replay` takes each column of a table for, and the account that it gives of that.

use serde_json::{Value, json};

use crate::support::{figure, offline::*};

fn replay(contents: &str, flags: &str) -> Value {
    Desk::with("trace", contents).json(&format!("replay trace --capacity 2 --admission all {flags}"))
}

fn has_note(report: &Value, words: &str) -> bool {
    report["input"]["notes"].as_array().unwrap().iter().any(|note| note.as_str().unwrap().contains(words))
}

#[test]
fn the_report_begins_with_how_the_trace_was_read() {
    let long = "x".repeat(600);
    let trace = format!(
        "Monday\nts,user,url,bytes,op,colour\n10,a,/1,5,GET,red\n11,b,/1,-,get,red\n12,a,/1,5,PUT,red\n14,a,/{long},5,GET,red\n"
    );
    let report = replay(&trace, "");
    let input = &report["input"];
    assert_eq!(
        input["columns"],
        json!({ "name": "url", "time": "ts", "face": "user", "size": "bytes", "operation": "op" })
    );
    assert_eq!([&input["format"], &input["unused_columns"]], [&json!("csv"), &json!(["colour"])]);
    assert_eq!(
        ["requests", "names", "faces", "span_seconds"].map(|key| input[key].as_f64().unwrap()),
        [3.0, 2.0, 2.0, 4.0]
    );
    assert_eq!(exceptions(&report), "title 1 at 1, not_a_read 1 at 5, no_size 1 at 4, name_too_long 1 at 6");

    let text = Desk::with("trace", trace).text("replay trace");
    assert!(text.starts_with("trace     trace: a table\ncolumns   name = url, time = ts"), "{text}");
    assert!(
        text.contains("3 requests for 2 names, from 2 faces, over 4 s") && text.contains("first at line 5"),
        "{text}"
    );
}

#[test]
fn times_that_go_back_are_sorted_or_reported() {
    let trace = "time,name\n0,/a\n2,/a\n4,/a\n1,/b\n1,/c\n3,/d\n3,/e\n";
    let (sorted, kept) = (replay(trace, ""), replay(trace, "--order file"));
    assert_eq!((&sorted["hits"], exceptions(&sorted).as_str()), (&json!(0), "sorted 4 at 5"));
    assert_eq!((&kept["hits"], exceptions(&kept).as_str()), (&json!(2), "time_clamped 4 at 5"));
    let newest_first = replay("time,name\n9,/a\n5,/b\n3,/b\n", "--warm-up 1s");
    assert_eq!([&newest_first["requests"], &newest_first["hits"]], [2, 1]);
}

#[test]
fn a_host_is_the_site_unless_it_is_the_only_client() {
    let with_client = replay("ip,host,path,query\n1,a.org,/x,-\n1,b.org,/x,-\n1,b.org,/x,p=2\n1,b.org,/x,p=2\n", "");
    assert_eq!([&with_client["input"]["names"], &with_client["hits"]], [3, 1]);
    let alone = "host,url\na.org,/x\nb.org,/x\n";
    assert!(replay(alone, "")["hits"] == 1 && has_note(&replay(alone, ""), "--name host+url"));
    assert_eq!(replay(alone, "--name host+url")["hits"], 0);
}

#[test]
fn a_doubtful_choice_gets_a_note_and_flags_settle_it() {
    let trace = "timestamp,name,url,label\n1700000000000,x,/a,benign\n1700000002500,x,/b,attack\n";
    let report = replay(trace, "");
    assert!(
        ["--attack label", "and not `url`", "milliseconds"].iter().all(|words| has_note(&report, words)),
        "{report}"
    );
    assert_eq!([&report["hits"], &report["input"]["span_seconds"]], [1.0, 2.5]);
    let steered = replay(trace, "--name url --attack 4 --time-unit us");
    assert_eq!(
        [&steered["requests"], &steered["attack_requests"], &steered["input"]["span_seconds"]],
        [1.0, 1.0, 0.0025]
    );
    assert_eq!(steered["input"]["notes"], json!([]));
}

#[test]
fn a_table_with_strange_titles_or_none_is_read_by_flags() {
    for (trace, flags) in [
        ("when,what\n1,/a\n2,/b\n4,/a\n", "--time when --name what"),
        ("when,what\n1,/a\n2,/b\n4,/a\n", "--time 1 --name 2"),
        ("1 7 100\n2 8 100\n4 7 100\n", "--time 1 --name 2 --size 3"),
        ("# time (ms), object id, object size (byte)\n1000,7,1\n2000,8,1\n4000,7,1\n", ""),
        (
            "#Version: 1\n#Fields: date time cs-uri-stem\n2025-01-31 23:59:58 /a\n2025-01-31 23:59:59 /b\n2025-02-01 00:00:01 /a\n",
            "",
        ),
        ("1,k7,2,9,1,get,0\n1,k9,2,9,1,set,60\n2,k8,2,9,1,gets,0\n4,k7,2,9,1,get,0\n", ""),
    ] {
        let report = replay(trace, flags);
        assert_eq!(
            [&report["requests"], &report["hits"], &report["input"]["span_seconds"]],
            [3.0, 1.0, 3.0],
            "{trace}"
        );
    }
}

#[test]
fn filters_choose_rows() {
    let trace =
        "time,client,url,status,method\n1,a,/v/1,200,GET\n2,b,/v/2,404,GET\n3,a,/w/1,304,GET\n4,a,/v/3,200,POST\n";
    for (filters, requests) in [
        ("status=200|304", 2),
        ("face!=a", 1),
        ("name^=/v/", 2),
        ("time>=2 --filter status<400", 1),
        ("method=POST", 1),
    ] {
        assert_eq!(replay(trace, &format!("--filter {filters}"))["requests"], requests, "{filters}");
    }
    let desk = Desk::with("trace", trace);
    desk.assert_error("replay trace --filter code=200", "there is no column `code`; it has time, client, url");
    desk.assert_error("replay trace --filter status=500", "every line was skipped (4: left out by the filter)");
}

#[test]
fn what_is_plainly_something_else_is_never_taken_as_keys() {
    let desk = Desk::new();
    for contents in [
        "1,/a\n",
        "Jan 3 12:00:00 host app: sent Interest 1\nJan 3 12:00:01 host app: sent Interest 2\nstopped\n",
        "<log>\n<request>/a</request>\n</log>\n",
        "duration=2\nrate=200\n",
        "Time\tNode\tType\tPackets\n1\ta\tCacheHits\t0\n1\ta\tCacheMisses\t9\n",
    ] {
        desk.write("trace", contents);
        desk.assert_error("replay trace", "is in no format that is known");
        assert_eq!(desk.json("replay trace --keys")["requests"], contents.lines().count());
    }
    assert_eq!(exceptions(&replay("Blocks\n7\n8\n7\n", "")), "title 1 at 1");
}

#[test]
fn exports_of_other_tools_give_their_names_and_times() {
    let log =
        |head: &str, second: u8| format!("{head} [31/Jan/2025:12:00:0{second} +0000] \"GET /a HTTP/1.1\" 200 5\n");
    for (trace, flags) in [
        ("#Fields: date time c-ip cs-uri-stem\n2025-01-31\t12:00:00\t1\t/a\n2025-01-31\t12:00:02\t1\t/b\n".into(), ""),
        (
            "date,time,name\n2025/01/01,12:00:00,/c\n2025/01/02,12:00:00,/a\n2025/01/02,12:00:02,/b\n".into(),
            "--filter time>2025-01-01T13:00:00",
        ),
        ("frame.time\tndn.name\nJan 31, 2025 12:00:00.0 UTC\t/a\nJan 31, 2025 12:00:02.0 UTC\t/b\n".into(), ""),
        ("time,face,url,type\n0,2.0,/a,image\n1,1.0,/a,font\n2,2.0,/b,fetch\n".into(), "--filter face!=1"),
        (
            r#"{"interests": [{"t": 0, "name": "/a"}, {"t": 2, "name": "/b"}], "data": [{"t": 3, "name": "/a"}]}"#
                .into(),
            "",
        ),
        (log("192.0.2.1 a.org - -", 0) + &log("192.0.2.1 b.org -", 2), ""),
        (log("192.0.2.1 - John Doe", 0) + &log("a.org:80 192.0.2.1 - -", 2), ""),
    ] {
        let input = &replay(&trace, flags)["input"];
        assert_eq!([&input["requests"], &input["names"], &input["span_seconds"]], [2.0; 3], "{trace}");
        assert!(figure(&input["faces"]) <= 1.0, "{trace}");
    }
    assert_eq!(replay("seg=1\nseg=2\nseg=1\n", "")["hits"], 1);
    assert_eq!(
        replay("https://a.org/x\nhttps://a.org/y\n", "--by prefix")["rows"][0]["by_prefix"][0]["name"],
        "https://a.org"
    );
    assert!(has_note(&replay("time,name\n500,/a\n\"1,000\",/b\n", ""), "decimal point"));
    Desk::with("trace", "date,time,name\n01/02/2025,12:00:00,/a\n").assert_error("replay trace", "found `01/02/2025`");
}

#[test]
fn a_table_that_quotes_a_log_is_still_a_table() {
    for quoted in [
        "1.5 DEBUG: [nfd.Forwarder] onIncomingInterest in=(260 0) interest=/x",
        "+1.5s 0 ndn.Consumer:SendPacket(): [INFO ] > Interest for 7",
        r#""192.0.2.1 - - [10/Oct/2000:13:55:36 -0700] ""GET /x HTTP/1.0"" 200 23""#,
    ] {
        for separator in [",", "\t", ";"] {
            let rows = (0..6).map(|row| format!("{row},/name/{},{quoted}\n", row % 2));
            let table = format!("time,name,remark\n{}", String::from_iter(rows)).replace(',', separator);
            let report = Desk::with("trace", table).json("replay trace --admission all");
            assert_eq!([&report["requests"], &report["hits"]], [6, 4], "{quoted}");
        }
    }
}
