use std::time::Duration;

use anyhow::Result;
use ndn_xdp_agent::control::{
    server::{Instance, Request},
    status::EntryList,
};
use ndn_xdp_core::name::Name;
use serde_json::Value;

use super::output::{Output, table};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the stored packets under a prefix
    List {
        #[arg(default_value = "/")]
        prefix: Name,
    },
    /// Erase the stored packets under a prefix; the forwarder's own store is not touched
    Erase { prefix: Name },
}

pub fn run(instance: &Instance, command: Command, output: Output) -> Result<()> {
    match command {
        Command::List { prefix } => output.print(&instance.ask(&Request::List(prefix))?, describe),
        Command::Erase { prefix } => {
            output.print(&instance.ask(&Request::Erase(prefix))?, |reply: &Value| format!("erased {}", reply["erased"]))
        }
    }
}

fn describe(listing: &EntryList) -> String {
    let rows = listing.entries.iter().map(|entry| {
        let fresh = match entry.fresh_ms {
            0 => "stale".into(),
            millis => format!("{:.1?}", Duration::from_millis(millis)),
        };
        let name = format!("{}{}", entry.name, if entry.pinned { " (pinned)" } else { "" });
        [entry.size.to_string(), entry.hits.to_string(), fresh, entry.verification.clone(), name]
    });
    table([">BYTES", ">HITS", ">FRESH FOR", "SIGNATURE", "NAME"], rows)
}
