//! SVG plots: panels side by side, each with a line for each policy.

pub mod of_replay;
pub mod of_sim;
mod palette;

use std::ops::Range;

use anyhow::{Result, ensure};
use ndn_xdp_core::text::{excerpt, printable};
use plotters::{coord::Shift, prelude::*};

use self::palette::stroke_of;

const PANEL_WIDTH: u32 = 480;
const PANEL_HEIGHT: u32 = 340;
const TITLE_HEIGHT: u32 = 34;
const LEGEND_ROW: u32 = 22;
const MAX_PANELS: usize = 120;
/// A line of more points has no mark at each.
const FEW_POINTS: usize = 16;
const ATTACK_SHADE: RGBColor = RGBColor(250, 228, 220);
const FONT: &str = "sans-serif";

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

#[derive(Clone, Copy)]
struct Point {
    x: f64,
    y: f64,
    /// Half the width of its confidence interval.
    error: Option<f64>,
}

struct Panel {
    caption: String,
    /// By policy.
    lines: Vec<(String, Vec<Point>)>,
    /// Where on the x axis the attack runs.
    attack: Option<Range<f64>>,
}

struct Plot<'a> {
    title: &'a str,
    x_label: &'a str,
    y_label: &'a str,
    is_log: bool,
    panels: Vec<Panel>,
}

/// The entry with that key, which is made if there is none.
fn entry<T>(list: &mut Vec<T>, is_it: impl Fn(&T) -> bool, make: impl FnOnce() -> T) -> &mut T {
    let index = list.iter().position(is_it).unwrap_or_else(|| {
        list.push(make());
        list.len() - 1
    });
    &mut list[index]
}

