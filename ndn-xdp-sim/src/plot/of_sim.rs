//! A simulation's hit ratio, or under floods its satisfaction.

use anyhow::{Context, Result, bail};
use serde_json::Value;

use super::{Plot, Point};
use crate::experiment::Row;

pub enum Axis<'a> {
    Time,
    Rank,
    /// A key of the sweep.
    Setting(&'a str),
}

/// A panel for each attack and setting. Ranks are always on a log axis.
pub fn svg(title: &str, rows: &[Row], axis: &Axis<'_>, of_floods: bool, is_log: bool) -> Result<String> {
    let x_label = match axis {
        Axis::Time => "seconds",
        Axis::Rank => "rank",
        Axis::Setting("attack_rate") => "attack rate / honest rate",
        Axis::Setting(key) => key,
    };
    let y_label = if of_floods { "satisfaction" } else { "hit ratio" };
    let mut plot = Plot { title, x_label, y_label, is_log: is_log || matches!(axis, Axis::Rank), panels: Vec::new() };
    for row in rows {
        let others = row.settings.iter().filter(|(key, _)| !matches!(axis, Axis::Setting(along) if along == key));
        let caption = others.fold(format!("attack: {}", row.attack), |caption, (key, value)| {
            format!("{caption}, {} {}", key.rsplit('.').next().unwrap_or(key), plain(value))
        });
        let attack = row.attack_span.filter(|_| matches!(axis, Axis::Time)).map(|[start, end]| start..end);
        plot.add(&caption, attack, &row.policy, points(row, axis, of_floods)?);
    }
    plot.svg()
}

fn points(row: &Row, axis: &Axis<'_>, of_floods: bool) -> Result<Vec<Point>> {
    let figures = &row.figures;
    let key = if of_floods { "satisfaction" } else { "hit_ratio" };
    let point = |x: f64, hit_ratio: f64, satisfaction: f64, error: Option<f64>| Point {
        x,
        y: if of_floods { satisfaction } else { hit_ratio },
        error,
    };
    Ok(match axis {
        Axis::Time => Vec::from_iter(
            figures.over_time.iter().map(|at| point(at.time, at.hit_ratio, at.satisfaction, at.ci95.get(key))),
        ),
        Axis::Rank if of_floods => bail!("satisfaction is not counted by rank"),
        Axis::Rank => {
            figures.by_rank.iter().map(|at| point(at.rank as f64, at.hit_ratio, 0.0, at.ci95.get(key))).collect()
        }
        Axis::Setting(along) => {
            let value = row.settings.get(*along).and_then(|value| plain(value).parse().ok());
            let x = value.with_context(|| format!("`{along}` is not swept over numbers"))?;
            vec![point(x, figures.hit_ratio, figures.satisfaction, figures.ci95.get(key))]
        }
    })
}

/// A setting without its quotes.
pub fn plain(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}
