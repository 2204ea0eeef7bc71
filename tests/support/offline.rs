//! Running the commands that need no agent.

use std::{
    fs,
    process::{Command, Output},
};

use ndn_xdp_core::policy::AdmissionKind;
use serde_json::Value;
use tempfile::TempDir;

use super::{binary, shared_data, turns};

/// A folder to run commands in. In their arguments, `$DATA` is the outside data.
pub struct Desk(pub TempDir);

impl Desk {
    pub fn new() -> Self {
        turns::ensure();
        Self(TempDir::new().unwrap())
    }

    pub fn with(file: &str, contents: impl AsRef<[u8]>) -> Self {
        let desk = Self::new();
        desk.write(file, contents);
        desk
    }

    pub fn write(&self, file: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(file), contents).unwrap();
    }

    pub fn read(&self, file: &str) -> String {
        fs::read_to_string(self.0.path().join(file)).unwrap()
    }

    pub fn run(&self, arguments: &str) -> Output {
        let is_in_background = turns::ensure() == turns::Kind::Background;
        let mut command = if is_in_background { super::in_background(binary()) } else { Command::new(binary()) };
        let arguments =
            arguments.split_whitespace().map(|word| word.replace("$DATA", &shared_data().to_string_lossy()));
        command.current_dir(self.0.path()).args(arguments).output().unwrap()
    }

    pub fn text(&self, arguments: &str) -> String {
        success(self.run(arguments))
    }

    pub fn json(&self, arguments: &str) -> Value {
        serde_json::from_str(&self.text(&format!("{arguments} --json"))).unwrap()
    }

    pub fn assert_error(&self, arguments: &str, expected: &str) {
        let output = self.run(arguments);
        let error = String::from_utf8(output.stderr).unwrap();
        assert!(matches!(output.status.code(), Some(1 | 2)) && output.stdout.is_empty(), "{arguments}: {error}");
        assert!(error.contains(expected), "{arguments}: {error}");
    }
}

fn success(output: Output) -> String {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// There is at least one, so that a loop over them checks something.
pub fn rows(report: &Value) -> &[Value] {
    report["rows"].as_array().filter(|rows| !rows.is_empty()).unwrap_or_else(|| panic!("no rows in {report}"))
}

/// A missing key reads as null too, and must not pass for calm.
pub fn has_alarm(report: &Value) -> bool {
    !report.get("alarm").unwrap_or_else(|| panic!("no key `alarm` in {report}")).is_null()
}

/// Every admission policy, as a list for `--admission`.
pub fn every_admission() -> String {
    Vec::from_iter(AdmissionKind::ALL.iter().map(ToString::to_string)).join(",")
}

pub fn hit_ratio(row: &Value) -> f64 {
    row["hit_ratio"].as_f64().unwrap()
}

pub fn utf16(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

/// What a replay has skipped and adjusted: each reason, with its count and its first place.
pub fn exceptions(report: &Value) -> String {
    let all = ["skipped", "adjusted"].into_iter().flat_map(|kind| report["input"][kind].as_array().unwrap());
    let each = all.map(|it| format!("{} {} at {}", it["reason"].as_str().unwrap(), it["rows"], it["first"]));
    each.collect::<Vec<_>>().join(", ")
}

/// The colour of each line of that many points, and how far right the points are.
pub fn plotted_lines(svg: &str, points: usize) -> Vec<(String, Vec<f64>)> {
    let document = roxmltree::Document::parse(svg).unwrap();
    let lines = document.descendants().filter_map(|node| node.attribute("stroke").zip(node.attribute("points")));
    let across =
        |text: &str| text.split_whitespace().map(|at| at.split(',').next().unwrap().parse().unwrap()).collect();
    lines
        .map(|(colour, text)| (colour.into(), across(text)))
        .filter(|line: &(_, Vec<f64>)| line.1.len() == points)
        .collect()
}
