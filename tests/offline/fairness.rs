//! `auto`'s shares: what honest groups keep, and what attackers get.

use std::fmt::Write;

use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde_json::{Value, json};

use crate::support::{figure, offline::*, traffic::*};

/// Seeds, stores and consumers.
const ROUTERS: [(u32, u32, u32); 3] = [(1, 1000, 16), (2, 200, 8), (3, 400, 36)];

/// The rows of LRU and `auto`, from a cold start. Each consumer makes 125 requests a second for a store of 1,000.
fn beside_consumers((seed, capacity, consumers): (u32, u32, u32), group: Value) -> [Value; 2] {
    let scenario = json!({
        "seed": seed, "capacity": capacity, "consumers": consumers, "rate": consumers * capacity / 8,
        "contents": 100 * capacity, "attacks": ["none"], "duration": 60, "measure_from": 0, "groups": [group],
    });
    let report = Desk::with("group.json", scenario.to_string()).json("sim group.json");
    [0, 1].map(|row| rows(&report)[row].clone())
}

/// The group's hit ratio under `auto`, as a part of that under LRU.
fn kept([lru, auto]: &[Value; 2], group: usize) -> f64 {
    assert!(hit_ratio(&lru["groups"][group]) > 0.05, "LRU gives it nothing to lose: {}", lru["groups"]);
    hit_ratio(&auto["groups"][group]) / hit_ratio(&lru["groups"][group])
}

fn of_best(row: &Value) -> f64 {
    hit_ratio(row) / figure(&row["best_static"])
}

#[test]
fn each_honest_group_keeps_what_lru_gives_it_and_raises_no_alarm() {
    for router @ (_, capacity, consumers) in ROUTERS {
        let rate = f64::from(capacity) / 8.0;
        let lag = 8.0 / f64::from(consumers);
        for group in [
            json!({"faces": 3, "rate": 3.0 * rate, "contents": 10 * capacity}),
            json!({"rate": 2.0 * rate, "contents": capacity, "alpha": 0.7, "start": 20}),
            json!({"rate": 2.0 * rate, "contents": capacity / 2, "alpha": 0.5, "start": 21}),
            json!({"rate": 8.0 * rate, "contents": 3 * capacity / (2 * consumers + 2), "alpha": 0}),
            json!({"kind": "stream", "faces": 4, "rate": 4.0 * rate, "lag": lag / 2.0}),
            json!({"kind": "stream", "faces": 2, "rate": rate, "lag": lag, "start": 20}),
            json!({"kind": "download", "faces": 3, "rate": 6.0 * rate, "lag": lag}),
            json!({"kind": "download", "faces": 2, "rate": 4.0 * rate, "lag": 0.75 * lag, "start": 20}),
            json!({"kind": "router", "rate": 2.0 * rate, "store": capacity / 20}),
        ] {
            let rows = beside_consumers(router, group.clone());
            println!("{router:?}, {group}: {:.2}", kept(&rows, 1));
            assert!(kept(&rows, 0) >= 0.9 && kept(&rows, 1) >= 0.9, "{router:?}, {group}: {}", kept(&rows, 1));
            assert_eq!(rows[1]["alarm_share"], 0.0, "{router:?}, {group}");
        }
    }
}

#[test]
fn a_group_that_needs_more_keeps_most_of_it_and_all_when_given_its_weight() {
    for (seed, capacity, consumers) in [(4, 500, 8), (5, 200, 16)] {
        let mut campus = json!({"rate": 7 * consumers * capacity / 24, "contents": 10 * capacity});
        let plain = beside_consumers((seed, capacity, consumers), campus.clone());
        campus["weight"] = json!(7 * consumers / 3);
        let weighted = beside_consumers((seed, capacity, consumers), campus);
        println!("a campus keeps {:.2}, and {:.2} with its weight", kept(&plain, 1), kept(&weighted, 1));
        assert!(kept(&plain, 1) >= 0.6 && kept(&weighted, 1) >= (1.1 * kept(&plain, 1)).max(0.9));
        assert_eq!([&plain[1]["alarm_share"], &weighted[1]["alarm_share"]], [0.0, 0.0]);
    }
}

