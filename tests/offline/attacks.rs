//! `auto` under attack, and under honest changes that could be taken for one.

use ndn_xdp_core::policy::{AdmissionKind, ReplacementKind};
use rand::RngExt;
use serde_json::json;

use crate::support::{figure, offline::*, traffic::*};

#[test]
fn auto_keeps_the_best_static_ratio_under_every_attack_and_no_paper_beats_it() {
    let report = Desk::new().json("sim auto-attacks");
    assert_eq!(rows(&report).len(), 7 * 7);
    for policies in rows(&report).chunks(7) {
        let (undefended, auto) = (&policies[0], &policies[6]);
        let attack = &auto["attack"];
        let best = auto["best_static"].as_f64().unwrap();
        assert_eq!((&undefended["policy"], &auto["policy"]), (&json!("none"), &json!("auto")));
        assert!(attack == "none" || hit_ratio(undefended) < 0.6 * best, "{attack} does no harm");
        assert!(hit_ratio(auto) >= 0.95 * best, "{attack}: {}", hit_ratio(auto));
        assert!(policies.iter().all(|row| hit_ratio(row) <= hit_ratio(auto) + 0.01), "{attack}");
        assert_eq!(auto["alarm_share"] == 0.0, attack == "none", "{attack}");
    }
}

#[test]
fn auto_holds_with_other_faces_rates_skews_and_forged_addresses() {
    for change in [
        "consumers=4 --set attackers=1",
        "consumers=80 --set attackers=20",
        "attack_rate=0.25",
        "attack_start=0 --set measure_from=20",
        "alpha=0.7",
        "alpha=1.2",
        "attack_rank=150",
        "forged_addresses=3",
        "forged_addresses=1000000000",
    ] {
        let small = "--set capacity=100 --set contents=10000 --set duration=60 --set attack_start=20";
        let report = Desk::new().json(&format!("sim auto-attacks --set policies=auto {small} --set {change}"));
        for row in rows(&report) {
            let share = hit_ratio(row) / row["best_static"].as_f64().unwrap();
            assert!(share >= 0.95, "{change}, {}: {share}", row["attack"]);
        }
    }
}

#[test]
fn forged_addresses_that_last_get_shares_only_slowly() {
    let small = "--set capacity=100 --set contents=10000 --set duration=60 --set attack_start=20";
    let report =
        Desk::new().json(&format!("sim auto-attacks --set policies=auto {small} --set forged_addresses=10,100"));
    for row in rows(&report) {
        let share = hit_ratio(row) / row["best_static"].as_f64().unwrap();
        assert!(share >= 0.9, "{}, {}: {share}", row["forged_addresses"], row["attack"]);
    }
}

#[test]
fn forged_faces_that_win_a_majority_do_not_get_the_honest_ones_ignored() {
    let long =
        "--set capacity=100 --set rate=100 --set duration=3000 --set measure_from=2500 --set forged_addresses=100";
    let report = Desk::new()
        .json(&format!("sim auto-attacks --set policies=cacheshield,auto --set attacks=false-locality {long}"));
    let [by_frequency, auto] = rows(&report) else { panic!("{report}") };
    // Once all have shares it ranks by frequency. With the honest ones ignored, it would have no hits.
    assert!(auto["alarm_share"] == 0.0, "the forged faces have not won, or the honest ones stand accused");
    assert!(hit_ratio(auto) > hit_ratio(by_frequency) / 2.0, "{} against {}", hit_ratio(auto), hit_ratio(by_frequency));
}

#[test]
fn the_alarm_names_the_faces_and_the_prefix_and_ends_with_the_attack() {
    let traffic = Traffic::new(1, 10_000, 1000.0).calm(20.0).false_locality(20.0, 4, 100).calm(20.0);
    let desk = Desk::with("labelled.csv", traffic.csv());
    let report = desk.json("replay labelled.csv --capacity 100");
    assert!(hit_ratio(&report) >= 0.95 * traffic.best_static(100), "{report}");
    let alarm = &report["alarm"];
    assert_eq!(
        (&alarm["faces"], &alarm["prefixes"]),
        (&json!(["100", "101", "102", "103"]), &json!(["/archive/cold"]))
    );
    assert!((20.0..24.0).contains(&alarm["first"].as_f64().unwrap()) && figure(&alarm["last"]) < 44.0, "{alarm}");

    // No defence may see the labels: with each one inverted, the two scores add up to the whole.
    desk.write("inverted.csv", traffic.csv_scoring(|request| request.is_attack));
    desk.write("unlabelled.csv", traffic.csv_scoring(|_| true));
    let hits = |file: &str| -> Vec<u64> {
        let report = desk.json(&format!("replay {file} --capacity 100 --admission {}", every_admission()));
        rows(&report).iter().map(|row| row["hits"].as_u64().unwrap()).collect()
    };
    let sums: Vec<u64> = hits("labelled.csv").iter().zip(hits("inverted.csv")).map(|(a, b)| a + b).collect();
    assert_eq!(sums, hits("unlabelled.csv"));
}

