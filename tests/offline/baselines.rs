//! S3-FIFO, SIEVE, W-TinyLFU and Conti's detector.

use std::collections::HashMap;

use hashlink::LinkedHashSet;

use crate::support::{figure, offline::*, traffic::Traffic, *};

/// libCacheSim 0.3.5's, with its defaults, in stores of 75, 300, 1,200 and 3,000.
#[test]
fn s3_fifo_and_sieve_give_libcachesims_figures() {
    needs_data!();
    for (trace, replacement, expected) in [
        ("web07", "s3-fifo", [35.42, 46.64, 55.18, 60.43]),
        ("web07", "sieve", [34.38, 45.02, 54.52, 60.55]),
        ("cloudPhysicsIO", "s3-fifo", [13.95, 16.75, 17.51, 19.51]),
        ("cloudPhysicsIO", "sieve", [12.96, 16.89, 17.59, 18.76]),
    ] {
        let flags = format!("--capacity 75,300,1200,3000 --admission all --replacement {replacement}");
        let report = Desk::new().json(&format!("replay $DATA/traces/{trace}.txt {flags}"));
        let ours: Vec<f64> = rows(&report).iter().map(|row| (1e4 * hit_ratio(row)).round() / 100.0).collect();
        assert_eq!(ours, expected, "{replacement} on {trace}");
    }
}

/// The hit ratio of W-TinyLFU with exact counts, which hears of every hit.
fn w_tiny_lfu(keys: &[&str], size: usize) -> f64 {
    let [mut window, mut probation, mut protected] = [(); 3].map(|()| LinkedHashSet::new());
    let window_size = (size / 100).max(1);
    let mut counts = HashMap::new();
    let mut counted = 0;
    let mut hits = 0;
    for &key in keys {
        let count = counts.entry(key).or_insert(0);
        counted += usize::from(*count < 15);
        *count = (*count + 1).min(15);
        if counted >= 10 * size {
            counted /= 2;
            counts.values_mut().for_each(|count| *count /= 2);
        }
        if probation.remove(key) || protected.remove(key) {
            hits += 1;
            protected.insert(key);
            if protected.len() > (size - window_size) * 8 / 10 {
                probation.extend(protected.pop_front());
            }
            continue;
        }
        hits += u32::from(window.remove(key));
        window.insert(key);
        let Some(candidate) = (window.len() > window_size).then(|| window.pop_front().unwrap()) else { continue };
        let has_room = probation.len() + protected.len() < size - window_size;
        if has_room || counts[candidate] > counts[probation.front().unwrap()] && probation.pop_front().is_some() {
            probation.insert(candidate);
        }
    }
    f64::from(hits) / keys.len() as f64
}

#[test]
fn w_tiny_lfu_is_within_a_point_of_one_with_exact_counts() {
    let mut traces = vec![(
        "generated",
        Traffic::new(1, 20_000, 1000.0).calm(60.0).requests.iter().map(|it| format!("{}\n", it.uri)).collect(),
    )];
    if shared_data().exists() {
        let read = |trace| (trace, std::fs::read_to_string(shared_data().join(format!("traces/{trace}.txt"))).unwrap());
        traces.extend(["web07", "cloudPhysicsIO"].map(read));
    } else {
        announce_skip(NO_DATA);
    }
    for (trace, text) in traces {
        let flags = "--capacity 75,300,1200,3000 --admission all --replacement w-tinylfu";
        for row in rows(&Desk::with("keys.txt", &text).json(&format!("replay keys.txt {flags}"))) {
            let exact = w_tiny_lfu(&text.lines().collect::<Vec<_>>(), figure(&row["capacity"]) as usize);
            println!("{trace} at {}: {:.4}, and {exact:.4} with exact counts", row["capacity"], hit_ratio(row));
            assert!((hit_ratio(row) - exact).abs() < 0.01, "{trace}: {row} against {exact}");
        }
    }
}

#[test]
fn contis_detector_is_quiet_until_the_attack_and_changes_no_hit() {
    let desk = Desk::with("calm.csv", Traffic::new(1, 10_000, 5000.0).calm(100.0).csv());
    desk.write("attack.csv", Traffic::new(1, 10_000, 5000.0).calm(50.0).false_locality(10.0, 1, 100).calm(10.0).csv());
    assert!(!has_alarm(&desk.json("replay calm.csv --capacity 100 --admission conti")));
    let report = desk.json("replay attack.csv --capacity 100 --admission conti,all");
    assert!((50.0..54.5).contains(&figure(&report["alarm"]["first"])), "{report}");
    assert!((58.0..66.0).contains(&figure(&report["alarm"]["last"])), "{report}");
    assert_eq!(figure(&report["rows"][0]["hits"]), figure(&report["rows"][1]["hits"]));
}
