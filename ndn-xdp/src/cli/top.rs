use std::{
    cmp::Reverse,
    collections::HashMap,
    io::IsTerminal,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use ndn_xdp_agent::control::{
    counts::Counts,
    listing::EntryList,
    socket::{Error, Instance, Request},
    status::Status,
    usage::{Usage, UsageReport},
};
use ndn_xdp_core::{name::Name, policy::values::Period, text::printable};
use ratatui::{
    DefaultTerminal, Frame,
    crossterm::{
        event,
        event::{Event, KeyCode, KeyModifiers},
    },
    layout::{Constraint, Layout},
    style::Stylize,
    text::Line,
    widgets::{Paragraph, Row, Table},
};
use serde::Serialize;

use super::output::{Output, wide_table};

#[derive(clap::Args)]
pub struct Args {
    /// How often to look
    #[arg(long, value_name = "TIME", default_value = "1s")]
    interval: Period,
    /// List the prefixes and the faces under this one
    #[arg(long, default_value = "/")]
    prefix: Name,
    /// List the prefixes that are up to this many components longer
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = super::cs::depth())]
    depth: usize,
}

struct Sample {
    at: Instant,
    status: Status,
    hot: EntryList,
    usage: UsageReport,
}

/// What happened between two samples, each second.
#[derive(Serialize)]
struct View {
    hits: f64,
    misses: f64,
    drops: f64,
    fills: f64,
    hit_ratio: Option<f64>,
    summary: Vec<String>,
    alarms: Vec<String>,
    names: Vec<Rate>,
    prefixes: Vec<Load>,
    faces: Vec<Load>,
    limited: Vec<String>,
}

#[derive(Serialize)]
struct Rate {
    of: String,
    hits: f64,
}

/// Hits and misses are for each second.
#[derive(Serialize)]
struct Load {
    of: String,
    hits: f64,
    misses: f64,
    entries: u64,
    bytes: u64,
}

/// The busiest first.
fn loads(now: HashMap<String, Usage>, before: &HashMap<String, Usage>, seconds: f64) -> Vec<Load> {
    let load = |(of, usage): (String, Usage)| {
        // What was not in the earlier sample has no rate yet.
        let earlier = before.get(&of).unwrap_or(&usage);
        let rate = |count: fn(&Usage) -> u64| count(&usage).saturating_sub(count(earlier)) as f64 / seconds;
        Load { hits: rate(|it| it.hits), misses: rate(|it| it.misses), entries: usage.entries, bytes: usage.bytes, of }
    };
    let mut loads: Vec<Load> =
        now.into_iter().map(load).filter(|it| it.hits + it.misses > 0.0 || it.entries > 0).collect();
    loads.sort_by(|a, b| {
        (b.hits + b.misses).total_cmp(&(a.hits + a.misses)).then((b.entries, &a.of).cmp(&(a.entries, &b.of)))
    });
    loads
}

impl Sample {
    fn take(instance: &Instance, args: &Args) -> Result<Self> {
        let at = Instant::now();
        let status = instance.ask(&Request::Status)?;
        let hot = instance.ask(&Request::Hot)?;
        let usage = match instance.ask(&Request::Usage { prefix: args.prefix.clone(), depth: args.depth }) {
            Err(Error::NotUnderstood(_)) => UsageReport::default(),
            usage => usage?,
        };
        Ok(Self { at, status, hot, usage })
    }

    fn names(&self) -> impl Iterator<Item = (String, u64)> {
        self.hot.entries.iter().map(|entry| (entry.name.clone(), entry.hits))
    }

    fn prefixes(&self) -> HashMap<String, Usage> {
        self.usage.prefixes.iter().map(|row| (row.prefix.to_string(), row.usage)).collect()
    }

    fn faces(&self) -> HashMap<String, Usage> {
        self.usage
            .faces
            .iter()
            .map(|face| (format!("{} {}", face.remote, printable(&face.interface)), face.usage))
            .collect()
    }

    fn since(&self, before: &Self) -> View {
        let now = &self.status;
        let seconds = (self.at - before.at).as_secs_f64();
        let rate = |count: fn(&Status) -> u64| count(now).saturating_sub(count(&before.status)) as f64 / seconds;
        // What was not in the earlier sample has no rate yet.
        let rates = |now: Counts, before: Counts| {
            let rises =
                now.into_iter().filter_map(|(of, hits)| Some((Reverse(hits.checked_sub(*before.get(&of)?)?), of)));
            let mut rises: Vec<(Reverse<u64>, String)> = rises.filter(|rise| rise.0.0 > 0).collect();
            rises.sort_unstable();
            rises.into_iter().map(|(Reverse(hits), of)| Rate { of, hits: hits as f64 / seconds }).collect()
        };
        let hits = rate(|status| status.hits);
        let misses = rate(|status| status.misses);
        let Status { store, flooding, verification, .. } = now;
        let summary = vec![
            format!(
                "store {} of {} packets, {}; admission {}",
                store.entries,
                store.capacity,
                ByteSize(store.memory_used as u64),
                now.admission.policy
            ),
            format!(
                "PIT {} of {}; signatures {} verified, {} unchecked, {} failed",
                flooding.pending,
                flooding.pit_capacity,
                verification.verified,
                verification.unchecked,
                verification.failed
            ),
        ];
        View {
            hits,
            misses,
            drops: rate(|status| status.counters.dropped.values().sum()),
            fills: rate(|status| status.counters.fills.stored),
            hit_ratio: (hits + misses > 0.0).then(|| hits / (hits + misses)),
            summary,
            alarms: now.alarms.iter().map(|alarm| printable(&alarm.message)).collect(),
            names: rates(self.names().collect(), before.names().collect()),
            prefixes: loads(self.prefixes(), &before.prefixes(), seconds),
            faces: loads(self.faces(), &before.faces(), seconds),
            limited: flooding
                .limited
                .iter()
                .map(|limit| format!("{} {}: {}", limit.remote, printable(&limit.interface), limit.reason))
                .collect(),
        }
    }
}

