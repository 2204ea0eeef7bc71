use anyhow::Result;
use ndn_xdp_lab as lab;
use ndn_xdp_lab::{
    Nfd, demo,
    demo::{
        ATTACK_FACTOR, ATTACK_NAMES, ATTACKERS, CAPACITY, CATALOGUE, CONSUMERS, HONEST_RATE, PRODUCER_DELAY, Phase,
    },
    isp::{self, demo as network},
};
use serde_json::{Value, json};

use super::output::Output;

#[derive(clap::Args)]
pub struct Args {
    /// Show five routers alone and then under one controller; needs nats-server
    #[arg(long)]
    network: bool,
}

pub fn run(args: &Args, output: Output) -> Result<()> {
    lab::prepare()?;
    let forwarder = if Nfd::is_installed() { "NFD, its own store off" } else { "built-in, as nfd is not on PATH" };
    let mut phases = Vec::new();
    let say = |text: String| if output.json { Ok(()) } else { output.print(&(), |()| text) };
    let mut show = |phase: Value, text: String| {
        phases.push(phase);
        say(text)
    };
    if args.network {
        say(network_preamble(forwarder))?;
        network::run(|phase| show(json!(phase), describe_network(&phase)))?;
    } else {
        say(preamble(forwarder))?;
        demo::run(|phase| show(json!(phase), describe(&phase)))?;
    }
    if output.json {
        output.print(&json!({ "forwarder": demo::forwarder_name(), "phases": phases }), |_| String::new())?;
    }
    Ok(())
}

fn preamble(forwarder: &str) -> String {
    format!(
        "consumers  {CONSUMERS}, with {HONEST_RATE} Interests a second for {CATALOGUE} names of Zipf popularity\n\
         attackers  {ATTACKERS}, with {ATTACK_FACTOR} times as many for {ATTACK_NAMES} names that nobody else wants\n\
         router     ndn-xdp with a store of {CAPACITY}; forwarder: {forwarder}\n\
         producer   answers after {PRODUCER_DELAY:?}, as a distant one would\n\n\
         PHASE     ADMISSION  HIT RATIO  MEAN RTT  MEDIAN RTT  ANSWERED"
    )
}

fn describe(Phase { phase, admission, hit_ratio, answered, mean_rtt_ms, median_rtt_ms, alarm }: &Phase) -> String {
    let hits = 100.0 * hit_ratio;
    let answered = 100.0 * answered;
    let alarm = alarm.as_ref().map(|alarm| format!("\n\nALARM      {alarm}")).unwrap_or_default();
    format!("{phase:<10}{admission:<10}{hits:>9.1}%{mean_rtt_ms:>7.2} ms{median_rtt_ms:>9.2} ms{answered:>9.1}%{alarm}")
}

fn network_preamble(forwarder: &str) -> String {
    use network::{ATTACK_FACTOR, ATTACK_NAMES, CATALOGUE, HONEST_RATE, USERS};
    format!(
        "routers    5, each with a store of {}; forwarders: {forwarder}\n\
         consumers  {USERS} at each of four, with {HONEST_RATE} Interests a second for {CATALOGUE} names\n\
         attackers  2, with {ATTACK_FACTOR} times as many for {ATTACK_NAMES} names that nobody else wants\n\
         hit ratio  the share of the consumers' requests that never reach the producer\n\n\
         ROUTERS      ADMISSION  HIT RATIO  ANSWERED  HINTED  MONITORS",
        isp::CAPACITY
    )
}

fn describe_network(
    network::Phase { phase, admission, hit_ratio, answered, hinted, monitors }: &network::Phase,
) -> String {
    let hits = 100.0 * hit_ratio;
    let answered = 100.0 * answered;
    format!("{phase:<13}{admission:<10}{hits:>9.1}%{answered:>9.1}%{hinted:>8}  {}", monitors.join(" "))
}
