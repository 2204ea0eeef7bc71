//! How `sim` reads topologies and traces, where it places everyone, and its confidence intervals.

use serde_json::{Value, json};

use crate::support::{figure, offline::*, traffic::Traffic, *};

const TINY: &str = "duration = 6\nattack_start = 2\nrate = 200\ncapacity = 20\ncontents = 500\n\
                    policies = ['none']\nattacks = ['none']\n";

fn sim_on(topology: &str, flags: &str) -> Value {
    let desk = Desk::with("tiny.toml", TINY);
    desk.write("net", topology);
    desk.json(&format!("sim tiny.toml --topology net {flags}"))
}

#[test]
fn each_format_gives_the_same_network_and_names_what_it_ignores() {
    let gml = "Creator \"x\"\ngraph [ # a comment\n node [ id 0 label \"leaf &#49;\" ]\n node [ id 1 label \"root\" graphics [ x 1 ] ]\n\
               node [ id 2 label \"b\" ] edge [ source 0 target 1 delay \"3ms\" speed 9 ] edge [ source 2 target 1 dist 600 ] ]";
    let graphml = "<graphml><key id='l' attr.name='label'/><key id='d' for='edge' attr.name='delay'><default>3</default></key><key id='s' attr.name='speed'/><graph>\
                   <node id='0'/><node id='1'><data key='l'>root</data></node><node id='2'/>\
                   <edge source='0' target='1'><data key='d'>3</data><data key='s'>9</data></edge>\
                   <edge source='2' target='1'/></graph></graphml>";
    let brite = "Topology: ( 3 Nodes, 2 Edges )\nModel (1 - RTWaxman): 3\0\n\nNodes: ( 3 )\n0 1 1\nroot 1 1\n2 1 1\n\nEdges: ( 2 ):\n\
                 0\t0\troot\t900\t3\t10\t-1\t-1\tE_RT\tU\n1\t2\troot\t900\t3.0\t10\t-1\t-1\tE_RT\tU\n";
    let ndnsim = "router\na\nb\nroot\nlink\na root 1Mbps 1 3ms 10 ns3::RateErrorModel\nb root 1Mbps 1 3ms\n";
    let expected = sim_on("a root 3\nb root 3\n", "");
    for (topology, ignored) in [
        (gml, json!(["speed"])),
        (graphml, json!(["speed"])),
        (brite, json!(["bandwidth"])),
        (ndnsim, json!(["bandwidth", "loss", "queue"])),
        ("My links\n\nKind;Target;Source;Delay\nx;root;a 1;3,0\n;;;\nx;root;b;3ms\n", json!(["Kind"])),
        ("# links\na,root,3\nroot,a,3\nb,root,3\n", json!([])),
    ] {
        let report = sim_on(topology, "");
        let setup = &report["inputs"][0];
        assert_eq!([&setup["producers"], &setup["topology"]["ignored"]], [&json!(["root"]), &ignored], "{topology}");
        assert!(
            (figure(&report["rows"][0]["rtt_ms"]) - figure(&expected["rows"][0]["rtt_ms"])).abs() < 1e-3,
            "{topology}"
        );
    }
    assert_eq!(sim_on("a\troot\nb root {}\n", "")["inputs"][0]["topology"]["links_without_delay"], 2);
    // A scenario may know a router by its id or by its label.
    assert_eq!(sim_on(gml, "--set producer_routers=0")["inputs"][0]["producers"], json!(["leaf 1"]));
    assert_eq!(sim_on(gml, "--set producer_routers=b")["inputs"][0]["producers"], json!(["b"]));
}

#[test]
fn a_switch_has_no_store_or_users_and_a_node_has_its_own_capacity() {
    let conf = "[nodes]\nproducer: _ cache=0\nsmall: _\nlarge: _ cache=500 radius=1\n[switches]\ns: _\n\
                [links]\nproducer:s delay=1ms\nsmall:s loss=5\nlarge:s\n";
    let report = sim_on(conf, "");
    let setup = &report["inputs"][0];
    assert_eq!(
        [&setup["routers_without_store"], &setup["consumers"]["routers"]],
        [&json!(["producer", "s"]), &json!(["small", "large"])]
    );
    assert_eq!(setup["topology"]["ignored"], json!(["loss", "radius"]));
    let routers = &report["rows"][0]["routers"];
    assert!(hit_ratio(&routers[1]) > 2.0 * hit_ratio(&routers[0]), "{routers}");
}

#[test]
fn users_are_spread_over_a_meshed_network() {
    let ring_with_chords =
        (0..30).flat_map(|router| [1, 7].map(|step| format!("r{router} r{} 2\n", (router + step) % 30)));
    let report = sim_on(&String::from_iter(ring_with_chords), "");
    assert!(report["rows"][0]["routers"].as_array().unwrap().len() > 25);

    needs_data!();
    let report = Desk::with("tiny.toml", TINY).json("sim tiny.toml --topology $DATA/topologies/minindn/testbed.conf");
    assert!(report["rows"][0]["routers"].as_array().unwrap().len() > 25);
}

