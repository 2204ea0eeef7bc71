//! A replay's figures as text and as CSV.

use anyhow::Result;
use ndn_xdp_core::text::printable;
use ndn_xdp_sim::replay::{Alarm, Ratios, Report, Row};

use crate::cli::output::{csv, percent, wide_table};

const LABELS: [&str; 3] = [">CAPACITY", "ADMISSION", "REPLACEMENT"];
const RATIOS: [&str; 3] = [">HITS", ">HIT RATIO", ">BYTE HIT RATIO"];
/// Faces or prefixes in the text of one row. CSV and JSON have them all.
const MAX_PARTS_SHOWN: usize = 30;

fn labels(row: &Row) -> Vec<String> {
    vec![row.capacity.to_string(), row.admission.clone(), row.replacement.clone()]
}

/// The row's figures by time, by face or by prefix.
fn parts<'a>(row: &'a Row, by: &str) -> Vec<(String, &'a Ratios)> {
    let named = if by == "face" { &row.by_face } else { &row.by_prefix };
    match by {
        "time" => row.over_time.iter().map(|moment| (moment.time.to_string(), &moment.ratios)).collect(),
        _ => named.iter().map(|part| (printable(&part.name), &part.ratios)).collect(),
    }
}

pub fn as_text(report: &Report, has_series: bool) -> String {
    let headings = |more: &[&str]| -> Vec<String> { LABELS.iter().chain(more).map(|it| it.to_string()).collect() };
    let figures = |ratios: &Ratios| {
        vec![ratios.hits.to_string(), percent(ratios.hit_ratio), ratios.byte_hit_ratio.map_or("-".into(), percent)]
    };
    let rows = report.rows.iter().map(|row| {
        [labels(row), figures(&row.ratios), vec![row.alarm.as_ref().map(describe).unwrap_or_default()]].concat()
    });
    let mut text = wide_table(&headings(&[&RATIOS[..], &["ALARM"]].concat()), rows);
    for (by, heading) in [("time", ">UNTIL (S)"), ("face", "FACE"), ("prefix", "PREFIX")] {
        let count = parts(&report.rows[0], by).len();
        let most = if by == "time" { usize::MAX } else { MAX_PARTS_SHOWN };
        if count == 0 || by == "time" && !has_series {
            continue;
        }
        let rows = report.rows.iter().flat_map(|row| {
            let cells = |(name, ratios): (String, &Ratios)| {
                [labels(row), vec![name, ratios.requests.to_string()], figures(ratios)].concat()
            };
            parts(row, by).into_iter().take(most).map(cells)
        });
        text += &format!("\n\n{}", wide_table(&headings(&[&[heading, ">REQUESTS"], &RATIOS[..]].concat()), rows));
        if count > most {
            text += &format!("\nThese are the busiest {most} of {count}; --csv and --json give them all.");
        }
    }
    text
}

fn describe(alarm: &Alarm) -> String {
    let mut text = format!("{:.0} s to {:.0} s", alarm.first, alarm.last);
    let prefixes = alarm.prefixes.iter().map(|prefix| prefix.to_string()).collect();
    for (word, all) in [("from", Vec::from_iter(alarm.faces.clone())), ("under", prefixes)] {
        if !all.is_empty() {
            text += &format!(
                " {word} {}{}",
                all[..all.len().min(4)].join(", "),
                if all.len() > 4 { " and more" } else { "" }
            );
        }
    }
    printable(&text)
}

/// One table: `by` is `all`, `time`, `face` or `prefix`, and `part` says which.
pub fn as_csv(report: &Report) -> Result<String> {
    let headings = "capacity capacity_share admission replacement by part requests hits misses hit_ratio byte_hit_ratio \
                    alarm_first alarm_last";
    let ratio = |ratio: f64| format!("{ratio:.6}");
    let mut cells = Vec::new();
    for row in &report.rows {
        let by_part =
            ["time", "face", "prefix"].into_iter().flat_map(|by| parts(row, by).into_iter().map(move |it| (by, it)));
        for (by, (part, ratios)) in std::iter::once(("all", (String::new(), &row.ratios))).chain(by_part) {
            let alarm = row.alarm.as_ref().filter(|_| by == "all");
            cells.push(vec![
                row.capacity.to_string(),
                ratio(row.capacity_share),
                row.admission.clone(),
                row.replacement.clone(),
                by.into(),
                part,
                ratios.requests.to_string(),
                ratios.hits.to_string(),
                ratios.misses.to_string(),
                ratio(ratios.hit_ratio),
                ratios.byte_hit_ratio.map(ratio).unwrap_or_default(),
                alarm.map(|alarm| alarm.first.to_string()).unwrap_or_default(),
                alarm.map(|alarm| alarm.last.to_string()).unwrap_or_default(),
            ]);
        }
    }
    csv(&headings.split_whitespace().map(String::from).collect::<Vec<_>>(), &cells)
}
