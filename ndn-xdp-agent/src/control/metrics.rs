//! `status` as Prometheus text. No label holds a name or a face, so traffic cannot add a series.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use ndn_xdp_core::defence::poisoning::Fault;
use prometheus::{GaugeVec, IntCounterVec, Opts, Registry, TEXT_FORMAT, TextEncoder};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
    sync::{Semaphore, mpsc, oneshot},
};

use super::{
    alarms,
    server::{Call, Request},
    status::{Counts, Status, as_counts},
};

const MAX_REQUEST: u64 = 8 << 10;
const MAX_CLIENTS: usize = 256;
const PATIENCE: Duration = Duration::from_secs(5);
/// A status takes the agent some milliseconds, so scrapers get at most five a second between them.
const PAUSE: Duration = Duration::from_millis(200);

struct Page(Registry);

impl Page {
    fn counters<'a>(
        &self,
        name: &str,
        help: &str,
        label: &str,
        counts: impl IntoIterator<Item = (&'a String, &'a u64)>,
    ) -> Result<()> {
        let family = IntCounterVec::new(Opts::new(format!("ndn_xdp_{name}_total"), help), &[label])?;
        counts.into_iter().for_each(|(value, &count)| family.with_label_values(&[value]).inc_by(count));
        Ok(self.0.register(Box::new(family))?)
    }

    fn gauges<'a>(
        &self,
        name: &str,
        help: &str,
        label: &str,
        values: impl IntoIterator<Item = (&'a str, usize)>,
    ) -> Result<()> {
        let family = GaugeVec::new(Opts::new(format!("ndn_xdp_{name}"), help), &[label])?;
        values.into_iter().for_each(|(value, number)| family.with_label_values(&[value]).set(number as f64));
        Ok(self.0.register(Box::new(family))?)
    }

    fn gauge(&self, name: &str, help: &str, number: usize) -> Result<()> {
        let gauge = prometheus::Gauge::new(format!("ndn_xdp_{name}"), help)?;
        gauge.set(number as f64);
        Ok(self.0.register(Box::new(gauge))?)
    }
}

fn encode(status: &Status) -> Result<String> {
    let (page, Status { counters, store, admission, flooding, verification, .. }) = (Page(Registry::new()), status);
    page.gauges("info", "Always 1.", "version", [(status.version.as_str(), 1)])?;
    page.counters("served", "Interests answered from the store.", "path", &counters.served)?;
    page.counters("missed", "Interests left to the forwarder.", "reason", &counters.missed)?;
    page.counters("passed", "Other frames passed to the forwarder.", "reason", &counters.passed)?;
    page.counters("dropped", "Frames kept from the forwarder.", "reason", &counters.dropped)?;
    page.counters("egress", "Data that the forwarder sent.", "outcome", &counters.egress)?;
    page.counters("fills", "Data that the kernel offered to the agent.", "outcome", &as_counts(counters.fills))?;
    page.counters("events", "What happened besides a frame's outcome.", "event", &counters.events)?;
    page.counters("checks", "Signature checks, and those not made.", "occasion", &as_counts(verification.checks))?;
    let failures: Counts = Fault::ALL
        .map(|fault| (fault.label().into(), verification.failures.get(fault.label()).copied().unwrap_or(0)))
        .into();
    page.counters("check_failures", "Distinct packets that failed their check.", "fault", &failures)?;
    let entries = [
        ("verified", verification.verified),
        ("digest_only", verification.digest_only),
        ("unchecked", verification.unchecked),
        ("unverifiable", verification.unverifiable),
    ];
    page.gauges("store_entries", "Packets in the store.", "signature", entries)?;
    let raised = |kind: &'static str| (kind, status.alarms.iter().any(|alarm| alarm.kind == kind).into());
    page.gauges("alarm", "Whether the alarm stands.", "kind", alarms::KINDS.map(raised))?;
    for (name, help, number) in [
        ("store_capacity_entries", "The most packets that the store holds.", store.capacity),
        ("store_used_bytes", "Memory that the packets take.", store.memory_used),
        ("store_limit_bytes", "Memory that the packets may take.", store.memory),
        ("white_listed_names", "Names that are not evicted.", admission.white_list),
        ("suspect_names", "Names that a defence keeps out.", admission.suspects),
        ("pending_interests", "Interests that the forwarder has yet to answer.", flooding.pending as usize),
        ("pit_capacity_interests", "Pending Interests that the forwarder can bear.", flooding.pit_capacity),
        ("limited_faces", "Faces that a flood limit holds back, up to 100.", flooding.limited.len()),
        ("faces", "Neighbours that are remembered.", status.face_count),
        ("interfaces", "Interfaces that are attached.", status.interfaces.len()),
        ("queued_checks", "Signature checks that wait.", verification.queued),
    ] {
        page.gauge(name, help, number)?;
    }
    if let Some(expiry) = verification.anchor_expires {
        page.gauge("anchor_expiry_timestamp_seconds", "When the next trust anchor expires.", expiry as usize)?;
    }
    if let Some(network) = &status.network {
        let names = [("assigned", network.assigned), ("held", network.held), ("routed", network.routed)];
        page.gauges("network_names", "Names of the controller's white-list.", "role", names)?;
    }
    Ok(TextEncoder::new().encode_to_string(&page.0.gather())?)
}

/// Answers `GET /metrics` for ever.
pub async fn serve(listener: TcpListener, calls: mpsc::Sender<Call>) {
    let (seats, turn) = (Arc::new(Semaphore::new(MAX_CLIENTS)), Arc::new(Semaphore::new(1)));
    while let Ok(seat) = seats.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            // Out of descriptors, for now.
            tokio::time::sleep(PAUSE).await;
            continue;
        };
        let (calls, turn) = (calls.clone(), turn.clone());
        tokio::spawn(async move {
            _ = tokio::time::timeout(PATIENCE, answer(stream, calls, &turn)).await;
            drop(seat);
        });
    }
}

async fn answer(mut stream: TcpStream, calls: mpsc::Sender<Call>, turn: &Semaphore) -> Option<()> {
    let mut lines = BufReader::new((&mut stream).take(MAX_REQUEST)).lines();
    let request = lines.next_line().await.ok()??;
    while !lines.next_line().await.ok()??.is_empty() {}
    let response = |status: &str, body: &str| {
        format!(
            "HTTP/1.1 {status}\r\nContent-Type: {TEXT_FORMAT}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n{body}",
            body.len()
        )
    };
    if !matches!(request.split([' ', '?']).collect::<Vec<&str>>()[..], ["GET", "/metrics", ..]) {
        return stream.write_all(response("404 Not Found", "the metrics are at /metrics\n").as_bytes()).await.ok();
    }
    let (_turn, (reply, status)) = (turn.acquire().await.ok()?, oneshot::channel());
    calls.send((Request::Status, reply)).await.ok()?;
    let page = encode(&serde_json::from_value(status.await.ok()?.ok()?).ok()?).ok()?;
    _ = stream.write_all(response("200 OK", &page).as_bytes()).await;
    drop(stream);
    tokio::time::sleep(PAUSE).await;
    Some(())
}