/// Replays a group's requests beside 16 consumers. Gives the part of its hit ratio under LRU that it keeps.
fn kept_in_a_warm_store(group: impl Iterator<Item = (f64, u8, String)>) -> f64 {
    let mut traffic = Traffic::new(7, 50_000, 1000.0).calm(50.0);
    traffic.requests.extend(group.map(|(time, face, uri)| Request { time: 20.0 + time, face, uri, is_attack: false }));
    traffic.requests.sort_by(|a, b| a.time.total_cmp(&b.time));
    let desk = Desk::with("group.csv", traffic.csv_scoring(|request| request.face >= 100));
    let report = desk.json("replay group.csv --capacity 1000 --admission all,auto");
    let [lru, auto] = rows(&report) else { panic!("{report}") };
    assert!(hit_ratio(lru) > 0.4 && !has_alarm(auto), "{report}");
    hit_ratio(auto) / hit_ratio(lru)
}

#[test]
fn a_crowd_that_comes_later_is_not_squeezed_into_one_share() {
    let mut random = StdRng::seed_from_u64(7);
    let own_names = (0..54_000).map(|request| {
        let face = random.random_range(100..160);
        (f64::from(request) / 1800.0, face, format!("/own/{face}/{}", random.random_range(0..10)))
    });
    let update = (100..160).flat_map(|face| {
        (0..300)
            .map(move |it| (f64::from(face - 100) / 5.0 + f64::from(it) / 1000.0, face, format!("/update/seg={it}")))
    });
    for kept in [kept_in_a_warm_store(own_names), kept_in_a_warm_store(update)] {
        assert!(kept >= 0.9, "{kept}");
    }
}

#[test]
fn a_poller_that_is_over_its_cap_keeps_the_cap() {
    // Two shares are 117 entries.
    for (names, least) in [(110, 0.9), (125, 0.85), (170, 0.6)] {
        let polls =
            (0..75 * names).map(|it| (0.4 * f64::from(it) / f64::from(names), 100, format!("/sensor/{}", it % names)));
        let kept = kept_in_a_warm_store(polls);
        assert!(kept >= least, "{names}: {kept}");
    }
}

#[test]
fn a_full_store_serves_the_second_fetch_of_a_new_file() {
    let twice = (0..200).map(|request| (f64::from(request) / 2000.0, 100, format!("/file/seg={}", request % 100)));
    let kept = kept_in_a_warm_store(twice);
    assert!(kept >= 0.9, "{kept}");

    // The store is full of a file that nobody wants again.
    for segments in [500, 2000, 4000] {
        let old = (0..3000).map(|segment| format!("/old/{segment}\n"));
        let keys: String = old.chain((0..2 * segments).map(|it| format!("/new/{}\n", it % segments))).collect();
        let report = Desk::with("files.txt", keys).json("replay files.txt --capacity 1000");
        assert!(figure(&report["hits"]) >= 0.85 * f64::from(segments.min(1000)), "{segments}: {report}");
    }
}

/// The five attacks on a store of 200, with some keys changed.
fn attacked(scenario: &str, changes: &str) -> Vec<Value> {
    let usual = "policies=auto attacks=locality-disruption,scan,false-locality,rotating,slow-ramp capacity=200 \
                 contents=20000 rate=500 duration=60 attack_start=20";
    let sets: String = usual.split(' ').chain(changes.split_whitespace()).map(|it| format!(" --set {it}")).collect();
    rows(&Desk::new().json(&format!("sim {scenario}{sets}"))).to_vec()
}

#[test]
fn attackers_who_blend_in_share_a_face_or_forge_addresses_get_little() {
    for (scenario, changes, least) in [
        ("auto-attacks", "attack_blend=0.5", 0.92),
        ("auto-downstream", "seed=2", 0.92),
        ("auto-attacks", "attack_with=scan", 0.92),
        ("auto-attacks", "forged_addresses=1000000000", 0.9),
        ("auto-attacks", "forged_addresses=1000000000 attack_start=0", 0.9),
    ] {
        for row in attacked(scenario, changes) {
            assert!(of_best(&row) >= least, "{scenario}, {changes}, {}: {}", row["attack"], of_best(&row));
        }
    }
}

#[test]
fn a_majority_that_was_there_first_leaves_more_than_lru_does() {
    for changes in ["attackers=24", "consumers=4 attackers=6 seed=2"] {
        let rows = attacked("auto-attacks", &format!("policies=none,auto attack_start=0 {changes}"));
        for [lru, auto] in rows.as_chunks().0 {
            assert!(of_best(auto) >= of_best(lru).max(0.7), "{changes}, {}: {}", auto["attack"], of_best(auto));
        }
    }
}

