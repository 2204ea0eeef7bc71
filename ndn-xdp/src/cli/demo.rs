use anyhow::Result;
use serde_json::json;

use super::output::Output;
use crate::lab::{
    self, Nfd,
    demo::{
        self, ATTACK_FACTOR, ATTACK_NAMES, ATTACKERS, CAPACITY, CATALOGUE, CONSUMERS, HONEST_RATE, PRODUCER_DELAY,
        Phase,
    },
};

pub fn run(output: Output) -> Result<()> {
    lab::prepare()?;
    if output.json {
        let mut phases = Vec::new();
        demo::run(|phase| {
            phases.push(phase);
            Ok(())
        })?;
        return output.print(&json!({ "forwarder": demo::forwarder_name(), "phases": phases }), |_| String::new());
    }

    let say = |text: String| output.print(&(), |()| text);
    let forwarder = if Nfd::is_installed() { "NFD, its own store off" } else { "built-in, as nfd is not on PATH" };
    say(format!(
        "consumers  {CONSUMERS}, with {HONEST_RATE} Interests a second for {CATALOGUE} names of Zipf popularity\n\
         attackers  {ATTACKERS}, with {ATTACK_FACTOR} times as many for {ATTACK_NAMES} names that nobody else wants\n\
         router     ndn-xdp with a store of {CAPACITY}; forwarder: {forwarder}\n\
         producer   answers after {PRODUCER_DELAY:?}, as a distant one would\n\n\
         PHASE     ADMISSION  HIT RATIO  MEAN RTT  MEDIAN RTT  ANSWERED"
    ))?;
    demo::run(|Phase { phase, admission, hit_ratio, answered, mean_rtt_ms, median_rtt_ms, alarm }| {
        let (hits, answered) = (100.0 * hit_ratio, 100.0 * answered);
        say(format!(
            "{phase:<10}{admission:<10}{hits:>9.1}%{mean_rtt_ms:>7.2} ms{median_rtt_ms:>9.2} ms{answered:>9.1}%"
        ))?;
        alarm.map_or(Ok(()), |alarm| say(format!("\nALARM      {alarm}")))
    })
}
