//! Floods in the simulator.

use crate::support::{offline::*, *};

#[test]
fn auto_keeps_honest_interests_satisfied_under_every_flood() {
    for scenario in ["flood-line", "flood-xc", "flood-dfn --topology $DATA/topologies/ndnsim/DFN-derived.txt"] {
        if scenario.contains("$DATA") {
            needs_data!();
        }
        let report = Desk::new().json(&format!("sim {scenario} --set policies=none,auto"));
        assert_eq!(rows(&report).len(), 12);
        for pair in rows(&report).chunks(2) {
            let attack = &pair[0]["attack"];
            let [undefended, auto] = [0, 1].map(|row| pair[row]["satisfaction"].as_f64().unwrap());
            assert!(if attack == "none" { auto == 1.0 } else { auto >= 0.95 }, "{scenario}, {attack}: {auto}");
            assert!(attack == "none" || undefended < 0.95, "{scenario}: {attack} does no harm");
        }
    }
}

#[test]
fn poseidon_stops_a_pure_flood_but_not_a_blended_one() {
    let report = Desk::new().json("sim flood-xc --set policies=poseidon --set attacks=pure,blended --set duration=30");
    let [pure, blended] = [0, 1].map(|row| rows(&report)[row]["satisfaction"].as_f64().unwrap());
    assert!(pure > 0.95 && blended < 0.9, "{pure} {blended}");
}
