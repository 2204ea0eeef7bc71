//! Scenario files, topologies, and the forms of `sim`'s report.

use serde_json::{Value, json};

use crate::support::{figure, offline::*, *};

const TINY: &str = "duration = 10\nattack_start = 2\nrate = 200\ncapacity = 20\ncontents = 500\n";

#[test]
fn every_shipped_scenario_runs_and_can_be_copied() {
    let desk = Desk::new();
    let listed = desk.json("sim --list")["scenarios"].as_array().unwrap().clone();
    assert_eq!(
        listed.len(),
        std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../ndn-xdp-sim/scenarios")).unwrap().count()
    );
    for name in listed.iter().map(|scenario| scenario["name"].as_str().unwrap()) {
        let needs = match name {
            "cacheshield-trace" => "--set trace=$DATA/traces/nasa-19950801.tsv --set rate=1000",
            "comon" => "--topology tree:3x4 --set isp.user_rate=10",
            _ if name.ends_with("dfn") => "--topology $DATA/topologies/ndnsim/DFN-derived.txt",
            _ => "",
        };
        if needs.contains("$DATA") && !shared_data().exists() {
            announce_skip(NO_DATA);
            continue;
        }
        let short = format!("--set duration=3 --set attack_start=1 --set measure_from=1 --set rate=200 {needs}");
        desk.write("copy.toml", desk.text(&format!("sim {name} --show")));
        let (shipped, copy) = (desk.json(&format!("sim {name} {short}")), desk.json(&format!("sim copy.toml {short}")));
        assert!(rows(&shipped).iter().all(|row| row["requests"].as_u64() > Some(300)), "{name}");
        assert_eq!(rows(&shipped), rows(&copy), "{name}");
    }
}

#[test]
fn every_shared_topology_loads_whole() {
    needs_data!();
    let desk =
        Desk::with("all.toml", format!("{TINY}consumer_routers = ['*']\npolicies = ['lru']\nattacks = ['none']"));
    for (file, routers) in [
        ("ndnsim/AS-3967_delays.ns3.txt", 79),
        ("ndnsim/DFN-derived.txt", 48),
        ("ndnsim/XC.txt", 9),
        ("ndnsim/xw1239.txt", 315),
        ("rocketfuel/1221.latencies.intra", 104),
        ("rocketfuel/1755.weights.intra", 87),
        ("rocketfuel/3967.latencies.intra", 79),
        ("minindn/default-topology.conf", 4),
        ("minindn/testbed.conf", 37),
        ("zoo/Dfn.graphml", 58),
        ("zoo/Geant2012.graphml", 40),
    ] {
        let report = desk.json(&format!("sim all.toml --set rate=2000 --topology $DATA/topologies/{file}"));
        assert_eq!(rows(&report)[0]["routers"].as_array().unwrap().len(), routers, "{file}");
    }
}

#[test]
fn round_trips_follow_the_shortest_path_in_each_format() {
    // Nothing is cached, and the way round by b is the shorter by metric wherever there is one.
    let scenario = "duration = 5\nmeasure_from = 0\nrate = 20\nalpha = 0\ncontents = 1000000000\nlink_delay_ms = 0.5\n\
                    policies = ['lru']\nattacks = ['none']\nconsumer_routers = ['a']\nproducer_routers = ['c']";
    let desk = Desk::with("far.toml", scenario);
    let ndnsim = "My network\nROUTER\na\nb x 1 1\nc\n\nLink\n# from to\na b 1Mbps 1 3ms 20\nb\tc 1Mbps 1 0,004s\na c 1Mbps 5 1ms\n";
    let graphml = r#"<graphml><key id="d" for="edge" attr.name="delay"/><graph><node id="a"/><node id="c"/>
        <edge source="a" target="c"><data key="d">7</data></edge></graph></graphml>"#;
    for (file, contents) in [
        ("ndnsim.txt", ndnsim.into()),
        ("windows.txt", utf16(&format!("\u{feff}{}", ndnsim.replace('\n', "\r\n")))),
        ("latencies.intra", "a b 3\nb a 3\nb c 4\na c 8\nx y 1\n".into()),
        ("mini.conf", "[nodes]\na: _\nb: _ radius=1\nc: _\n[links]\na:b bw=10 delay=3ms\nb:c delay=4000us\n".into()),
        ("zoo.graphml", graphml.into()),
    ] {
        desk.write(file, contents);
        let row = &desk.json(&format!("sim far.toml --topology {file}"))["rows"][0];
        assert!(hit_ratio(row) == 0.0 && (row["rtt_ms"].as_f64().unwrap() - 16.0).abs() < 1e-3, "{file}: {row}");
    }
}

