//! CoMon++ across a network: the simulator, `controller place` and `controller bench`.

use serde_json::{Value, json};

use crate::support::{offline::*, *};

const AS_3967: &str = "--topology $DATA/topologies/ndnsim/AS-3967_delays.ns3.txt";
/// The paper's rates and periods, with three periods before the attack and four in it.
const SHORT: &str = "--set attack_start=60000 --set duration=140000";

#[test]
fn the_rows_of_one_skew_are_near_the_papers_and_ours_hardly_falls() {
    needs_data!();
    let report = Desk::new().json(&format!("sim comon {AS_3967} {SHORT} --set alpha=1.5"));
    let points = |policy: &str| -> Vec<f64> {
        rows(&report).iter().filter(|row| row["policy"] == policy).map(|row| 100.0 * hit_ratio(row)).collect()
    };
    assert_eq!(rows(&report).len(), 12);
    let (none, comon, ours) = (points("none"), points("comon++"), points("comon++-distinct-users"));
    assert!(none.iter().zip([62.0, 42.0, 45.0]).all(|(ours, paper)| (ours - paper).abs() < 7.0), "{none:?}");
    assert!(comon.iter().zip([83.0, 82.0, 77.0]).all(|(ours, paper)| *ours > paper - 3.0), "{comon:?}");
    assert!(ours.iter().all(|attacked| *attacked > ours[0] - 2.0) && ours[2] > comon[2], "{ours:?}");
    let paper = &rows(&report)[2];
    assert!(paper["ftbm_hops"].as_f64() > Some(0.0) && paper["signalling_bytes"].as_f64() > Some(10_000.0), "{paper}");
}

#[test]
fn it_runs_on_every_topology_and_gives_the_whole_grid() {
    let desk = Desk::new();
    let tiny = "--set attack_start=8000 --set duration=12000 --set policy.admission.period=2000";
    let shared = [
        "ndnsim/DFN-derived.txt",
        "ndnsim/xw1239.txt",
        "rocketfuel/1221.weights.intra",
        "rocketfuel/1755.latencies.intra",
    ];
    let others = ["minindn/testbed.conf", "minindn/default-topology.conf", "zoo/Geant2012.graphml", "zoo/Dfn.graphml"];
    let files = shared.iter().chain(&others).map(|file| format!("$DATA/topologies/{file}"));
    if !shared_data().exists() {
        announce_skip(NO_DATA);
    }
    for topology in files.filter(|_| shared_data().exists()).chain(["tree:3x4".into(), "single".into()]) {
        let policies =
            "--set policies=none,comon++,comon++-live,comon++-distinct-users --set attacks=locality-disruption";
        let report = desk.json(&format!("sim comon --topology {topology} {tiny} {policies} --set alpha=1.5"));
        let (none, coordinated) = rows(&report).split_first().unwrap();
        assert!(coordinated.iter().all(|row| hit_ratio(row) > hit_ratio(none)), "{topology}");
    }
    let grid = desk.json(&format!("sim comon --topology xc {tiny} --set grid=true"));
    assert_eq!(
        (rows(&grid).len(), &rows(&grid)[71]["alpha"], &rows(&grid)[71]["attackers"]),
        (72, &json!(2.5), &json!(0.9))
    );
    desk.assert_error("sim cppc --set policies=comon++-live", "a controller needs [isp]");
}

#[test]
fn prcs_prefers_routers_near_the_users_and_reports_their_coverage() {
    // Three users are behind b and one is behind e. The gateway g covers four routes, which weigh 4;
    // b covers three, which weigh 1 + 2/3 each.
    let desk = Desk::with("net", "g a 1\na b 1\nb u1 1\nb u2 1\nb u3 1\ng d 1\nd e 1\n");
    let placement = desk.json("controller place net --gateways g --access u*,e --monitors 2");
    let expected: Value = json!([{ "router": "b", "coverage": 0.75 }, { "router": "e", "coverage": 1.0 }]);
    assert_eq!((&placement["monitors"], &placement["coverage"]), (&expected, &json!(1.0)));
    desk.assert_error("controller place net --gateways x", "--gateways: the topology has no router `x`");
    desk.assert_error("controller place net --monitors 9", "only 8 routers");
}

#[test]
fn place_writes_valid_files_and_reads_its_faces_back_however_they_are_saved() {
    let desk = Desk::with("net", "a/1 b 1\nb A.1 1\n");
    desk.text("controller place net --gateways b --out first");
    let (routes, faces) = (desk.read("first/routers/A-1-2/routes.nfdc"), desk.read("first/faces.txt"));
    assert_eq!(
        routes,
        "face create udp4://10.0.0.5:6363 persistency permanent\nroute add /ndn-xdp/monitor/a-1 udp4://10.0.0.5:6363 capture\n"
    );
    let policy = desk.json("policy check first/routers/b/policy.toml");
    assert_eq!(policy["policy"]["network"]["router_faces"], json!(["udp4://10.0.0.1:6363", "udp4://10.0.0.6:6363"]));
    desk.assert_error("controller place net --out first", "first is not empty");

    desk.write(
        "faces",
        utf16(&format!("Our links\r\nRouter;Neighbour;Face\r\n\r\n{}", faces.to_uppercase().replace(' ', ";"))),
    );
    desk.text("controller place net --gateways b --out second --faces faces --secrets first");
    for file in ["nats/nats.conf", "nats/server.key", "routers/b/ca.pem"] {
        assert_eq!(desk.read(&format!("second/{file}")), desk.read(&format!("first/{file}")));
    }
    assert_eq!(desk.read("second/faces.txt"), faces);
    for (text, expected) in [
        ("b a-1 udp://10.0.0.1", "it has no face from a-1 to b"),
        ("\nb c udp://10.0.0.1", "faces, line 2: the topology has no router `c`"),
    ] {
        desk.write("faces", text);
        desk.assert_error("controller place net --out third --faces faces", expected);
    }
    for (text, expected) in [
        ("monitors = ['a', 'a']", "line 1: monitors: a is listed twice"),
        ("monitors = ['a']", "nats.servers: name at least one"),
    ] {
        desk.write("controller.toml", text);
        desk.assert_error("controller --config controller.toml", expected);
    }
}

#[test]
fn the_controllers_benchmark_fills_the_white_list() {
    let report = Desk::new().json("controller bench --monitors 20 --names 1000 --contents 10");
    assert!(
        rows(&report).iter().all(|row| row["white_list"] == 200 && row["seconds"].as_f64() > Some(0.0)),
        "{report}"
    );
}