#[test]
fn a_trace_gives_what_replay_gives() {
    let desk = Desk::with(
        "trace.csv",
        Traffic::new(1, 2000, 300.0).calm(20.0).false_locality(20.0, 2, 50).csv().replacen("attack", "label", 1),
    );
    desk.write(
        "s.toml",
        "trace = 'trace.csv'\ncapacity = 50\nrate = 1\nlink_delay_ms = 0\nattacks = ['none']\n\
         policies = ['all', 'cpmh', 'auto']\ninput.attack = 'label'",
    );
    let (sim, replay) =
        (desk.json("sim s.toml"), desk.json("replay trace.csv --attack label --capacity 50 --admission all,cpmh,auto"));
    assert_eq!(hit_ratio(&sim["rows"][0]), hit_ratio(&replay["rows"][0]));
    for (ours, theirs) in rows(&sim).iter().zip(rows(&replay)) {
        assert!(
            figure(&ours["requests"]) == figure(&theirs["requests"])
                && (hit_ratio(ours) - hit_ratio(theirs)).abs() < 0.01,
            "{theirs}: {}",
            ours["hit_ratio"]
        );
    }
    assert!(
        hit_ratio(&sim["rows"][1]) > hit_ratio(&sim["rows"][0]) + 0.02,
        "CPMH has not seen the names and the times"
    );
    assert_eq!([&sim["inputs"][0]["trace"]["faces"], &sim["inputs"][0]["consumers"]["count"]], [20, 16]);
}

#[test]
fn an_interval_follows_from_the_runs_and_is_in_every_form() {
    let desk = Desk::with("tiny.toml", TINY);
    let [one, two] = [1, 2].map(|runs| desk.json(&format!("sim tiny.toml --set runs={runs}"))["rows"][0].take());
    let hits = |row: &Value| hit_ratio(row) * figure(&row["requests"]);
    let second = (hits(&two) - hits(&one)) / (figure(&two["requests"]) - figure(&one["requests"]));
    let expected = 12.7062 * (hit_ratio(&one) - second).abs() / 2.0;
    assert!(one["ci95"].is_null() && (figure(&two["ci95"]["hit_ratio"]) - expected).abs() < 1e-6, "{}", two["ci95"]);
    assert!(
        figure(&two["over_time"][9]["ci95"]["hit_ratio"]) >= 0.0
            && figure(&two["routers"][0]["ci95"]["hit_ratio"]) > 0.0
    );

    assert!(desk.text("sim tiny.toml --set runs=2 --svg plot.svg").contains(&format!("% ±{:.2}", 100.0 * expected)));
    assert!(desk.read("plot.svg").matches("<line").count() > 60);
    let csv = desk.text("sim tiny.toml --set runs=2 --csv");
    let (headings, cells) = csv.split_once('\n').unwrap();
    let cell = headings.split(',').zip(cells.split(',')).find(|column| column.0 == "hit_ratio_ci95").unwrap().1;
    assert_eq!(cell, format!("{expected:.6}"));
}

#[test]
fn one_command_writes_every_comparison_with_the_papers() {
    let desk = Desk::with("keys.txt", (0..3000).map(|number| format!("{}\n", number % 70)).collect::<String>());
    let short = "--set duration=7 --set attack_start=2 --set measure_from=2 --set rate=200 --set runs=1";
    let report = desk
        .json(&format!("papers --out results --trace keys.txt --dfn xc --only cache,shield,cppc,flood,verify {short}"));
    let comon =
        desk.json(&format!("papers --out results --as3967 tree:3x3 --only comon --set isp.user_rate=20 {short}"));
    let all = [&report, &comon].map(|report| report["comparisons"].as_array().unwrap().clone()).concat();
    let docs = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    for comparison in &all {
        assert!(docs.join(comparison["page"].as_str().unwrap().split('#').next().unwrap()).exists());
        let files = comparison["files"].as_array().unwrap();
        assert!(
            files.len() >= 2
                && files.iter().all(|file| desk.read(&format!("results/{}", file.as_str().unwrap())).len() > 100)
        );
    }
    assert_eq!(desk.read("results/flood-line.csv"), desk.text(&format!("sim flood-line --csv {short}")));
    assert!(desk.text("papers --out results --only comon").contains("skipped: it needs --as3967"));
}

#[test]
fn what_the_first_release_passed_over_gets_a_note_and_is_not_refused() {
    let graphml = |nodes: &str| format!("<graphml><graph>{nodes}<edge source='a' target='b'/></graph></graphml>");
    let conf = |options: &str| format!("[nodes]\na: _ {options}\nb: _\n[links]\na:b\n");
    let nodes = "<node id='a'/><node id='b'/>";
    for (odd, clean, note) in [
        (graphml(&nodes.repeat(2)), graphml(nodes), "repeats of a node's id"),
        (conf("cache=0.5"), conf(""), "no whole number"),
        (conf("cache=10k"), conf(""), "no whole number"),
        (conf("cache=99999999999"), conf(""), "no whole number"),
    ] {
        let report = sim_on(&odd, "");
        assert!(report["inputs"][0]["topology"]["ignored"].to_string().contains(note), "{odd}");
        assert_eq!(report["rows"], sim_on(&clean, "")["rows"], "{odd}");
    }

    let desk = Desk::with("s.toml", format!("{TINY}policy.admission.detector = 'absent.json'"));
    assert!(desk.json("sim s.toml")["inputs"][0]["notes"].to_string().contains("absent.json: cannot read it"));
    desk.assert_error("sim s.toml --set policy.admission.detector_discount=0.1", "absent.json: cannot read it");
}

#[test]
fn ten_measured_requests_are_enough_and_fewer_are_not() {
    let desk = Desk::with("s.toml", "attacks = ['none']\nduration = 1\nattack_start = 0\nrate = 9.7");
    desk.assert_error("sim s.toml", "fewer than 10 honest requests");
    desk.write("nine.txt", "/a\n".repeat(9));
    desk.assert_error("sim s.toml --set trace=nine.txt", "fewer than 10 honest requests");
    desk.write("ten.txt", "/a\n".repeat(10));
    for rate in [3, 7, 9] {
        assert_eq!(
            desk.json(&format!("sim s.toml --set trace=ten.txt --set rate={rate}"))["rows"][0]["policy"],
            "none"
        );
    }
}
