//! The simulator against figures from outside it.

use crate::support::{figure, offline::*};

#[test]
fn lru_and_cacheshield_match_an_independent_simulation_of_one_router() {
    // For each skew: calm, a uniform attack and false locality, each under LRU and then CacheShield.
    let expected = [0.232, 0.357, 0.183, 0.354, 0.189, 0.198, 0.395, 0.511, 0.329, 0.510, 0.338, 0.348];
    let report = Desk::new().json("sim cacheshield-single");
    assert_eq!(rows(&report).len(), expected.len());
    for (row, expected) in rows(&report).iter().zip(expected) {
        assert!(
            (hit_ratio(row) - expected).abs() < 0.01,
            "{} {} {}: {}",
            row["alpha"],
            row["attack"],
            row["policy"],
            hit_ratio(row)
        );
        let best = if row["alpha"] == 0.8 { 0.362 } else { 0.516 };
        assert!((row["best_static"].as_f64().unwrap() - best).abs() < 0.001);
    }
}

#[test]
fn lru_matches_the_table_of_cacheshields_complex_network() {
    let short = "--set policies=lru --set duration=60 --set measure_from=20";
    let report = Desk::new().json(&format!("sim cacheshield-complex {short}"));
    let expected = [0.2310, 0.2161, 0.2310, 0.2087, 0.2310, 0.1957, 0.2310, 0.1952];
    assert_eq!(rows(&report).len(), expected.len());
    for (row, expected) in rows(&report).iter().zip(expected) {
        assert!((row["edge_hit_ratio"].as_f64().unwrap() - expected).abs() < 0.03, "{}", row["edge_hit_ratio"]);
    }
}

#[test]
fn each_published_defence_helps_against_its_own_papers_attack() {
    let report = Desk::new()
        .json("sim shield-xc --set attacks=false-locality --set policies=none,distinct-users,cpmh,cacheshield");
    let (undefended, defended) = rows(&report).split_first().unwrap();
    assert!(defended.iter().all(|row| hit_ratio(row) > hit_ratio(undefended) + 0.015), "{report}");

    let report = Desk::new().json("sim cppc --set policies=cppc --set attacks=false-locality --set duration=15m");
    let row = &rows(&report)[0];
    assert!(row["detection_rate"].as_f64() > Some(0.9) && figure(&row["false_alarm_rate"]) < 0.15, "{row}");
}
