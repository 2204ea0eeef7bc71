use anyhow::Result;
use bytesize::ByteSize;
use ndn_xdp_agent::{
    control::{
        counts::{Counts, as_counts},
        share_report::ShareReport,
        socket::{Instance, Request},
        status::Status,
    },
    kernel::Mode,
};
use ndn_xdp_core::{defence::poisoning::chain::ChainDisplay, text::printable};

use super::output::percent;
use super::output::{Output, table};

const FACES_SHOWN: usize = 10;

pub fn run(instance: &Instance, output: Output) -> Result<()> {
    let status: Status = instance.ask(&Request::Status)?;
    output.print(&status, describe)?;
    anyhow::ensure!(!status.interfaces.is_empty(), "the agent's interfaces are all gone");
    Ok(())
}

fn describe(status: &Status) -> String {
    let Status { store, admission, flooding, verification, counters, .. } = status;
    let list = |counts: &Counts| {
        let parts: Vec<String> =
            counts.iter().filter(|count| *count.1 > 0).map(|(label, count)| format!("{label} {count}")).collect();
        if parts.is_empty() { "none".into() } else { parts.join(", ") }
    };
    let used = ByteSize(store.memory_used as u64);
    let memory = ByteSize(store.memory as u64);
    let mut lines = vec![
        format!("hit ratio  {:.1}% ({} hits, {} misses)", 100.0 * status.hit_ratio, status.hits, status.misses),
        format!(
            "store      {} of {} packets, {used} of {memory}, {} aliases, {} evictions",
            store.entries, store.capacity, store.aliases, store.evictions
        ),
        format!(
            "admission  {}, {} white-listed, {} pinned, {} suspect",
            admission.policy, admission.white_list, admission.pins, admission.suspects
        ),
        format!(
            "flooding   {}{}, {} of {} Interests pending{}",
            flooding.policy,
            if flooding.observe_only { " (observing only)" } else { "" },
            flooding.pending,
            flooding.pit_capacity,
            flooding.forwarder_pending.map_or_else(String::new, |count| format!(" ({count} by the forwarder's count)"))
        ),
        format!(
            "signatures {}, {} rules; {} verified, {} digest only, {} unchecked, {} unverifiable in the store",
            verification.mode,
            verification.rules.len(),
            verification.verified,
            verification.digest_only,
            verification.unchecked,
            verification.unverifiable
        ),
        format!("checks     {}", list(&as_counts(verification.checks))),
        format!("failed     {}", list(&verification.failures)),
        format!("served     {}", list(&counters.served)),
        format!("missed     {}", list(&counters.missed)),
        format!("passed     {}", list(&counters.passed)),
        format!("dropped    {}", list(&counters.dropped)),
        format!("egress     {}", list(&counters.egress)),
        format!("fills      {}", list(&as_counts(counters.fills))),
        format!("events     {}", list(&counters.events)),
    ];
    lines.extend(status.network.iter().map(|network| {
        let role = if network.monitor {
            format!("monitor of {} of its {} names", network.held, network.assigned)
        } else {
            "ordinary".into()
        };
        let suspended = network.suspended.iter().map(|monitor| format!(", {monitor} suspended"));
        let error = network.error.iter().map(|error| format!("; {error}"));
        format!(
            "network    {}, {role}, {} hinted to others{}",
            network.router,
            network.routed,
            suspended.chain(error).collect::<String>()
        )
    }));
    for alarm in &status.alarms {
        lines.push(format!("ALARM      {}{}", alarm.message, ChainDisplay { chain: &alarm.chain, indent: 11 }));
    }
    lines.extend(verification.warnings.iter().map(|warning| format!("WARNING    {}", printable(warning))));
    for (_, what) in [(store.admit, "admitting"), (store.serve, "serving")].iter().filter(|switch| !switch.0) {
        lines.push(format!("NOTE       {what} is switched off; see `ndn-xdp cs config`"));
    }
    for interface in &status.interfaces {
        let notes =
            interface.obstacles.iter().map(|it| format!("NOTE       {}: {}; {}", interface.name, it.why, it.fix));
        lines.extend(notes.map(|note| printable(&note)));
    }

    let interfaces = status.interfaces.iter().map(|interface| {
        let usual = if interface.mode == Mode::Generic { "XDP_TX or TC; on UDP faces, TC" } else { "XDP_TX or TC" };
        let replies = interface.xdp_tx_obstacle.as_ref().map_or(usual.into(), |why| format!("TC: {}", printable(why)));
        let [hits, misses, drops] = [interface.hits, interface.misses, interface.drops].map(|count| count.to_string());
        [
            printable(&interface.name),
            interface.mode.to_string(),
            interface.mtu.to_string(),
            hits,
            misses,
            drops,
            replies,
        ]
    });
    lines.push(format!(
        "\n{}",
        table(["INTERFACE", "MODE", ">MTU", ">HITS", ">MISSES", ">DROPS", "REPLIES BY"], interfaces)
    ));
    if !flooding.limited.is_empty() {
        let limits = flooding.limited.iter().take(FACES_SHOWN).map(|limit| {
            let prefixes: Vec<String> = limit.prefixes.iter().map(ToString::to_string).collect();
            [limit.remote.clone(), printable(&limit.interface), limit.reason.clone(), prefixes.join(" ")]
        });
        lines.push(format!("\n{}", table(["LIMITED", "INTERFACE", "BECAUSE", "UNDER"], limits)));
    }
    if !verification.faces.is_empty() {
        let faces = verification.faces.iter().take(FACES_SHOWN).map(|face| {
            let last = format!("{} ({})", face.last_name, face.last_failure);
            [face.remote.clone(), printable(&face.interface), face.failures.to_string(), last]
        });
        lines.push(format!("\n{}", table(["UPSTREAM", "INTERFACE", ">FAILURES", "LATEST"], faces)));
    }
    if !verification.mismatches.is_empty() {
        let folders = verification.mismatches.iter().take(FACES_SHOWN);
        let folders = folders.map(|it| [it.prefix.to_string(), it.failures.to_string(), it.last_failure.clone()]);
        lines.push(format!("\n{}", table(["TRUST RULES DO NOT FIT", ">FAILURES", "LATEST"], folders)));
    }
    if !status.admission.quotas.is_empty() {
        let quotas =
            status.admission.quotas.iter().map(|quota| {
                [quota.prefix.to_string(), percent(quota.reserve), percent(quota.cap), percent(quota.held)]
            });
        lines.push(format!("\n{}", table(["PREFIX", ">RESERVE", ">CAP", ">HOLDS"], quotas)));
    }
    if !status.faces.is_empty() {
        let faces = status.faces.iter().take(FACES_SHOWN).map(|face| {
            let vlan = face.vlan.map(|vlan| vlan.to_string()).unwrap_or_default();
            let reputation = face.reputation.map(|reputation| format!("{reputation:.2}")).unwrap_or_default();
            let [share, held, note] = face.share.as_ref().map(describe_share).unwrap_or_default();
            [
                face.remote.clone(),
                printable(&face.interface),
                vlan,
                face.hits.to_string(),
                reputation,
                share,
                held,
                note,
            ]
        });
        let headings = ["FACE", "INTERFACE", ">VLAN", ">HITS", ">REPUTATION", ">SHARE", ">HOLDS", "NOTE"];
        lines.push(format!("\n{}", table(headings, faces)));
    }
    if status.face_count > FACES_SHOWN {
        lines.push(format!("and {} more", status.face_count - FACES_SHOWN));
    }
    lines.join("\n")
}

fn describe_share(share: &ShareReport) -> [String; 3] {
    let notes = [share.discounted.then_some("discounted"), share.newcomers.then_some("with all newcomers")];
    let notes: Vec<&str> = notes.into_iter().flatten().collect();
    [percent(share.share.into()), percent(share.held.into()), notes.join(", ")]
}