#[test]
fn the_pit_merges_interests_and_a_seed_fixes_the_result() {
    let desk = Desk::with("tiny.toml", format!("{TINY}topology = 'tree:2x3'"));
    let first = desk.json("sim tiny.toml");
    assert_eq!(desk.json("sim tiny.toml"), first);
    assert_ne!(desk.json("sim tiny.toml --set seed=2")["rows"], first["rows"]);

    // One name that is never stored: each of the root's two children has one Interest out at a time.
    let busy =
        "--set contents=1 --set rate=5000 --set link_delay_ms=50 --set policy.admission.never=/ --set attacks=none";
    let row = &desk.json(&format!("sim tiny.toml {busy}"))["rows"][0];
    assert!(row["requests"].as_u64() > Some(30_000) && figure(&row["routers"][0]["requests"]) < 90.0, "{row}");
}

#[test]
fn tables_csv_and_plots_carry_the_same_figures_and_escape_names() {
    let desk = Desk::with("s.toml", format!("{TINY}size_spread = 1\nconsumer_routers = ['*']\ntopology = 'odd.intra'"));
    desk.write("odd.intra", "=a,\"b <script>\x1b[2J 2\n");
    let report = desk.json("sim s.toml --set alpha=0.8,1");
    let csv = desk.text("sim s.toml --set alpha=0.8,1 --csv --routers");
    let records: Vec<csv::StringRecord> =
        csv::Reader::from_reader(csv.as_bytes()).records().map(Result::unwrap).collect();
    assert_eq!((records.len(), rows(&report).len()), (36, 12));
    assert_eq!([&records[1][3], &records[2][3]], ["'=a,\"b", "<script>\\u{1b}[2J"]);
    for (row, record) in rows(&report).iter().zip(records.iter().step_by(3)) {
        for (key, column) in [("hit_ratio", 4), ("byte_hit_ratio", 5)] {
            assert!((record[column].parse::<f64>().unwrap() - row[key].as_f64().unwrap()).abs() < 1e-6);
        }
        assert_ne!(row["hit_ratio"], row["byte_hit_ratio"]);
    }
    let table = desk.text("sim s.toml --set alpha=0.8,1 --routers");
    assert!(table.contains(&format!("{:.2}%", 100.0 * hit_ratio(&rows(&report)[0]))) && !table.contains('\x1b'));

    desk.write("<b>&.toml", desk.read("s.toml"));
    for (axis, points) in [("time", 60), ("rate", 5)] {
        desk.text(&format!("sim <b>&.toml --svg plot.svg --over {axis}"));
        let svg = desk.read("plot.svg");
        let document = roxmltree::Document::parse(&svg).unwrap();
        assert!(document.descendants().any(|node| node.text().map(str::trim) == Some("<b>&.toml")));
        let lines = document.descendants().filter_map(|node| node.attribute("points"));
        assert_eq!(lines.filter(|line| line.split_whitespace().count() == points).count(), 6, "{axis}");
    }
}

#[test]
fn a_scenario_may_be_json_in_any_case_and_its_faults_are_named() {
    let desk = Desk::with("tiny.toml", TINY);
    let as_json = json!({ "Duration": "10s", "ATTACK-START": 2, "rate": 200, "capacity": 20, "contents": 500 });
    desk.write("tiny.json", utf16(&as_json.to_string()));
    let rows_of = |file: &str| -> Value { desk.json(&format!("sim {file}"))["rows"].take() };
    assert_eq!(rows_of("tiny.json"), rows_of("tiny.toml"));

    desk.write("typo.toml", "rate = 1\nalfa = 1");
    desk.write("unknown.txt", "router\na\nlink\na b 1Mbps 1 1ms\n");
    desk.write("cut.graphml", "<graphml>\n<graph><node id='a'");
    desk.write("deep.graphml", "<graphml>".repeat(100_000));
    for (arguments, expected) in [
        ("typo.toml", "typo.toml, line 2: alfa: unknown key `alfa`; did you mean `alpha`?"),
        ("cpcc", "did you mean `cppc`?"),
        ("shield-dfn", "needs a topology: pass --topology FILE"),
        ("cacheshield-trace", "needs a trace: pass --set trace=FILE"),
        ("tiny.toml --set alpha=high", "--set alpha=high: alpha: expected a number from 0 to 10"),
        ("tiny.toml --set attacks=false-localty", "did you mean `false-locality`?"),
        ("tiny.toml --set duration=1", "attack_start (2s) must be less than duration (1s)"),
        ("tiny.toml --set duration=300days --set rate=1000000", "at most 10000000000 requests"),
        ("tiny.toml --set producer_routers=9", "the topology has no router `9`"),
        ("tiny.toml --topology tree:10x10", "more routers than the limit of 10000"),
        ("tiny.toml --topology unknown.txt", "unknown.txt, line 4: there is no router `b`"),
        ("tiny.toml --topology cut.graphml", "cut.graphml: this is not well-formed XML"),
        ("tiny.toml --topology deep.graphml", "nest deeper than the limit"),
    ] {
        desk.assert_error(&format!("sim {arguments}"), expected);
    }
}
