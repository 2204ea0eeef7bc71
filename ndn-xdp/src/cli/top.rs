use std::{
    cmp::Reverse,
    io::IsTerminal,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use ndn_xdp_agent::control::{
    server::{Instance, Request},
    status::{Counts, EntryList, Status},
};
use ndn_xdp_core::{policy::values::Period, text::printable};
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

use super::output::{Output, table};

#[derive(clap::Args)]
pub struct Args {
    /// How often to look
    #[arg(long, value_name = "TIME", default_value = "1s")]
    interval: Period,
}

struct Sample {
    at: Instant,
    status: Status,
    hot: EntryList,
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
    faces: Vec<Rate>,
    limited: Vec<String>,
}

#[derive(Serialize)]
struct Rate {
    of: String,
    hits: f64,
}

impl Sample {
    fn take(instance: &Instance) -> Result<Self> {
        Ok(Self { at: Instant::now(), status: instance.ask(&Request::Status)?, hot: instance.ask(&Request::Hot)? })
    }

    fn names(&self) -> impl Iterator<Item = (String, u64)> {
        self.hot.entries.iter().map(|entry| (entry.name.clone(), entry.hits))
    }

    fn faces(&self) -> impl Iterator<Item = (String, u64)> {
        self.status.faces.iter().map(|face| (format!("{} {}", face.remote, printable(&face.interface)), face.hits))
    }

    fn since(&self, before: &Self) -> View {
        let (now, seconds) = (&self.status, (self.at - before.at).as_secs_f64());
        let rate = |count: fn(&Status) -> u64| count(now).saturating_sub(count(&before.status)) as f64 / seconds;
        // What was not in the earlier sample has no rate yet.
        let rates = |now: Counts, before: Counts| {
            let rises =
                now.into_iter().filter_map(|(of, hits)| Some((Reverse(hits.checked_sub(*before.get(&of)?)?), of)));
            let mut rises: Vec<(Reverse<u64>, String)> = rises.filter(|rise| rise.0.0 > 0).collect();
            rises.sort_unstable();
            rises.into_iter().map(|(Reverse(hits), of)| Rate { of, hits: hits as f64 / seconds }).collect()
        };
        let (hits, misses) = (rate(|status| status.hits), rate(|status| status.misses));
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
            faces: rates(self.faces().collect(), before.faces().collect()),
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

    fn tables(&self) -> [(&str, Vec<[String; 2]>); 2] {
        [("NAME", &self.names), ("FACE", &self.faces)].map(|(heading, rates)| {
            (heading, rates.iter().map(|rate| [format!("{:>9.0}", rate.hits), rate.of.clone()]).collect())
        })
    }

    fn as_text(&self) -> String {
        let tables = self
            .tables()
            .map(|(heading, rows)| format!("\n{}", table([">HITS/S", heading], rows.into_iter().take(10))));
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
            Constraint::Length(1),
        ];
        let [head, names, faces, foot] = Layout::vertical(heights).areas(frame.area());
        frame.render_widget(Paragraph::new(lines), head);
        for ((heading, rows), area) in self.tables().into_iter().zip([names, faces]) {
            let table = Table::new(rows.into_iter().map(Row::new), [Constraint::Length(9), Constraint::Fill(1)]);
            frame.render_widget(table.column_spacing(2).header(Row::new(["   HITS/S", heading]).reversed()), area);
        }
        frame.render_widget(Line::from("q to quit").dim(), foot);
    }
}

/// Without a terminal, it prints one interval.
pub fn run(instance: &Instance, args: &Args, output: Output) -> Result<()> {
    let first = Sample::take(instance)?;
    if output.json || !std::io::stdout().is_terminal() {
        std::thread::sleep(args.interval.0);
        return output.print(&Sample::take(instance)?.since(&first), View::as_text);
    }
    ensure!(std::io::stdin().is_terminal(), "standard input is not a terminal");
    let watched = ratatui::try_init()
        .map_err(Into::into)
        .and_then(|mut terminal| watch(&mut terminal, instance, first, args.interval.0));
    ratatui::restore();
    watched
}

fn watch(terminal: &mut DefaultTerminal, instance: &Instance, mut before: Sample, interval: Duration) -> Result<()> {
    // The first view comes soon, so that the screen is not blank for long.
    let (mut view, mut due) = (None, Instant::now() + interval.min(Duration::from_millis(200)));
    loop {
        if event::poll(due.saturating_duration_since(Instant::now()))? {
            if let Event::Key(key) = event::read()?
                && (matches!(key.code, KeyCode::Char('q') | KeyCode::Esc)
                    || (key.code, key.modifiers) == (KeyCode::Char('c'), KeyModifiers::CONTROL))
            {
                return Ok(());
            }
        } else {
            let now = Sample::take(instance)?;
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
