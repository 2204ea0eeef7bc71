use anyhow::Result;

use super::output::Output;
use crate::{
    agent::{
        control::{Instance, Request},
        explain::Explanation,
    },
    name::Name,
};

pub fn run(instance: &Instance, name: Name, output: Output) -> Result<()> {
    output.print(&instance.ask(&Request::Explain(name))?, |Explanation { name, entry, reasons, .. }: &Explanation| {
        let state = entry.as_ref().map_or("is not cached".into(), |entry| {
            format!("is cached: {} bytes, {} hits, signature {}", entry.size, entry.hits, entry.verification)
        });
        reasons.iter().fold(format!("{name} {state}"), |text, reason| format!("{text}\n  - {}", reason.message))
    })
}
