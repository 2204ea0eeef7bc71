//! An operator's tools: steering, seeing, and reloads that fail.

mod dump;
mod forwarder;
mod memory;
mod reloads;
mod steering;
mod usage;

use serde_json::Value;

use crate::support::*;

fn text(agent: &Agent, arguments: &str) -> String {
    crate::outside::output(&mut agent.command(arguments))
}

fn refusal(agent: &Agent, arguments: &str) -> String {
    agent.json(arguments).expect_err(arguments).to_string()
}

/// The message of the alarm, if it stands.
fn alarm(agent: &Agent, kind: &str) -> Option<String> {
    let alarms = agent.json("status").unwrap()["alarms"].take();
    Some(alarms.as_array()?.iter().find(|alarm| alarm["kind"] == kind)?["message"].as_str()?.into())
}

/// The row of a table that has `value` under `key`.
fn row<'a>(table: &'a Value, key: &str, value: &str) -> &'a Value {
    table.as_array().unwrap().iter().find(|row| row[key] == value).unwrap_or_else(|| panic!("no {value} in {table}"))
}

fn usage(row: &Value) -> [u64; 4] {
    ["entries", "bytes", "hits", "misses"].map(|key| row[key].as_u64().unwrap())
}

/// Sends a frame that must reach neither the forwarder nor, as a reply, the consumer.
fn assert_dropped(testbed: &Testbed, frame: &[u8]) {
    let before = testbed.count("dropped/blocked");
    testbed.consumer.send(frame).unwrap();
    wait_for("the drop", || Ok((testbed.count("dropped/blocked") == before + 1).then_some(()))).unwrap();
    testbed.assert_silence();
}
