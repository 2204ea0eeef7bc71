//! Entries, bytes, hits and misses as text, for `cs info` and `explain`.

use bytesize::ByteSize;
use ndn_xdp_agent::control::usage::{Usage, UsageReport};
use ndn_xdp_core::text::printable;

use super::output::table;

pub fn summary(&Usage { entries, bytes, hits, misses }: &Usage) -> String {
    format!("{entries} entries, {}, {hits} hits, {misses} misses", ByteSize(bytes))
}

fn row(&Usage { entries, bytes, hits, misses }: &Usage, of: String) -> [String; 5] {
    [entries.to_string(), ByteSize(bytes).to_string(), hits.to_string(), misses.to_string(), of]
}

/// Up to `most` rows of each, with a blank line before it.
pub fn tables(report: &UsageReport, most: usize) -> String {
    let prefixes = report.prefixes.iter().map(|it| row(&it.usage, it.prefix.to_string())).collect();
    let faces =
        report.faces.iter().map(|it| row(&it.usage, format!("{} {}", it.remote, printable(&it.interface)))).collect();
    let mut text = String::new();
    for (heading, rows) in [("PREFIX", prefixes), ("FACE", faces)] as [(&str, Vec<[String; 5]>); 2] {
        let left_out = rows.len().saturating_sub(most);
        if !rows.is_empty() {
            text += "\n\n";
            text += &table([">ENTRIES", ">BYTES", ">HITS", ">MISSES", heading], rows.into_iter().take(most));
        }
        if left_out > 0 {
            text += &format!("\nand {left_out} more, which --json lists");
        }
    }
    text
}
