use std::{
    io,
    io::{BufWriter, Write},
    time::Duration,
};

use anyhow::Result;
use bytesize::ByteSize;
use clap::builder::{PossibleValuesParser, RangedU64ValueParser, TypedValueParser};
use ndn_xdp_agent::{
    control::{
        listing::{EntryList, EntryReport},
        socket::{Error, Instance, Request},
        status::{Status, StoreReport},
        usage::UsageReport,
    },
    steering::SteeringCommand,
};
use ndn_xdp_core::{
    name::Name,
    policy::{MAX_CAPACITY, values::Count},
};
use serde::Serialize;
use serde_json::Value;

use super::{
    output::{Output, written},
    usage,
};

const ROWS_SHOWN: usize = 20;

const CONFIG_EXAMPLES: &str = "\
As with nfdc, the dashes may be left out:
  ndn-xdp cs config serve off
  ndn-xdp cs config admit on serve on capacity 200000";

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show entries, bytes, hits and misses, by prefix and by face
    Info {
        #[arg(default_value = "/")]
        prefix: Name,
        /// List the prefixes that are up to this many components longer
        #[arg(long, value_name = "N", default_value_t = 1, value_parser = depth())]
        depth: usize,
    },
    /// List the stored packets under a prefix
    List {
        #[arg(default_value = "/")]
        prefix: Name,
    },
    /// Erase the stored packets under a prefix
    Erase {
        /// Such as /video, or / for all
        prefix: Name,
        /// Erase them in the forwarder's store too, which would otherwise refill ours
        #[arg(long)]
        forwarder: bool,
    },
    /// Switch admitting or serving off or on, or change the capacity; with no option, show them
    #[command(after_help = CONFIG_EXAMPLES)]
    Config {
        /// Whether new Data is stored. It stays so through a reload or an upgrade
        #[arg(long, value_name = "on|off", value_parser = on_or_off(), ignore_case = true)]
        admit: Option<bool>,
        /// Whether Interests are answered from the store; limits and blocks apply either way. It stays so likewise
        #[arg(long, value_name = "on|off", value_parser = on_or_off(), ignore_case = true)]
        serve: Option<bool>,
        /// The most packets to hold, until the policy is next loaded
        #[arg(long, value_name = "N")]
        capacity: Option<Count<1, MAX_CAPACITY>>,
    },
}

fn on_or_off() -> impl TypedValueParser<Value = bool> {
    PossibleValuesParser::new(["on", "off"]).map(|word| word.eq_ignore_ascii_case("on"))
}

pub fn depth() -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(1..=8)
}

#[derive(Serialize)]
struct Info {
    store: StoreReport,
    #[serde(flatten)]
    usage: UsageReport,
}

pub fn run(instance: &Instance, command: Command, output: Output) -> Result<()> {
    let store = || instance.ask(&Request::Status).map(|status: Status| status.store);
    match command {
        Command::Info { prefix, depth } => {
            let info = Info { usage: instance.ask(&Request::Usage { prefix, depth })?, store: store()? };
            output.print(&info, |Info { store, usage }| {
                let total = format!("under {}: {}", usage.prefix, usage::summary(&usage.total));
                format!("{}\n{total}{}", describe_store(store), usage::tables(usage, ROWS_SHOWN))
            })
        }
        Command::List { prefix } => list(instance, prefix, output),
        Command::Erase { prefix, forwarder } => {
            let request = if forwarder { Request::EraseEverywhere(prefix) } else { Request::Erase(prefix) };
            output.print(&instance.ask(&request)?, |reply: &Value| match reply.get("forwarder_erased") {
                Some(theirs) => format!("erased {}, and {theirs} in the forwarder's store", reply["erased"]),
                None => format!("erased {}", reply["erased"]),
            })
        }
        Command::Config { admit, serve, capacity } => {
            if admit.or(serve).is_some() {
                instance.ask::<()>(&Request::Steer(SteeringCommand::Switch { admit, serve }))?;
            }
            // The slow one goes last, because the agent finishes it even after Ctrl-C.
            if let Some(Count(capacity)) = capacity {
                instance.ask::<()>(&Request::Resize(capacity))?;
            }
            output.print(&store()?, describe_store)
        }
    }
}

fn describe_store(store: &StoreReport) -> String {
    let [admit, serve] = [store.admit, store.serve].map(|is_on| if is_on { "on" } else { "off" });
    let [used, taken, most] = [store.memory_used, store.memory_taken, store.memory].map(|bytes| ByteSize(bytes as u64));
    format!(
        "capacity {}, admit {admit}, serve {serve}; memory {used} used, {taken} taken, {most} at most",
        store.capacity
    )
}

/// Prints each page as it comes.
fn list(instance: &Instance, prefix: Name, output: Output) -> Result<()> {
    let page_after =
        |after: Option<String>| instance.ask::<EntryList>(&Request::ListPage { prefix: prefix.clone(), after });
    let mut page = match page_after(None) {
        Err(Error::NotUnderstood(_)) => instance.ask(&Request::List(prefix.clone()))?,
        page => page?,
    };
    let mut out = BufWriter::new(io::stdout().lock());
    let mut separator = "";
    let heading = line(["BYTES", "HITS", "FRESH FOR", "SIGNATURE", "NAME"]);
    written(out.write_all(if output.json { b"{\n  \"entries\": [" } else { heading.as_bytes() }))?;
    loop {
        for entry in page.entries {
            let text = if output.json {
                format!("{separator}\n    {}", serde_json::to_string(&entry)?)
            } else {
                describe(&entry)
            };
            written(out.write_all(text.as_bytes()))?;
            separator = ",";
        }
        written(out.flush())?;
        let Some(next) = page.next else { break };
        page = page_after(Some(next))?;
    }
    written(out.write_all(if output.json { b"\n  ]\n}\n" } else { b"" }).and_then(|()| out.flush()))
}

fn line([size, hits, fresh, signature, name]: [&str; 5]) -> String {
    format!("{size:>5}  {hits:>8}  {fresh:>10}  {signature:12}  {name}\n")
}

fn describe(entry: &EntryReport) -> String {
    let fresh = match entry.fresh_ms {
        0 => "stale".into(),
        millis => format!("{:.1?}", Duration::from_millis(millis)),
    };
    let name = format!("{}{}", entry.name, if entry.pinned { " (pinned)" } else { "" });
    line([&entry.size.to_string(), &entry.hits.to_string(), &fresh, &entry.verification, &name])
}
