//! `status` as Prometheus text. A label holds only an interface or a prefix of the policy, so traffic cannot add a series.

use std::collections::BTreeMap;

use anyhow::Result;
use ndn_xdp_core::{defence::poisoning::Fault, name::Name};
use prometheus::{GaugeVec, IntCounterVec, Opts, Registry, TextEncoder};

use super::{
    alarms,
    counts::{Counts, as_counts},
    status::Status,
    usage::Usage,
};
use crate::interfaces::InterfaceReport;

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

pub fn encode(status: &Status, prefixes: &BTreeMap<Name, Usage>) -> Result<String> {
    let page = Page(Registry::new());
    let Status { counters, store, admission, flooding, verification, .. } = status;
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
        ("store_taken_bytes", "Memory that has been taken for them so far.", store.memory_taken),
        ("store_admitting", "Whether admitting is switched on.", store.admit.into()),
        ("store_serving", "Whether serving is switched on.", store.serve.into()),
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
    add_interfaces(&page, &status.interfaces)?;
    add_prefixes(&page, prefixes)?;
    Ok(TextEncoder::new().encode_to_string(&page.0.gather())?)
}

fn add_interfaces(page: &Page, interfaces: &[InterfaceReport]) -> Result<()> {
    let each = |count: fn(&InterfaceReport) -> u64| -> Counts {
        interfaces.iter().map(|it| (it.name.clone(), count(it))).collect()
    };
    page.counters("interface_hits", "Interests answered, by where they came in.", "interface", &each(|it| it.hits))?;
    page.counters(
        "interface_misses",
        "Interests left to the forwarder, likewise.",
        "interface",
        &each(|it| it.misses),
    )?;
    page.counters("interface_drops", "Frames kept from the forwarder, likewise.", "interface", &each(|it| it.drops))
}

fn add_prefixes(page: &Page, prefixes: &BTreeMap<Name, Usage>) -> Result<()> {
    let each = |count: fn(&Usage) -> u64| -> Counts {
        prefixes.iter().map(|(prefix, it)| (prefix.to_string(), count(it))).collect()
    };
    page.counters("prefix_hits", "Interests answered under a listed prefix.", "prefix", &each(|it| it.hits))?;
    page.counters("prefix_misses", "Interests left to the forwarder, likewise.", "prefix", &each(|it| it.misses))?;
    for (name, help, counts) in [
        ("prefix_entries", "Packets in the store under a listed prefix.", each(|it| it.entries)),
        ("prefix_bytes", "The size of those packets.", each(|it| it.bytes)),
    ] {
        page.gauges(name, help, "prefix", counts.iter().map(|(prefix, &count)| (prefix.as_str(), count as usize)))?;
    }
    Ok(())
}
