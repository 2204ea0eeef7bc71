//! Streaming the frames that we answer or drop to one client. Scripts rely on the keys of a frame.

use std::{
    collections::HashMap,
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, Result, ensure};
use bytemuck::Zeroable;
use ndn_xdp_common::{
    Group, Reason,
    config::MAX_NEVER_PREFIX,
    events::Event,
    face::{Direction, ends},
    wire::{Frame, tlv},
};
use ndn_xdp_core::{
    name::{Name, child},
    policy::FaceUri,
    text::printable,
};
use serde::{Deserialize, Serialize};
use tokio::{io::AsyncWriteExt, net::UnixStream, time::sleep};

use super::{
    dump_filter::DumpFilter,
    stream::{encode, hang_up},
};
use crate::{Engine, handle::EngineHandle, kernel, kernel::DumpRing};

const MAX_FILTERS: usize = 256;
const POLL: Duration = Duration::from_millis(5);
/// Frames between two writes, which is when other commands get their turn.
const BATCH: usize = 1024;
const LOSS_CHECK: Duration = Duration::from_millis(500);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DumpLine {
    Frame(DumpedFrame),
    /// Since the last such line: frames for which the ring buffer had no room, and frames that were dropped unread.
    Missing {
        lost: u64,
        unread: u64,
    },
}

#[derive(Serialize, Deserialize)]
pub struct DumpedFrame {
    /// Microseconds from 1970.
    pub time_us: u64,
    pub interface: String,
    pub remote: FaceUri,
    /// `answered` or `dropped`.
    pub action: String,
    /// The counter that it is counted in.
    pub reason: String,
    /// `interest`, `data` or `other`.
    pub packet: String,
    pub name: Option<Name>,
    /// In hexadecimal.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bytes: Option<String>,
}

/// Fails only before it has written anything.
pub(super) async fn serve(engine: &EngineHandle, filter: DumpFilter, stream: &mut UnixStream) -> Result<()> {
    ensure!(
        filter.prefixes.len().max(filter.faces.len()) <= MAX_FILTERS,
        "give at most {MAX_FILTERS} prefixes or faces"
    );
    let is_short = |prefix: &Name| prefix.as_bytes().len() <= MAX_NEVER_PREFIX;
    ensure!(filter.prefixes.iter().all(is_short), "a prefix is over the limit of {MAX_NEVER_PREFIX} encoded bytes");
    let mut ring = take_ring(engine).await?.context("another `ndn-xdp dump` is running, and there can be only one")?;
    // What an earlier dump left.
    while ring.next(&mut Vec::new()).is_some() {}
    let wanted = filter.clone();
    let started = engine.call(move |engine| start(engine, wanted)).await?;
    if started.is_ok() {
        // It ends only with an error, when the client has left.
        _ = send_frames(engine, &mut ring, &filter, stream).await;
    }
    let stop = |engine: &mut Engine| {
        engine.dump_ring = Some(ring);
        engine.dump_filter = None;
        engine.publish_policy()
    };
    engine.call(stop).await??;
    started
}

/// It may take a moment to notice that the last client has left.
async fn take_ring(engine: &EngineHandle) -> Result<Option<DumpRing>> {
    for _ in 0..100 {
        if let Some(ring) = engine.call(|engine| engine.dump_ring.take()).await? {
            return Ok(Some(ring));
        }
        sleep(POLL).await;
    }
    Ok(None)
}

fn start(engine: &mut Engine, filter: DumpFilter) -> Result<()> {
    for face in &filter.faces {
        if let FaceUri::Interface(name) | FaceUri::Zoned(_, name) = face {
            engine.interfaces.require_attached(name)?;
        }
    }
    engine.dump_filter = Some(filter);
    Ok(engine.publish_policy()?)
}

async fn send_frames(
    engine: &EngineHandle,
    ring: &mut DumpRing,
    filter: &DumpFilter,
    stream: &mut UnixStream,
) -> Result<()> {
    let look = |engine: &mut Engine| {
        let names = engine.interfaces.indexes().into_iter().map(|it| (it, printable(&engine.interfaces.name_of(it))));
        let counts = engine.tables.counters()?;
        anyhow::Ok((
            names.collect::<HashMap<u32, String>>(),
            [Reason::DumpLost, Reason::Unread].map(|it| counts[it as usize]),
        ))
    };
    let (mut interfaces, mut missing) = engine.call(look).await??;
    let mut looked = Instant::now();
    stream.write_all(&encode(Ok(()))?).await?;
    let (mut frame, mut lines) = (Vec::new(), Vec::new());
    loop {
        let mut taken = 0;
        while taken < BATCH
            && let Some(event) = ring.next(&mut frame)
        {
            taken += 1;
            if let Some(dumped) = describe(&event, &frame, &interfaces, filter) {
                write_line(&mut lines, &DumpLine::Frame(dumped))?;
            }
        }
        if looked.elapsed() >= LOSS_CHECK {
            let before = missing;
            (interfaces, missing) = engine.call(look).await??;
            looked = Instant::now();
            if missing != before {
                write_line(
                    &mut lines,
                    &DumpLine::Missing { lost: missing[0] - before[0], unread: missing[1] - before[1] },
                )?;
            }
        }
        stream.write_all(&std::mem::take(&mut lines)).await?;
        tokio::select! {
            biased;
            () = hang_up(stream) => return Ok(()),
            () = tokio::task::yield_now(), if taken == BATCH => {}
            () = sleep(POLL) => {}
        }
    }
}

fn write_line(lines: &mut Vec<u8>, line: &DumpLine) -> Result<()> {
    serde_json::to_writer(&mut *lines, line)?;
    lines.push(b'\n');
    Ok(())
}

/// Gives nothing for a frame with no name that the programs took for one under a prefix.
fn describe(
    event: &Event,
    frame: &[u8],
    interfaces: &HashMap<u32, String>,
    filter: &DumpFilter,
) -> Option<DumpedFrame> {
    let reason = Reason::ALL.get(event.kind as usize)?;
    let mut parsed = Frame::zeroed();
    // A dropped frame may be malformed. It is shown as far as it can be read.
    let whole = parsed.read(frame).ok().map(|()| (parsed.packet.kind, parsed.packet.name.of(frame)));
    let payload = frame.get(parsed.lp.payload.at..parsed.lp.payload.end).unwrap_or_default();
    let named = |kind: u64| Some((kind, child(child(payload, kind)?, tlv::NAME)?));
    let (kind, name) = whole.or_else(|| named(tlv::INTEREST)).or_else(|| named(tlv::DATA)).unzip();
    if !filter.prefixes.is_empty() && !filter.prefixes.iter().any(|it| name.is_some_and(|name| it.is_prefix_of(name))) {
        return None;
    }
    let flow = &parsed.envelope.flow;
    let date = SystemTime::now() - kernel::now().since(event.at);
    Some(DumpedFrame {
        time_us: date.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_micros() as u64,
        interface: interfaces.get(&(event.ifindex as u32)).cloned().unwrap_or_else(|| event.ifindex.to_string()),
        remote: FaceUri::of(ends(flow, Direction::In).0, flow.transport),
        action: if reason.group() == Group::Served { "answered" } else { "dropped" }.into(),
        reason: reason.label().into(),
        packet: match kind {
            Some(tlv::INTEREST) => "interest",
            Some(tlv::DATA) => "data",
            _ => "other",
        }
        .into(),
        name: name.map(Name::from_components),
        bytes: filter.wants_bytes.then(|| hex::encode(frame)),
    })
}
