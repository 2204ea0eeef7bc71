use anyhow::Result;
use ndn_xdp_agent::control::{
    explain::{Explanation, Sponsor},
    share_report::QuotaReport,
    socket::{Instance, Request},
};
use ndn_xdp_core::{defence::poisoning::chain::ChainDisplay, name::Name, text::printable};

use super::{
    output::{Output, percent},
    usage,
};

pub fn run(instance: &Instance, name: Name, output: Output) -> Result<()> {
    output.print(&instance.ask(&Request::Explain(name))?, |explanation: &Explanation| {
        let Explanation { name, entry, reasons, charged_to, quota, chain, under, .. } = explanation;
        let is_prefix = under.total.entries > u64::from(entry.is_some());
        let uncached = if is_prefix { "is a prefix of cached names" } else { "is not cached" };
        let state = entry.as_ref().map_or(uncached.into(), |entry| {
            format!("is cached: {} bytes, {} hits, signature {}", entry.size, entry.hits, entry.verification)
        });
        let reasons = reasons.iter().map(|reason| reason.message.clone());
        let charge = charged_to.as_ref().map(|sponsor| describe_charge(sponsor, entry.is_some()));
        let lines = reasons.chain(charge).chain(quota.as_ref().map(describe_quota));
        let listing = (!chain.is_empty()).then(|| format!("the chain:{}", ChainDisplay { chain, indent: 6 }));
        let text = lines.chain(listing).fold(format!("{name} {state}"), |text, line| format!("{text}\n  - {line}"));
        if !is_prefix && under.total.hits + under.total.misses == 0 {
            return text;
        }
        format!("{text}\n  - under it: {}{}", usage::summary(&under.total), usage::tables(under, usize::MAX))
    })
}

fn describe_charge(Sponsor { interface, remote, share }: &Sponsor, is_cached: bool) -> String {
    let verb = if is_cached { "is" } else { "would be" };
    let unnamed = if share.newcomers { "the newcomers' share" } else { "a face" };
    let discount = match share.discounted {
        true => format!("its requests count for {}", percent(share.counts_for.into())),
        false => "it is not discounted".into(),
    };
    format!(
        "it {verb} charged to {} on {}, which holds {} of the store against a share of {}; {discount}",
        remote.as_deref().unwrap_or(unnamed),
        printable(interface),
        percent(share.held.into()),
        percent(share.share.into()),
    )
}

fn describe_quota(QuotaReport { prefix, reserve, cap, held }: &QuotaReport) -> String {
    let [held, reserve, cap] = [held, reserve, cap].map(|&part| percent(part));
    format!("{prefix} holds {held} of the store, with a reserve of {reserve} and a cap of {cap}")
}
