use anyhow::Result;
use ndn_xdp_agent::control::{
    explain::Explanation,
    server::{Instance, Request},
};
use ndn_xdp_core::name::Name;

use super::output::Output;

pub fn run(instance: &Instance, name: Name, output: Output) -> Result<()> {
    output.print(&instance.ask(&Request::Explain(name))?, |Explanation { name, entry, reasons, .. }: &Explanation| {
        let state = entry.as_ref().map_or("is not cached".into(), |entry| {
            format!("is cached: {} bytes, {} hits, signature {}", entry.size, entry.hits, entry.verification)
        });
        reasons.iter().fold(format!("{name} {state}"), |text, reason| format!("{text}\n  - {}", reason.message))
    })
}
