//! What `replay` gives beyond a table of hit ratios.

use serde_json::{Value, json};

use crate::support::{figure, offline::*, traffic::Traffic};

fn desk() -> Desk {
    Desk::with("trace.csv", Traffic::new(1, 500, 200.0).calm(10.0).false_locality(10.0, 1, 30).csv())
}

fn sum(parts: &Value, key: &str) -> f64 {
    parts.as_array().unwrap().iter().map(|part| figure(&part[key])).sum()
}

#[test]
fn the_parts_add_up_and_a_warm_up_leaves_out_the_start() {
    let desk = desk();
    let whole = desk.json("replay trace.csv --capacity 30 --every 5s --by face,prefix --depth 2");
    let row = &rows(&whole)[0];
    for parts in ["over_time", "by_face", "by_prefix"] {
        assert_eq!([sum(&row[parts], "hits"), sum(&row[parts], "requests")], [figure(&row["hits"]), 4000.0], "{parts}");
    }
    assert_eq!((row["by_face"].as_array().unwrap().len(), &row["by_prefix"][0]["name"]), (16, &json!("/video/1")));
    let late_hits = figure(&row["hits"]) - figure(&row["over_time"][0]["hits"]);
    for warm_up in ["5s", "1000", "16.667%"] {
        let report = desk.json(&format!("replay trace.csv --capacity 30 --warm-up {warm_up}"));
        assert_eq!([figure(&report["hits"]), figure(&report["requests"])], [late_hits, 3000.0], "{warm_up}");
    }
    desk.assert_error("replay trace.csv --warm-up 1h", "nothing is measured");
}

#[test]
fn a_share_is_of_the_names_and_csv_has_the_figures_of_json() {
    let desk = desk();
    let command = "replay trace.csv --capacity 10%,7 --admission all,auto --by face";
    let report = desk.json(command);
    assert_eq!(figure(&report["capacity"]), (figure(&report["input"]["names"]) / 10.0).round());
    let csv = desk.text(&format!("{command} --csv"));
    let records: Vec<_> = csv::Reader::from_reader(csv.as_bytes()).records().map(Result::unwrap).collect();
    assert_eq!(records.len(), 4 * 17);
    for (row, record) in rows(&report).iter().zip(records.iter().step_by(17)) {
        assert_eq!(
            [&record[0], &record[4], &record[7]],
            [&row["capacity"].to_string(), "all", &row["hits"].to_string()]
        );
    }
}

/// The most hits on the requests that count, over every choice of what to keep.
fn most_hits(requests: &[(u32, bool)], stored: u32, capacity: u32) -> u64 {
    let Some((&(name, counts), rest)) = requests.split_first() else { return 0 };
    let all = stored | 1 << name;
    let choices = (0..32).map(|dropped| all & !(1 << dropped)).filter(|kept| *kept != all);
    let best = match all.count_ones() > capacity {
        true => choices.map(|kept| most_hits(rest, kept, capacity)).max().unwrap(),
        false => most_hits(rest, all, capacity),
    };
    best + u64::from(counts && stored == all)
}

#[test]
fn the_optimum_equals_that_of_a_full_search() {
    for seed in 0..12 {
        let draw = |index: u64| ndn_xdp_common::hash::scramble(100 * seed + index + 1);
        let requests: Vec<(u32, bool)> =
            (0..16).map(|index| (draw(index) as u32 % 5, draw(index) >> 62 != 0)).collect();
        let lines = requests.iter().map(|(name, is_honest)| format!("/{name},{}\n", u8::from(!is_honest)));
        let desk = Desk::with("trace.csv", "name,attack\n".to_owned() + &lines.collect::<String>());
        let optimum = &desk.json("replay trace.csv --capacity 2 --belady")["rows"][1];
        assert_eq!((&optimum["admission"], &optimum["hits"]), (&json!("belady"), &json!(most_hits(&requests, 0, 2))));
    }
}

#[test]
fn a_policy_has_one_colour_in_every_plot_and_the_attack_is_marked() {
    let desk = desk();
    desk.text("replay trace.csv --capacity 3,30,300 --admission all,auto --svg size.svg");
    desk.text("replay trace.csv --capacity 30 --admission cacheshield,auto --every 2s --svg time.svg");
    desk.write("s.toml", "duration = 10\nattack_start = 2\nrate = 200\npolicies = ['auto']\nattacks = ['scan']");
    desk.text("sim s.toml --svg sim.svg");
    let [size, time, sim] = [("size.svg", 3), ("time.svg", 10), ("sim.svg", 60)]
        .map(|(file, points)| plotted_lines(&desk.read(file), points));
    assert!(size[1].0 == time[1].0 && time[1].0 == sim[0].0 && size[0].0 != time[0].0 && size[0].0 != size[1].0);
    let steps = [size[0].1[1] - size[0].1[0], size[0].1[2] - size[0].1[1]];
    assert!((steps[0] - steps[1]).abs() <= 1.0, "the axis is not logarithmic: {steps:?}");
    let is_marked = |file: &str| desk.read(file).contains("\nattack\n");
    assert_eq!(["size.svg", "time.svg", "sim.svg"].map(is_marked), [false, true, true]);
}
