//! A replay's hit ratio, over the size of the store or over time.

use anyhow::Result;

use super::{Plot, Point};
use crate::replay::{BELADY, Report, Row};

fn title(report: &Report) -> &str {
    report.input.file.rsplit('/').next().unwrap_or_default()
}

/// As a scenario would call the policy.
fn label(row: &Row) -> String {
    match (row.admission.as_str(), row.replacement.as_str()) {
        ("all", "auto") => "lru".into(),
        ("all" | BELADY, replacement) => replacement.into(),
        (admission, "auto") => admission.into(),
        (admission, replacement) => format!("{admission}/{replacement}"),
    }
}

/// Rows from several policy files may be alike in all that they show, and are then numbered.
fn labels(rows: &[Row]) -> impl Iterator<Item = (&Row, String)> {
    rows.iter().enumerate().map(|(index, row)| {
        let alike = rows[..index].iter().filter(|it| it.capacity == row.capacity && label(it) == label(row)).count();
        (row, if alike == 0 { label(row) } else { format!("{} ({})", label(row), alike + 1) })
    })
}

pub fn over_capacity(report: &Report, is_log: bool) -> Result<String> {
    let title = title(report);
    let x_label = "capacity (packets)";
    let mut plot = Plot { title, x_label, y_label: "hit ratio", is_log, panels: Vec::new() };
    for (row, label) in labels(&report.rows) {
        plot.add("", None, &label, vec![Point { x: row.capacity as f64, y: row.ratios.hit_ratio, error: None }]);
    }
    plot.svg()
}

pub fn over_time(report: &Report, is_log: bool) -> Result<String> {
    let mut plot = Plot { title: title(report), x_label: "seconds", y_label: "hit ratio", is_log, panels: Vec::new() };
    for (row, label) in labels(&report.rows) {
        let points = row.over_time.iter().map(|at| Point { x: at.time, y: at.ratios.hit_ratio, error: None });
        let attack = report.attack_span.map(|[start, end]| start..end);
        plot.add(&format!("capacity {}", row.capacity), attack, &label, points.collect());
    }
    plot.svg()
}
