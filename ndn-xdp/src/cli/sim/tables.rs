//! A simulation's figures as a table, for text or for CSV.

use ndn_xdp_core::text::printable;
use ndn_xdp_sim::{experiment::Row, intervals::Intervals, plot::of_sim::plain};

use crate::cli::output::percent;

#[derive(Clone, Copy)]
pub struct Layout {
    pub has_routers: bool,
    pub of_floods: bool,
    /// Headings are keys, figures are plain numbers, and their intervals have columns of their own.
    pub is_raw: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Unit {
    Ratio,
    /// A mean, with this many decimals.
    Mean(usize),
    Count,
}

#[derive(Clone)]
struct Figure {
    key: String,
    unit: Unit,
    value: Option<f64>,
    /// Half the width of its confidence interval.
    interval: Option<f64>,
}

fn figures(intervals: &Intervals, list: &[(&str, Unit, Option<f64>)]) -> Vec<Figure> {
    list.iter()
        .map(|&(key, unit, value)| Figure { key: key.into(), unit, value, interval: intervals.get(key) })
        .collect()
}

/// What the whole network has, and each router too.
fn common(intervals: &Intervals, hit_ratio: f64, byte_hit_ratio: f64, rtt_ms: Option<f64>) -> Vec<Figure> {
    let ratio = |key: &'static str, value: f64| (key, Unit::Ratio, Some(value));
    figures(
        intervals,
        &[ratio("hit_ratio", hit_ratio), ratio("byte_hit_ratio", byte_hit_ratio), ("rtt_ms", Unit::Mean(2), rtt_ms)],
    )
}

fn of_row(Row { best_static, figures: all, .. }: &Row, groups: &[&str], of_floods: bool) -> Vec<Figure> {
    let ratio = |key: &'static str, value: f64| (key, Unit::Ratio, Some(value));
    let count = |key: &'static str, value: Option<u64>| (key, Unit::Count, value.map(|count| count as f64));
    let further = match (&all.checks, &all.isp) {
        (_, Some(isp)) => vec![
            ("hops", Unit::Mean(2), Some(isp.hops)),
            ("ftbm_hops", Unit::Mean(2), Some(isp.ftbm_hops)),
            ("signalling_bytes", Unit::Mean(0), Some(isp.signalling_bytes)),
            ratio("signalling_overhead", isp.signalling_overhead),
        ],
        (Some(checks), _) => vec![
            ratio("satisfaction", all.satisfaction),
            ratio("overhead", checks.overhead),
            ratio("efficiency", checks.efficiency),
            count("forged_served", Some(checks.forged_served)),
            ratio("first_hit_ratio", checks.first_hit_ratio),
            count("flagged_after", checks.flagged_after),
            count("false_alarms", Some(checks.false_alarms)),
        ],
        _ if of_floods => vec![ratio("satisfaction", all.satisfaction)],
        _ => vec![
            ratio("edge_hit_ratio", all.edge_hit_ratio),
            ratio("best_static", *best_static),
            ratio("detection_rate", all.detection_rate),
            ratio("false_alarm_rate", all.false_alarm_rate),
        ],
    };
    let of_group = |name: &&str| {
        let group = all.groups.iter().find(|group| group.group == *name);
        let value = group.map(|it| it.hit_ratio);
        let interval = group.and_then(|it| it.ci95.get("hit_ratio"));
        Figure { key: format!("{name}_hit_ratio"), unit: Unit::Ratio, value, interval }
    };
    let first = common(&all.ci95, all.hit_ratio, all.byte_hit_ratio, Some(all.rtt_ms));
    first.into_iter().chain(figures(&all.ci95, &further)).chain(groups.iter().map(of_group)).collect()
}

impl Figure {
    fn number(&self, value: Option<f64>, is_raw: bool) -> String {
        match (value, self.unit) {
            (None, _) => String::new(),
            (Some(ratio), Unit::Ratio) if is_raw => format!("{ratio:.6}"),
            (Some(ratio), Unit::Ratio) => percent(ratio),
            (Some(mean), Unit::Mean(decimals)) => format!("{mean:.decimals$}"),
            (Some(count), Unit::Count) => count.to_string(),
        }
    }

    fn cell(&self, is_raw: bool) -> String {
        let value = self.number(self.value, is_raw);
        match self.interval {
            Some(_) if !is_raw => format!("{value} ±{}", self.number(self.interval, false).trim_end_matches('%')),
            _ => value,
        }
    }
}

/// Gives the headings and the cells.
pub fn tabulate(rows: &[Row], Layout { has_routers, of_floods, is_raw }: Layout) -> (Vec<String>, Vec<Vec<String>>) {
    // A sweep may give rows different groups, or different figures.
    let mut groups: Vec<&str> = Vec::new();
    for group in rows.iter().flat_map(|row| &row.figures.groups) {
        if !groups.contains(&group.group.as_str()) {
            groups.push(&group.group);
        }
    }
    let mut lines: Vec<(Vec<String>, Vec<Figure>)> = Vec::new();
    for row in rows {
        let labels = |router: &str| -> Vec<String> {
            let labels = row.settings.values().map(plain).chain([row.attack.clone(), row.policy.clone()]);
            labels.chain(has_routers.then(|| router.into())).map(|label| printable(&label)).collect()
        };
        lines.push((labels("all"), of_row(row, &groups, of_floods)));
        for router in row.figures.routers.iter().filter(|_| has_routers) {
            let figures = common(&router.ci95, router.hit_ratio, router.byte_hit_ratio, router.rtt_ms);
            lines.push((labels(&router.router), figures));
        }
    }
    let (mut keys, mut with_intervals) = (Vec::<&str>::new(), Vec::<&str>::new());
    for figure in lines.iter().flat_map(|line| &line.1) {
        if !keys.contains(&figure.key.as_str()) {
            keys.push(&figure.key);
        }
        if is_raw && figure.interval.is_some() && !with_intervals.contains(&figure.key.as_str()) {
            with_intervals.push(&figure.key);
        }
    }

    let heading = |key: &str| printable(&key.rsplit('.').next().unwrap_or(key).replace('_', " ").to_uppercase());
    let labels =
        rows[0].settings.keys().map(String::as_str).chain(["attack", "policy"]).chain(has_routers.then_some("router"));
    let mut headings: Vec<String> = labels.map(|key| if is_raw { key.into() } else { heading(key) }).collect();
    headings.extend(keys.iter().map(|&key| if is_raw { key.into() } else { format!(">{}", heading(key)) }));
    headings.extend(with_intervals.iter().map(|key| format!("{key}_ci95")));
    let cells = lines.iter().map(|(labels, figures)| {
        let find = |key: &&str| figures.iter().find(|figure| figure.key == *key);
        let values = keys.iter().map(|key| find(key).map(|figure| figure.cell(is_raw)));
        let intervals = with_intervals.iter().map(|key| find(key).map(|figure| figure.number(figure.interval, true)));
        labels.iter().cloned().chain(values.chain(intervals).map(Option::unwrap_or_default)).collect()
    });
    (headings, cells.collect())
}
