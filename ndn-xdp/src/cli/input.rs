//! The flags that say how to read a trace, and the account of how the input was understood.

use ndn_xdp_core::text::printable;
use ndn_xdp_sim::{
    setup::{Setup, Users},
    trace::{Column, Exception, Filter, Format, Order, Reading, Summary, TimeUnit},
};

/// A longer list is cut short in text. JSON has all of it.
const MAX_LISTED: usize = 12;

#[derive(clap::Args)]
#[command(next_help_heading = "Reading the trace (a COLUMN is a title, a number from 1, A+B, or none)")]
pub struct Flags {
    /// keys, csv, twitter, json, jsonl, access-log, squid, ndndump, nfd-log, ndnsim-log, pcap, oracleGeneral, u32be or
    /// u32le. All but the last two are found from the file
    #[arg(long, value_name = "FORMAT")]
    format: Option<Format>,
    /// Take each whole line as a key: short for --format keys
    #[arg(long, conflicts_with = "format")]
    keys: bool,
    /// What is asked for
    #[arg(long, value_name = "COLUMN")]
    name: Option<Column>,
    /// When
    #[arg(long, value_name = "COLUMN")]
    time: Option<Column>,
    /// By whom
    #[arg(long, value_name = "COLUMN")]
    face: Option<Column>,
    /// The Data's size in bytes
    #[arg(long, value_name = "COLUMN")]
    size: Option<Column>,
    /// 1 for the requests of an attack, which the ratios leave out
    #[arg(long, value_name = "COLUMN")]
    attack: Option<Column>,
    /// The operation or method. Only reads are requests
    #[arg(long, value_name = "COLUMN")]
    operation: Option<Column>,
    /// What the times count: s, ms, us, ns, or such as 100ns
    #[arg(long, value_name = "UNIT")]
    time_unit: Option<TimeUnit>,
    /// Keep only such rows: 'status=200|304', 'face!=a', 'url^=/video', 'time<3600'. May be repeated
    #[arg(long, visible_alias = "where", value_name = "CONDITION")]
    filter: Vec<Filter>,
    /// Of the requests: time or file. By default a file whose times go back is sorted, but standard input is not
    #[arg(long, value_name = "ORDER")]
    order: Option<Order>,
}

impl Flags {
    pub fn reading(&self) -> Reading {
        Reading {
            format: if self.keys { Format::Keys } else { self.format.unwrap_or(Format::Auto) },
            name: self.name.clone(),
            time: self.time.clone(),
            face: self.face.clone(),
            size: self.size.clone(),
            attack: self.attack.clone(),
            operation: self.operation.clone(),
            time_unit: self.time_unit,
            filter: self.filter.clone(),
            order: self.order.unwrap_or(Order::Auto),
        }
    }
}

/// A line that starts with a label.
pub fn line(label: &str, text: &str) -> String {
    format!("{label:10}{}\n", printable(text))
}

fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

fn listed(items: &[String]) -> String {
    let first = items[..items.len().min(MAX_LISTED)].join(", ");
    if items.len() > MAX_LISTED { format!("{first} and {} more", items.len() - MAX_LISTED) } else { first }
}

pub fn describe_trace(summary: &Summary) -> String {
    let compression = summary.compression.map(|name| format!(", compressed with {name}")).unwrap_or_default();
    let mut text = line("trace", &format!("{}: {}{compression}", summary.file, summary.format.description()));
    if !summary.columns.is_empty() {
        let roles = ["name", "time", "face", "size", "attack", "operation"].into_iter();
        let used: Vec<String> =
            roles.filter_map(|role| Some(format!("{role} = {}", summary.columns.get(role)?))).collect();
        text += &line("columns", &used.join(", "));
    }
    if !summary.unused_columns.is_empty() {
        text += &line("not used", &listed(&summary.unused_columns));
    }
    let about = if summary.counts_are_exact { "" } else { "about " };
    let faces = match summary.faces {
        0 => "with no faces".into(),
        faces => format!("from {}{}", if faces > 100_000 { about } else { "" }, counted(faces, "face")),
    };
    let span = summary
        .span_seconds
        .map_or("with no times".into(), |seconds| format!("over {} s", (seconds * 1e3).round() / 1e3));
    let requests = counted(summary.requests, "request");
    let names = counted(summary.names, "name");
    text += &line("read", &format!("{requests} for {about}{names}, {faces}, {span}"));
    if summary.attack_requests > 0 {
        text += &line("attack", &format!("{} of them, which the ratios leave out", summary.attack_requests));
    }
    let row = summary.row_word();
    for (label, exceptions) in [("skipped", &summary.skipped), ("adjusted", &summary.adjusted)] {
        for Exception { meaning, rows, first, .. } in exceptions {
            text += &line(label, &format!("{}, first at {row} {first}: {meaning}", counted(*rows, row)));
        }
    }
    text + &describe_notes(&summary.notes)
}

fn describe_notes(notes: &[String]) -> String {
    notes.iter().map(|note| line("note", note)).collect()
}

pub fn describe_setup(setup: &Setup) -> String {
    let topology = &setup.topology;
    let routers = counted(topology.routers as u64, "router");
    let links = counted(topology.links as u64, "link");
    let mut about = format!("{}: {}; {routers}, {links}", topology.source, topology.format);
    if topology.links_without_delay > 0 && topology.format != "generated" {
        about += &format!(", {} of them at `link_delay_ms` for want of a delay", topology.links_without_delay);
    }
    if topology.unreachable_routers > 0 {
        about += &format!("; {} more have no path to these, and are left out", topology.unreachable_routers);
    }
    let mut text = line("topology", &about);
    if !topology.ignored.is_empty() {
        text += &line("ignored", &topology.ignored.join(", "));
    }
    let at = |routers: &[String]| match setup.is_placed_at_random {
        true => "at routers that each run draws anew".into(),
        false => format!("at {}", listed(routers)),
    };
    text += &line("producers", &format!("{} {}", setup.producers.len(), at(&setup.producers)));
    for (label, Users { count, routers }) in [("consumers", &setup.consumers), ("attackers", &setup.attackers)] {
        if *count > 0 {
            text += &line(label, &format!("{count} {}", at(routers)));
        }
    }
    if !setup.routers_without_store.is_empty() {
        text += &line("no store", &listed(&setup.routers_without_store));
    }
    text += &setup.trace.as_ref().map(describe_trace).unwrap_or_default();
    let [from, to] = setup.measured.map(|seconds| (seconds * 1e3).round() / 1e3);
    text + &line("measured", &format!("from {from} s to {to} s")) + &describe_notes(&setup.notes)
}