#[test]
fn a_flash_crowd_is_cached_within_a_period_and_raises_no_alarm() {
    // From every consumer, from most, from half, from a few, and from faces never seen before.
    for (faces, names, times) in [(10..26, 30, 1), (10..22, 20, 8), (10..18, 20, 4), (10..13, 4, 2), (30..90, 10, 4)] {
        let mut traffic = Traffic::new(2, 10_000, 1000.0).calm(60.0);
        traffic.extend(10.0, "/video", times, |random| {
            (random.random_range(faces.clone()), format!("/news/{}", random.random_range(0..names)))
        });
        let second_period =
            |request: &Request| request.uri.starts_with("/news") && (62.0..64.0).contains(&request.time);
        let report =
            Desk::with("crowd.csv", traffic.csv_scoring(second_period)).json("replay crowd.csv --capacity 100");
        assert!(hit_ratio(&report) > 0.99 && !has_alarm(&report), "{faces:?}: {report}");
    }
}

#[test]
fn a_scan_on_the_only_face_leaves_the_popular_names_even_if_nobody_asks_for_them_meanwhile() {
    for (capacity, rounds) in [(20, 3), (100, 5), (100, 30), (1000, 3)] {
        let popular =
            |is_scored: bool| (0..capacity).map(move |name| format!("/popular/{name},{}\n", u8::from(!is_scored)));
        let scan = (0..50 * capacity).map(|name| format!("/scan/{name},1\n"));
        let rows = (0..rounds).flat_map(|_| popular(false)).chain(scan).chain(popular(true));
        let report = Desk::with("scan.csv", format!("name,attack\n{}", String::from_iter(rows)))
            .json(&format!("replay scan.csv --capacity {capacity}"));
        assert!(hit_ratio(&report) >= 0.75, "{capacity}, {rounds}: {}", hit_ratio(&report));
    }
}

#[test]
fn faces_that_come_and_go_are_no_attack() {
    let traffic = Traffic::new(5, 10_000, 500.0).calm(120.0);
    let steady = hit_ratio(&Desk::with("steady.csv", traffic.csv()).json("replay steady.csv --capacity 200"));
    // Every face is replaced after so many seconds: all at once, or one after another.
    for (lifetime, stagger) in [(60.0, 0.0), (6.0, 0.0), (6.0, 0.4), (2.0, 0.13), (20.0, 1.3)] {
        let rows = traffic.requests.iter().map(|Request { time, face, uri, .. }| {
            format!("{time},{face}-{},{uri}\n", ((time + stagger * f64::from(*face)) / lifetime).floor())
        });
        let desk = Desk::with("churn.csv", rows.fold("time,face,name\n".to_owned(), |all, row| all + &row));
        let report = desk.json("replay churn.csv --capacity 200");
        assert!(hit_ratio(&report) > steady - 0.005 && !has_alarm(&report), "{lifetime}, {stagger}: {report}");
    }
}

#[test]
fn a_pause_in_honest_traffic_does_not_make_the_attackers_the_reference() {
    let mut traffic = Traffic::new(7, 10_000, 500.0).calm(20.0).false_locality(80.0, 4, 200);
    traffic.requests.retain(|request| request.is_attack || !(30.0..50.0).contains(&request.time));
    let desk = Desk::with("pause.csv", traffic.csv_scoring(|request| !request.is_attack && request.time > 70.0));
    let report = desk.json("replay pause.csv --capacity 200");
    assert!(hit_ratio(&report) >= 0.9 * traffic.best_static(200), "{report}");
}

#[test]
fn established_faces_that_turn_hostile_are_found_out() {
    let mut traffic = Traffic::new(6, 10_000, 500.0).calm(60.0).false_locality(60.0, 4, 200);
    let early = traffic.requests.iter_mut().filter(|request| request.time < 60.0);
    early.step_by(5).for_each(|request| request.face = traffic.random.random_range(ATTACKERS));
    let desk = Desk::with("turn.csv", traffic.csv_scoring(|request| !request.is_attack && request.time > 60.0));
    let report = desk.json("replay turn.csv --capacity 200");
    assert!(hit_ratio(&report) >= 0.95 * traffic.best_static(200), "{report}");
}

#[test]
fn the_cache_follows_a_shift_in_popularity() {
    let mut traffic = Traffic::new(3, 10_000, 1000.0).calm(200.0);
    traffic.extend(20.0, "/music", 0, |_| unreachable!());
    let desk = Desk::with("shift.csv", traffic.csv_scoring(|request| request.time > 210.0));
    let report = desk.json("replay shift.csv --capacity 200");
    assert!(hit_ratio(&report) > 0.9 * traffic.best_static(200) && !has_alarm(&report), "{report}");
}

#[test]
fn every_replacement_works_under_every_admission() {
    let desk = Desk::with("calm.csv", Traffic::new(4, 2000, 1000.0).calm(30.0).csv());
    let replacements = Vec::from_iter(ReplacementKind::ALL.iter().map(ToString::to_string));
    let replay = |replacements: &str| {
        desk.json(&format!(
            "replay calm.csv --capacity 100 --admission {} --replacement {replacements}",
            every_admission()
        ))
    };
    let every_pair = replay(&replacements.join(","));
    assert_eq!(rows(&every_pair).len(), AdmissionKind::ALL.len() * replacements.len());
    assert!(rows(&every_pair).iter().all(|row| hit_ratio(row) > 0.3), "{every_pair}");

    let report = replay("lru,lfu-da");
    // Counting requests beats recency on independent ones, wherever replacement has a say.
    for [lru, lfu] in rows(&report).as_chunks().0.iter().filter(|pair| pair[0]["admission"] != "comon++") {
        assert!(hit_ratio(lfu) > hit_ratio(lru), "{lru} {lfu}");
    }
}
