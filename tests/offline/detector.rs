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
        (model.replace("\"version\": 1", "\"version\": 2"), "reads models of version 1, not 2"),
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