#[test]
fn each_attack_raises_an_alarm_within_10_s_which_ends_with_it() {
    let after_10_s = "capacity=1000 contents=100000 rate=2000 duration=30.5 measure_from=30";
    // The first 10.5 s of a ramp that reaches four times the honest rate in 100 s.
    let ramp = format!("{after_10_s} attacks=slow-ramp attack_rate=0.42");
    for (changes, expected) in [(after_10_s, 1.0), (&ramp, 1.0), ("attack_stop=40 measure_from=45", 0.0)] {
        for row in attacked("auto-attacks", changes) {
            assert_eq!(row["alarm_share"], expected, "{changes}, {}", row["attack"]);
        }
    }
}

#[test]
fn half_a_minute_after_an_attack_it_is_as_if_there_had_been_none() {
    let attacks = "attacks=none,locality-disruption,scan,false-locality,rotating,slow-ramp";
    let rows = attacked("auto-attacks", &format!("{attacks} attack_stop=50 measure_from=80 duration=95"));
    for row in &rows[1..] {
        assert!(hit_ratio(row) > hit_ratio(&rows[0]) - 0.01, "{}: {}", row["attack"], hit_ratio(row));
    }
}

#[test]
fn a_loop_that_is_larger_than_the_store_gets_nearly_all_that_it_can() {
    for (capacity, passes) in [(100, 20), (1000, 2), (1000, 8)] {
        for length in [12, 20, 40].map(|tenths| capacity * tenths / 10) {
            let keys: String = (0..length * passes).map(|request| format!("/file/{}\n", request % length)).collect();
            let report = Desk::with("loop.txt", keys).json(&format!("replay loop.txt --capacity {capacity}"));
            let optimum = f64::from(capacity * (passes - 1));
            assert!(figure(&report["hits"]) >= 0.85 * optimum && !has_alarm(&report), "{length}: {report}");
        }
    }
}

#[test]
fn room_that_nobody_else_wants_is_free_and_a_download_is_no_attack() {
    // The consumers fall silent, all but for pings. Then one face fetches a file of twice the store, 20 times.
    let mut table = Traffic::new(8, 10_000, 1000.0).calm(20.0).csv_scoring(|_| false);
    for request in 0..8000 {
        let time = 20.0 + f64::from(request) / 200.0;
        writeln!(table, "{time},99,/file/seg={},{}", request % 400, u8::from(request < 4000)).unwrap();
        if request % 20 == 0 {
            writeln!(table, "{time},{},/ping/{request},1", 10 + request / 20 % 16).unwrap();
        }
    }
    let desk = Desk::with("download.csv", table);
    // A policy that names a prefix has names read as NDN URIs, and without one they are plain text.
    for policy in ["[admission]\nnever = ['/private']", ""] {
        desk.write("policy.toml", policy);
        let report = desk.json("replay download.csv --capacity 200 --policy policy.toml");
        assert!(hit_ratio(&report) >= 0.85 * 0.5 && !has_alarm(&report), "{report}");
    }
}

#[test]
fn objects_of_varying_size_fare_as_well_as_under_gdsf() {
    for spread in ["0.5", "1.5"] {
        let changes =
            format!("policies=gdsf,auto attacks=none capacity=20000 policy.store.memory=1000000 size_spread={spread}");
        let [gdsf, auto] = &attacked("auto-attacks", &format!("{changes} rate=2000 measure_from=0"))[..] else {
            panic!()
        };
        assert!(hit_ratio(auto) > hit_ratio(gdsf) - 0.01, "{spread}: {} against {}", hit_ratio(auto), hit_ratio(gdsf));
    }
}

#[test]
fn replay_follows_the_policys_weights_and_quotas() {
    // Four faces repeat 100 names, which would fill the store. Their own hit ratio is the part of it that they hold.
    let traffic = Traffic::new(9, 10_000, 500.0).calm(5.0).false_locality(15.0, 2, 100);
    let desk = Desk::with("cold.csv", traffic.csv_scoring(|request| request.is_attack && request.time > 12.0));
    let held = |policy: &str| {
        desk.write("policy.toml", policy);
        hit_ratio(&desk.json("replay cold.csv --capacity 100 --policy policy.toml --admission auto,all"))
    };
    let weights: String =
        ATTACKERS.map(|face| format!("[[admission.weights]]\nface = 'dev://{face}'\nweight = 100\n")).collect();
    let quota = |keys: &str| format!("[[admission.quotas]]\nprefix = '/archive'\n{keys}\n");
    assert!(held("") < 0.15);
    assert!(held(&weights) > 0.8);
    assert!((0.38..0.52).contains(&held(&quota("reserve_percent = 40"))));
    assert!((0.27..0.33).contains(&held(&(weights + &quota("cap_percent = 30")))));
}
