//! Hit ratios on the traces of shared/data/traces, against published figures and against ARC.

use std::fs;

use hashlink::LinkedHashSet;

use crate::support::{offline::*, *};

const WEB_SIZES: [usize; 12] = [75, 100, 150, 200, 300, 450, 600, 900, 1200, 1600, 2200, 3000];

fn read(file: &str) -> String {
    fs::read_to_string(shared_data().join("traces").join(file)).unwrap()
}

/// Trace, size and figure.
fn published(policy: &str) -> Vec<(String, usize, f64)> {
    let table = read("published-hit-ratios.csv");
    let rows = table.lines().map(|line| line.split(',').collect::<Vec<_>>()).filter(|row| row[1] == policy);
    rows.map(|row| (row[0].trim_end_matches(".txt").into(), row[2].parse().unwrap(), row[5].parse().unwrap())).collect()
}

fn list(sizes: &[usize]) -> String {
    sizes.iter().map(usize::to_string).collect::<Vec<_>>().join(",")
}

/// The hit ratio of ARC (Megiddo and Modha, 2003).
fn arc(keys: &[&str], size: usize) -> f64 {
    let [mut once, mut often, mut once_ghosts, mut often_ghosts] = [(); 4].map(|()| LinkedHashSet::new());
    let (mut target, mut hits) = (0, 0);
    for &key in keys {
        if once.remove(key) || often.remove(key) {
            often.insert(key);
            hits += 1;
            continue;
        }
        let was_once = once_ghosts.contains(key);
        let was_often = often_ghosts.contains(key);
        if was_once {
            target = size.min(target + (often_ghosts.len() / once_ghosts.len()).max(1));
        } else if was_often {
            target = target.saturating_sub((once_ghosts.len() / often_ghosts.len()).max(1));
        } else if once.len() + once_ghosts.len() == size {
            once_ghosts.pop_front().or_else(|| once.pop_front());
        } else if once.len() + often.len() + once_ghosts.len() + often_ghosts.len() == 2 * size {
            often_ghosts.pop_front();
        }
        if once.len() + often.len() == size {
            if once.len() > target || was_often && once.len() == target && target > 0 || often.is_empty() {
                once_ghosts.extend(once.pop_front());
            } else {
                often_ghosts.extend(often.pop_front());
            }
        }
        if once_ghosts.remove(key) || often_ghosts.remove(key) { &mut often } else { &mut once }.insert(key);
    }
    f64::from(hits) / keys.len() as f64
}

#[test]
fn lru_gives_every_published_figure() {
    needs_data!();
    let figures = published("LRU");
    assert_eq!(figures.len(), 12);
    for (trace, size, expected) in figures {
        let command = format!("replay $DATA/traces/{trace}.txt --capacity {size} --admission all --replacement lru");
        let report = Desk::new().json(&command);
        let ours = if trace == "web07" {
            (1e4 * hit_ratio(&report)).round() / 100.0
        } else {
            report["misses"].as_f64().unwrap()
        };
        assert_eq!(ours, expected, "{trace} at {size}");
    }
}

/// The published optimum must store every name, so it lies between ours at its size and ours with one slot less.
#[test]
fn the_optimum_brackets_every_published_one() {
    needs_data!();
    assert_eq!(published("OPT").len(), 4);
    for (trace, size, expected) in published("OPT") {
        let report =
            Desk::new().json(&format!("replay $DATA/traces/{trace}.txt --capacity {},{size} --belady", size - 1));
        let [below, above] = [1, 3].map(|row| (1e4 * hit_ratio(&rows(&report)[row])).round() / 100.0);
        assert!((below..=above).contains(&expected) && above - below < 0.15, "{size}: {below} to {above}");
    }
}

#[test]
fn auto_is_within_a_point_of_arc_on_web_traces_and_raises_no_alarm() {
    needs_data!();
    let (web07, nasa) = (read("web07.txt"), read("nasa-19950801.tsv"));
    let web07: Vec<&str> = web07.lines().collect();
    let nasa: Vec<&str> = nasa.lines().skip(1).map(|line| line.split('\t').nth(3).unwrap()).collect();
    for (_, size, expected) in published("ARC") {
        assert!((100.0 * arc(&web07, size) - expected).abs() < 0.1, "the baseline is not ARC at {size}");
    }
    for (file, keys) in [("web07.txt", web07), ("nasa-19950801.tsv", nasa)] {
        let report = Desk::new().json(&format!("replay $DATA/traces/{file} --capacity {}", list(&WEB_SIZES)));
        for (row, size) in rows(&report).iter().zip(WEB_SIZES) {
            println!("{file} at {size}: auto {:.4}, ARC {:.4}", hit_ratio(row), arc(&keys, size));
            assert!(hit_ratio(row) > arc(&keys, size) - 0.01 && !has_alarm(row), "{file}: {row}");
        }
    }
}

#[test]
fn auto_is_never_half_a_point_under_lru_on_block_and_database_traces() {
    needs_data!();
    let desk = Desk::new();
    for (file, sizes) in [
        (
            "$DATA/traces/cloudPhysicsIO.txt",
            &[75, 128, 256, 512, 1024, 2000, 3000, 5000, 10_000, 14_000, 20_000, 40_000][..],
        ),
        ("$DATA/traces/orm-busy.trace.xz --format u32be", &[75, 625, 1250, 3000, 10_000]),
    ] {
        let report = desk.json(&format!("replay {file} --admission all,auto --capacity {}", list(sizes)));
        assert!(report["requests"].as_u64() > Some(100_000));
        for [lru, auto] in rows(&report).as_chunks().0 {
            println!("{file} at {}: auto {:.4}, LRU {:.4}", lru["capacity"], hit_ratio(auto), hit_ratio(lru));
            assert!(hit_ratio(auto) > hit_ratio(lru) - 0.005, "{file}: {auto} against {lru}");
        }
    }
}
