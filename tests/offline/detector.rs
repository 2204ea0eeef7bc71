//! Training and scoring the SVM.

use serde_json::Value;

use crate::support::{offline::*, traffic::Traffic};

fn assert_good(report: &Value) {
    let count = |key: &str| report["confusion_matrix"][key].as_u64().unwrap();
    assert!(count("true_positives") > 5 * count("false_negatives") + 10, "{report}");
    assert!(count("true_negatives") > 5 * count("false_positives") + 10, "{report}");
}

#[test]
fn a_model_from_a_scenario_holds_on_other_runs_and_on_a_trace() {
    let desk = Desk::with("trace.csv", Traffic::new(1, 10_000, 1000.0).calm(20.0).false_locality(20.0, 4, 100).csv());
    let scenario = "--scenario auto-attacks --set policies=auto --set attacks=none,scan,false-locality --set rate=1000 \
                    --set capacity=100 --set duration=60 --set attack_start=20";
    let trained = desk.json(&format!("detector train {scenario} --out model.json"));
    assert_good(&trained);
    assert_eq!(
        desk.json(&format!("detector test model.json {scenario}"))["confusion_matrix"],
        trained["confusion_matrix"]
    );
    assert_good(&desk.json("detector test model.json trace.csv --capacity 100"));

    desk.write("policy.toml", "[admission]\ndetector = 'model.json'");
    let report = desk.json("replay trace.csv --policy policy.toml --capacity 100");
    assert_eq!(report["alarm"]["faces"], serde_json::json!(["100", "101", "102", "103"]));
}

#[test]
fn training_on_a_trace_holds_back_its_end() {
    let desk = Desk::with("trace.csv", Traffic::new(2, 10_000, 500.0).calm(30.0).false_locality(60.0, 2, 100).csv());
    let report = desk.json("detector train trace.csv --capacity 100 --out model.json");
    assert_good(&report);
    let whole = desk.json("detector test model.json trace.csv --capacity 100");
    assert_eq!(report["trained_on"].as_u64().unwrap() + report["tested_on"].as_u64().unwrap(), whole["tested_on"]);

    let model = desk.read("model.json");
    desk.write("calm.csv", Traffic::new(3, 1000, 500.0).calm(30.0).csv());
    desk.assert_error("detector train calm.csv --out model.json", "needs examples of both kinds");
    assert_eq!(desk.read("model.json"), model);
    desk.write("policy.toml", "[admission]\ndetector = 'model.json'");
    for (text, expected) in [
        (model.replace("\"version\": 2", "\"version\": 3"), "reads models of versions 1 and 2, not 3"),
        (model.replace("\"version\": 2", "\"version\": 1"), "`features` must be"),
        (model[..model.len() / 2].into(), "model.json: EOF while parsing"),
        ("{}".into(), "this is not a model"),
    ] {
        desk.write("model.json", text);
        desk.assert_error("policy check policy.toml", expected);
    }
}

/// Version 1 must stay readable.
#[test]
fn a_stored_model_of_version_1_gives_its_verdicts() {
    let model = r#"{"format": "ndn-xdp detector", "version": 1, "period": "2s", "weights": [0, 0, 0, 0, 0, 1], "bias": -1,
        "features": ["log_rate", "log_hit_rate", "log_miss_rate", "hit_ratio", "share", "log_rate_over_median"]}"#;
    let desk = Desk::with("model.json", model);
    desk.write("trace.csv", Traffic::new(4, 1000, 500.0).false_locality(11.0, 4, 100).csv());
    let report = desk.json("detector test model.json trace.csv");
    assert_eq!((&report["accuracy"], &report["tested_on"]), (&1.0.into(), &100.into()));
}

/// A model that accuses a face when that feature is over `bound`.
fn model_of(feature: &str, bound: f64) -> String {
    let features = ndn_xdp_core::defence::pollution::detector::FEATURES;
    let weights = features.map(|known| u8::from(known == feature));
    let model = serde_json::json!({
        "format": "ndn-xdp detector", "version": 2, "period": "1s", "features": features, "weights": weights, "bias": -bound
    });
    model.to_string()
}

#[test]
fn the_data_and_drop_features_see_what_the_others_cannot() {
    // The attackers are as fast as the consumers, and like them they never hit.
    let scenario = "duration = 12\nattack_start = 0\nrate = 400\nattack_rate = 0.25\nalpha = 0\ncontents = 1000000000\n\
                    pit_capacity = 100000\npolicies = ['none']\nattacks = ['pure']";
    let desk = Desk::with("flood.toml", scenario);
    let report = desk.json("detector train --scenario flood.toml --out model.json");
    assert!(report["accuracy"] == 1.0 && report["confusion_matrix"]["true_positives"].as_u64() > Some(10), "{report}");

    desk.write("scan.csv", Traffic::new(1, 50, 500.0).calm(5.0).false_locality(5.0, 1, 100_000).csv());
    desk.write("model.json", model_of("log_dropped_data_rate", 3.5));
    let accused = |admission: &str| {
        let report = desk.json(&format!("detector test model.json scan.csv --capacity 50 --admission {admission}"));
        ["true_positives", "false_positives"].map(|key| report["confusion_matrix"][key].as_u64().unwrap())
    };
    assert!(accused("auto")[0] > 10 && accused("auto")[1] == 0 && accused("all") == [0, 0]);
}

#[test]
fn a_verdict_discounts_a_face_only_if_the_policy_says_so() {
    // Each attacker's names fit in its share, so `auto` alone has no cause to act.
    let desk = Desk::with("trace.csv", Traffic::new(1, 5000, 500.0).calm(10.0).false_locality(40.0, 2, 25).csv());
    desk.write("model.json", model_of("log_rate_over_median", 1.0));
    let hits = |keys: &str| {
        desk.write("policy.toml", format!("[admission]\n{keys}"));
        hit_ratio(&desk.json("replay trace.csv --capacity 100 --policy policy.toml --warm-up 20s"))
    };
    let alone = hits("");
    let discounting = "detector = 'model.json'\ndetector_discount = 0.001";
    assert_eq!(hits("detector = 'model.json'"), alone);
    assert!(hits(discounting) > alone + 0.01, "{} against {alone}", hits(discounting));
    desk.write("policy.toml", format!("[admission]\npolicy = 'all'\n{discounting}"));
    desk.assert_error("policy check policy.toml", "has no discounts");
}
