//! SVG plots of the hit ratio, or under floods of satisfaction.

use anyhow::{Context, Result, bail};
use ndn_xdp_core::text::printable;
use plotters::prelude::*;
use serde_json::Value;

use crate::experiment::Row;

/// Okabe and Ito's colours, which differ for colour-blind readers too.
const COLOURS: [(u8, u8, u8); 8] = [
    (213, 94, 0),
    (0, 114, 178),
    (0, 158, 115),
    (204, 121, 167),
    (230, 159, 0),
    (86, 180, 233),
    (120, 120, 120),
    (0, 0, 0),
];
const PANEL_WIDTH: u32 = 480;
const PANEL_HEIGHT: u32 = 340;
const LEGEND_WIDTH: u32 = 170;

pub enum Axis<'a> {
    Time,
    Rank,
    /// A key of the sweep.
    Setting(&'a str),
}

type Points = Vec<(f64, f64)>;

/// A panel for each attack and setting, with a line for each policy.
pub fn svg(title: &str, rows: &[Row], axis: &Axis<'_>, of_floods: bool) -> Result<String> {
    let mut policies: Vec<&str> = Vec::new();
    let mut panels: Vec<(String, Vec<Points>)> = Vec::new();
    for row in rows {
        let others = row.settings.iter().filter(|(key, _)| !matches!(axis, Axis::Setting(along) if along == key));
        let caption = others.fold(format!("attack: {}", row.attack), |caption, (key, value)| {
            format!("{caption}, {} {}", key.rsplit('.').next().unwrap_or(key), plain(value))
        });
        if !policies.contains(&row.policy.as_str()) {
            policies.push(&row.policy);
        }
        if panels.iter().all(|panel| panel.0 != caption) {
            panels.push((caption.clone(), Vec::new()));
        }
        for (_, lines) in panels.iter_mut().filter(|panel| panel.0 == caption) {
            lines.resize(policies.len(), Vec::new());
            let points = points(row, axis, of_floods)?;
            lines
                .iter_mut()
                .zip(&policies)
                .filter(|line| *line.1 == row.policy)
                .for_each(|line| line.0.extend(&points));
        }
    }
    let all = || panels.iter().flat_map(|panel| panel.1.iter().flatten());
    let (right, top) = all().fold((1e-9_f64, 0.01_f64), |most, point| (most.0.max(point.0), most.1.max(point.1)));
    let label = match axis {
        Axis::Time => "seconds",
        Axis::Rank => "log2 of rank",
        Axis::Setting("attack_rate") => "attack rate / honest rate",
        Axis::Setting(key) => key,
    };

    let columns = if panels.len() == 4 { 2 } else { panels.len().clamp(1, 3) };
    let grid = (panels.len().div_ceil(columns), columns);
    let (width, mut out) = (PANEL_WIDTH * columns as u32, String::new());
    let page = SVGBackend::with_string(&mut out, (width + LEGEND_WIDTH, PANEL_HEIGHT * grid.0 as u32 + 30))
        .into_drawing_area();
    page.fill(&WHITE)?;
    let (charts, legend) = page.titled(&printable(title), ("sans-serif", 22))?.split_horizontally(width);
    let style = |index: usize| {
        let (red, green, blue) = COLOURS[index % COLOURS.len()];
        RGBColor(red, green, blue).stroke_width(2)
    };
    for (area, (caption, lines)) in charts.split_evenly(grid).iter().zip(panels.clone()) {
        let mut chart = ChartBuilder::on(area)
            .caption(printable(&caption), ("sans-serif", 18))
            .margin(12)
            .x_label_area_size(42)
            .y_label_area_size(56)
            .build_cartesian_2d(0.0..right, 0.0..top * 1.05)?;
        let mut mesh = chart.configure_mesh();
        mesh.x_desc(printable(label))
            .y_desc(if of_floods { "satisfaction" } else { "hit ratio" })
            .x_labels(6)
            .y_labels(6)
            .max_light_lines(0);
        mesh.label_style(("sans-serif", 15)).draw()?;
        for (index, mut line) in lines.into_iter().enumerate() {
            line.sort_by(|a, b| a.0.total_cmp(&b.0));
            chart.draw_series(LineSeries::new(line, style(index)))?;
        }
    }
    for (index, policy) in policies.iter().enumerate() {
        let y = 50 + 22 * index as i32;
        legend.draw(&PathElement::new([(4, y), (28, y)], style(index)))?;
        legend.draw(&Text::new(printable(policy), (34, y - 6), ("sans-serif", 16)))?;
    }
    page.present()?;
    drop((page, charts, legend));
    Ok(out)
}

fn points(row: &Row, axis: &Axis<'_>, of_floods: bool) -> Result<Points> {
    let choose = |hit_ratio: f64, satisfaction: f64| if of_floods { satisfaction } else { hit_ratio };
    Ok(match axis {
        Axis::Time => row.figures.over_time.iter().map(|at| (at.time, choose(at.hit_ratio, at.satisfaction))).collect(),
        Axis::Rank if of_floods => bail!("satisfaction is not counted by rank"),
        Axis::Rank => row.figures.by_rank.iter().map(|at| (at.rank.ilog2().into(), at.hit_ratio)).collect(),
        Axis::Setting(key) => {
            let value = row.settings.get(*key).and_then(|value| plain(value).parse().ok());
            vec![(
                value.with_context(|| format!("`{key}` is not swept over numbers"))?,
                choose(row.figures.hit_ratio, row.figures.satisfaction),
            )]
        }
    })
}

/// A setting without its quotes.
pub fn plain(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}