impl View {
    fn headline(&self) -> String {
        let ratio = self.hit_ratio.map_or("-".into(), |ratio| format!("{:.1}%", 100.0 * ratio));
        format!(
            "hit ratio {ratio}   hits {:.0}/s   misses {:.0}/s   drops {:.0}/s   fills {:.0}/s",
            self.hits, self.misses, self.drops, self.fills
        )
    }

    /// A few of each, so that a flood leaves room for the tables.
    fn warnings(&self) -> impl Iterator<Item = String> {
        let alarms = self.alarms.iter().take(3).map(|alarm| format!("ALARM   {alarm}"));
        alarms.chain(self.limited.iter().take(3).map(|limit| format!("LIMITED {limit}")))
    }

    /// Each with its headings, and as many rows as any screen has.
    fn tables(&self) -> [(Vec<&str>, Vec<Vec<String>>); 3] {
        const MOST: usize = 200;
        let rows = |loads: &[Load]| {
            let row = |Load { of, hits, misses, entries, bytes }: &Load| {
                vec![
                    format!("{hits:.0}"),
                    format!("{misses:.0}"),
                    entries.to_string(),
                    ByteSize(*bytes).to_string(),
                    of.clone(),
                ]
            };
            loads.iter().take(MOST).map(row).collect()
        };
        let names = self.names.iter().take(MOST).map(|rate| vec![format!("{:.0}", rate.hits), rate.of.clone()]);
        let headings = |last| vec![">HITS/S", ">MISSES/S", ">ENTRIES", ">BYTES", last];
        [
            (vec![">HITS/S", "NAME"], names.collect()),
            (headings("PREFIX"), rows(&self.prefixes)),
            (headings("FACE"), rows(&self.faces)),
        ]
    }

    fn as_text(&self) -> String {
        let tables = self.tables().map(|(headings, rows)| {
            let headings: Vec<String> = headings.into_iter().map(String::from).collect();
            format!("\n{}", wide_table(&headings, rows.into_iter().take(10)))
        });
        [vec![self.headline()], self.summary.clone(), self.warnings().collect(), tables.into()].concat().join("\n")
    }

    fn draw(&self, frame: &mut Frame<'_>) {
        let summary = self.summary.iter().map(|line| Line::from(line.as_str()));
        let warnings = self.warnings().map(|line| Line::from(line).red());
        let lines: Vec<Line<'_>> =
            [Line::from(self.headline()).bold()].into_iter().chain(summary).chain(warnings).collect();
        let heights = [
            Constraint::Length(lines.len() as u16 + 1),
            Constraint::Fill(3),
            Constraint::Fill(2),
            Constraint::Fill(2),
            Constraint::Length(1),
        ];
        let [head, names, prefixes, faces, foot] = Layout::vertical(heights).areas(frame.area());
        frame.render_widget(Paragraph::new(lines), head);
        for ((headings, rows), area) in self.tables().into_iter().zip([names, prefixes, faces]) {
            let is_number = |column: usize| headings[column].starts_with('>');
            let row = |cells: Vec<String>| {
                let cell = |(column, text)| {
                    if is_number(column) { Line::from(text).right_aligned() } else { Line::from(text) }
                };
                Row::new(cells.into_iter().enumerate().map(cell))
            };
            let widths =
                (0..headings.len()).map(|it| if is_number(it) { Constraint::Length(9) } else { Constraint::Fill(1) });
            let header = row(headings.iter().map(|heading| heading.trim_start_matches('>').into()).collect());
            frame.render_widget(Table::new(rows.into_iter().map(row), widths).header(header.reversed()), area);
        }
        frame.render_widget(Line::from("q to quit").dim(), foot);
    }
}

/// Without a terminal, it prints one interval.
pub fn run(instance: &Instance, args: &Args, output: Output) -> Result<()> {
    let first = Sample::take(instance, args)?;
    if output.json || !std::io::stdout().is_terminal() {
        std::thread::sleep(args.interval.0);
        return output.print(&Sample::take(instance, args)?.since(&first), View::as_text);
    }
    ensure!(std::io::stdin().is_terminal(), "standard input is not a terminal");
    let watched =
        ratatui::try_init().map_err(Into::into).and_then(|mut terminal| watch(&mut terminal, instance, first, args));
    ratatui::restore();
    watched
}

fn watch(terminal: &mut DefaultTerminal, instance: &Instance, mut before: Sample, args: &Args) -> Result<()> {
    let interval = args.interval.0;
    // The first view comes soon, so that the screen is not blank for long.
    let mut view = None;
    let mut due = Instant::now() + interval.min(Duration::from_millis(200));
    loop {
        if event::poll(due.saturating_duration_since(Instant::now()))? {
            if let Event::Key(key) = event::read()?
                && (matches!(key.code, KeyCode::Char('q') | KeyCode::Esc)
                    || (key.code, key.modifiers) == (KeyCode::Char('c'), KeyModifiers::CONTROL))
            {
                return Ok(());
            }
        } else {
            let now = Sample::take(instance, args)?;
            view = Some(now.since(&before));
            due = now.at + interval;
            before = now;
        }
        terminal.draw(|frame| {
            if let Some(view) = &view {
                view.draw(frame);
            }
        })?;
    }
}