impl Plot<'_> {
    fn add(&mut self, caption: &str, attack: Option<Range<f64>>, policy: &str, points: Vec<Point>) {
        let panel = || Panel { caption: caption.into(), lines: Vec::new(), attack };
        let panel = entry(&mut self.panels, |panel| panel.caption == caption, panel);
        entry(&mut panel.lines, |line| line.0 == policy, || (policy.into(), Vec::new())).1.extend(points);
    }

    fn points(&self) -> impl Iterator<Item = &Point> {
        self.panels.iter().flat_map(|panel| &panel.lines).flat_map(|line| &line.1)
    }

    /// Where a value lies on the x axis.
    fn place(&self, x: f64) -> f64 {
        if self.is_log { x.log10() } else { x }
    }

    fn x_range(&self) -> Range<f64> {
        let places = || self.points().map(|point| self.place(point.x));
        let least = places().fold(f64::MAX, f64::min);
        let most = places().fold(f64::MIN, f64::max);
        if !self.is_log {
            return 0.0..most.max(1e-9) * 1.02;
        }
        let margin = ((most - least) * 0.04).max(0.05);
        least - margin..most + margin
    }

    /// On a log axis, the powers of ten; and if those are few, twice and five times each.
    fn ticks(&self) -> Vec<f64> {
        let range = self.x_range();
        if !self.is_log {
            return plotters::coord::types::RangedCoordf64::from(range).key_points(6);
        }
        let factors: &[f64] = if range.end - range.start > 2.6 { &[1.0] } else { &[1.0, 2.0, 5.0] };
        let powers = range.start.floor() as i32..=range.end.ceil() as i32;
        let ticks = powers.flat_map(|power| factors.iter().map(move |factor| f64::from(power) + factor.log10()));
        let ticks: Vec<f64> = ticks.filter(|tick| range.contains(tick)).collect();
        if ticks.len() > 1 { ticks } else { self.points().map(|point| self.place(point.x)).take(2).collect() }
    }

    fn svg(mut self) -> Result<String> {
        ensure!(self.panels.len() <= MAX_PANELS, "it would have more panels than the limit of {MAX_PANELS}");
        ensure!(self.points().next().is_some(), "there is nothing to plot");
        let is_placeable = self.points().all(|point| self.place(point.x).is_finite());
        ensure!(is_placeable, "a log axis has no place for 0; leave that value out, or --log");
        for (_, points) in self.panels.iter_mut().flat_map(|panel| &mut panel.lines) {
            points.sort_by(|a, b| a.x.total_cmp(&b.x));
        }
        let mut policies: Vec<&str> = Vec::new();
        for (policy, _) in self.panels.iter().flat_map(|panel| &panel.lines) {
            entry(&mut policies, |known| known == policy, || policy);
        }
        let columns = if self.panels.len() == 4 { 2 } else { self.panels.len().min(3) };
        let grid = (self.panels.len().div_ceil(columns), columns);
        let longest = policies.iter().map(|policy| policy.len()).max().unwrap_or(0).max(12);
        let width = PANEL_WIDTH * columns as u32;
        let legend_width = 50 + 8 * longest as u32;
        let height = (PANEL_HEIGHT * grid.0 as u32).max(LEGEND_ROW * (policies.len() as u32 + 5));

        let mut out = String::new();
        let page = SVGBackend::with_string(&mut out, (width + legend_width, height + TITLE_HEIGHT)).into_drawing_area();
        page.fill(&WHITE)?;
        let (charts, legend) = page.titled(&printable(&excerpt(self.title)), (FONT, 22))?.split_horizontally(width);
        for (area, panel) in charts.split_evenly(grid).iter().zip(&self.panels) {
            self.draw_panel(area, panel)?;
        }
        self.draw_legend(&legend, &policies)?;
        page.present()?;
        drop((page, charts, legend));
        Ok(out)
    }

    fn draw_panel(&self, area: &Area<'_>, panel: &Panel) -> Result<()> {
        let highest = self.points().map(|point| point.y + point.error.unwrap_or(0.0)).fold(0.01, f64::max);
        let x_range = self.x_range();
        let top = highest.min(1.0) * 1.05;
        let caption_size = (900 / panel.caption.chars().count().max(1) as u32).clamp(10, 18);
        let mut chart = ChartBuilder::on(area)
            .caption(printable(&panel.caption), (FONT, caption_size))
            .margin(14)
            .x_label_area_size(42)
            .y_label_area_size(56)
            .build_cartesian_2d(x_range.clone(), 0.0..top)?;
        if let Some(attack) = &panel.attack {
            let [start, end] = [attack.start, attack.end].map(|x| self.place(x).clamp(x_range.start, x_range.end));
            chart.draw_series([Rectangle::new([(start, 0.0), (end, top)], ATTACK_SHADE.filled())])?;
        }
        // The library would put the ticks of a log axis at even steps of the exponent, so we draw our own.
        let mut mesh = chart.configure_mesh();
        mesh.x_desc(printable(self.x_label)).y_desc(self.y_label).x_labels(0).y_labels(6).max_light_lines(0);
        mesh.y_label_formatter(&|ratio| format!("{}%", short(100.0 * ratio))).label_style((FONT, 15)).draw()?;
        let below = TextStyle::from((FONT, 15)).pos(plotters::style::text_anchor::Pos::new(
            plotters::style::text_anchor::HPos::Center,
            plotters::style::text_anchor::VPos::Top,
        ));
        let origin = area.get_base_pixel();
        for tick in self.ticks() {
            chart.draw_series([PathElement::new([(tick, 0.0), (tick, top)], BLACK.mix(0.2))])?;
            let (x, y) = chart.backend_coord(&(tick, 0.0));
            let label = short(if self.is_log { 10_f64.powf(tick) } else { tick });
            area.draw(&Text::new(label, (x - origin.0, y - origin.1 + 8), &below))?;
        }
        for (policy, points) in &panel.lines {
            let stroke = stroke_of(policy);
            let style = stroke.colour.stroke_width(2);
            let line = points.iter().map(|it| (self.place(it.x), it.y));
            match stroke.dashes {
                Some((dash, gap)) => chart.draw_series(DashedLineSeries::new(line.clone(), dash, gap, style))?,
                None => chart.draw_series(LineSeries::new(line.clone(), style))?,
            };
            let are_few = points.len() <= FEW_POINTS;
            chart.draw_series(line.filter(|_| are_few).map(|at| Circle::new(at, 3, stroke.colour.filled())))?;
            chart.draw_series(points.iter().filter_map(|&Point { x, y, error }| {
                let x = self.place(x);
                let low = (y - error?).max(0.0);
                let high = (y + error?).min(top);
                Some(ErrorBar::new_vertical(x, low, y, high, stroke.colour, if are_few { 8 } else { 0 }))
            }))?;
        }
        Ok(())
    }

    fn draw_legend(&self, legend: &Area<'_>, policies: &[&str]) -> Result<()> {
        let mut rows = (0..).map(|row| 50 + LEGEND_ROW as i32 * row);
        let label = |text: &str, y: i32| legend.draw(&Text::new(printable(text), (36, y - 6), (FONT, 16)));
        for (policy, y) in policies.iter().zip(&mut rows) {
            let stroke = stroke_of(policy);
            let ends = [(4, y), (30, y)];
            let style = stroke.colour.stroke_width(2);
            match stroke.dashes {
                Some((dash, gap)) => legend.draw(&plotters::element::DashedPathElement::new(ends, dash, gap, style))?,
                None => legend.draw(&PathElement::new(ends, style))?,
            }
            label(policy, y)?;
        }
        if self.panels.iter().any(|panel| panel.attack.is_some())
            && let Some(y) = rows.next()
        {
            legend.draw(&Rectangle::new([(4, y - 7), (30, y + 7)], ATTACK_SHADE.filled()))?;
            label("attack", y)?;
        }
        if self.points().any(|point| point.error.is_some())
            && let Some(y) = rows.next()
        {
            legend.draw(&PathElement::new([(17, y - 7), (17, y + 7)], BLACK))?;
            label("95% interval", y)?;
        }
        Ok(())
    }
}

/// A tick's label, without the noise of arithmetic.
fn short(value: f64) -> String {
    let value: f64 = format!("{value:.4e}").parse().unwrap_or(value);
    match value {
        1e6.. => format!("{}M", value / 1e6),
        1e4.. => format!("{}k", value / 1e3),
        _ => value.to_string(),
    }
}
