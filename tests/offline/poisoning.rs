//! The verification paper's comparisons.

use serde_json::Value;

use crate::support::offline::*;

fn figure(row: &Value, key: &str) -> f64 {
    row[key].as_f64().unwrap()
}

#[test]
fn on_hit_makes_fewer_and_better_checks_and_serves_no_forgery() {
    let report = Desk::new().json("sim verify --set forged=0,0.1 --set duration=80");
    for policies in rows(&report).chunks(4) {
        let [none, all, lossy, on_hit] = policies else { unreachable!() };
        assert!(figure(on_hit, "checks") < 0.7 * figure(all, "checks"), "{}", on_hit["checks"]);
        assert!(
            [all, lossy, on_hit].iter().all(|row| row["forged_served"] == 0 && figure(row, "satisfaction") > 0.9999)
        );
        if none["forged"] != 0 {
            assert!(figure(none, "forged_served") > 1000.0 && figure(none, "satisfaction") < 0.95);
            assert!(figure(on_hit, "efficiency") > 2.0 * figure(all, "efficiency").max(figure(lossy, "efficiency")));
        }
    }
}

#[test]
fn on_hit_is_quicker_when_checks_are_slow_and_slru_makes_them_count() {
    let desk = Desk::new();
    let report = desk.json("sim verify-delay --set check_ms=0.9 --set forged=0.1 --set duration=60");
    assert!(figure(&rows(&report)[2], "rtt_ms") < 0.7 * figure(&rows(&report)[0], "rtt_ms"));
    let short = "--set policies=verify-on-hit/slru --set duration=200 --set measure_from=100";
    let report = desk.json(&format!("sim verify-slru {short}"));
    assert!(rows(&report).is_sorted_by(|a, b| figure(a, "efficiency") < figure(b, "efficiency")));
}

#[test]
fn the_attack_is_flagged_within_two_periods_and_a_calm_day_has_no_alarm() {
    let desk = Desk::new();
    let report = desk.json("sim verify-attack --set attacks=verification --set duration=130");
    for row in rows(&report) {
        assert!(matches!(row["flagged_after"].as_u64(), Some(1 | 2)) && row["false_alarms"] == 0, "{}", row["alpha"]);
        assert!(row["alarms"].as_u64() >= Some(13));
    }
    // A tenth of the scenario's rate, for periods ten times as long, on few enough faces that each could be accused.
    let day = "--set alpha=0.8 --set attacks=none --set duration=24h --set rate=100 --set consumers=2";
    let row = &desk.json(&format!("sim verify-attack {day} --set policy.admission.period=20s"))["rows"][0];
    assert!(row["false_alarms"] == 0 && row["periods"].as_u64() > Some(4300));
}
