use std::{
    str::FromStr,
    time::{Duration, SystemTime},
};

use anyhow::Result;
use bytesize::ByteSize;
use ndn_xdp_agent::{
    control::{
        face_list::{FaceList, FaceRow, FaceState, Setting},
        socket::{Instance, Request},
    },
    steering::SteeringCommand,
};
use ndn_xdp_core::{
    policy::{
        FaceUri,
        values::{Positive, Seconds},
    },
    text::printable,
};
use serde_json::json;

use super::output::{Output, table};

pub const FACE_HELP: &str = "A number from `nfdc face list`, or ether://[MAC], udp4://IP:PORT or udp6://[IP]:PORT. \
                             Without a port it is every port of that host, and dev://IF is every face on an interface";
const EXPIRES_HELP: &str = "Undo it after a time such as 10m. A bare number is milliseconds, as for nfdc";

const BLOCK_HELP: &str = "\
Everything NDN that the face sends is dropped: we do not answer it, and the forwarder does not get it. A block outlasts
a reload and an upgrade, but not a stop; for that, list it under [[faces.blocks]] in the policy.

Examples:
  ndn-xdp face block udp4://192.0.2.7
  ndn-xdp face block 'ether://[02:00:00:00:00:01]' expires 10m
  ndn-xdp face block 263";

const WEIGHT_HELP: &str = "\
A weight outlasts a reload and an upgrade, but not a stop; for that, list it under [[admission.weights]] in the policy.

Examples:
  ndn-xdp face weight udp4://192.0.2.7 20
  ndn-xdp face weight dev://eth1 0.5 expires 2h
  ndn-xdp face weight udp4://192.0.2.7 default";

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the faces with their state and counts, and the blocks and weights
    #[command(visible_alias = "show")]
    List {
        #[arg(help = FACE_HELP)]
        face: Option<Face>,
    },
    /// Stop serving a face at once, and keep it from the forwarder
    #[command(after_help = BLOCK_HELP)]
    Block {
        #[arg(help = FACE_HELP)]
        face: Face,
        #[arg(long, value_name = "TIME", help = EXPIRES_HELP, value_parser = expiry)]
        expires: Option<Duration>,
    },
    /// Lift a block that `face block` has set
    Unblock {
        #[arg(help = FACE_HELP)]
        face: Face,
    },
    /// Give a face a larger or smaller share of the store
    #[command(after_help = WEIGHT_HELP)]
    Weight {
        #[arg(help = FACE_HELP)]
        face: Face,
        /// A multiple of an ordinary face's share, from 0.001 to 10000, or `default` to leave it to the policy again
        weight: Weight,
        #[arg(long, value_name = "TIME", help = EXPIRES_HELP, value_parser = expiry)]
        expires: Option<Duration>,
    },
}

#[derive(Clone)]
pub enum Face {
    Id(u64),
    Uri(FaceUri),
}

impl FromStr for Face {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.parse().map(Self::Id).or_else(|_| text.parse().map(Self::Uri))
    }
}

impl Face {
    pub fn uri(&self, instance: &Instance) -> Result<FaceUri> {
        Ok(match self {
            Self::Id(id) => instance.ask(&Request::FaceWithId(*id))?,
            Self::Uri(uri) => uri.clone(),
        })
    }
}

#[derive(Clone)]
pub struct Weight(Option<Positive<10_000>>);

impl FromStr for Weight {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let expected = |_| "expected a number from 0.001 to 10000, or `default`".to_owned();
        Ok(Self(if text.eq_ignore_ascii_case("default") { None } else { Some(text.parse().map_err(expected)?) }))
    }
}

fn expiry(text: &str) -> Result<Duration, String> {
    let Seconds(time) = if text.parse::<f64>().is_ok() { format!("{text}ms").parse()? } else { text.parse()? };
    if time.is_zero() { Err("it would end at once".into()) } else { Ok(time) }
}

pub fn run(instance: &Instance, command: Command, output: Output) -> Result<()> {
    let lasting = |expires: Option<Duration>| expires.map(|it| format!(" for {}", Seconds(it))).unwrap_or_default();
    let millis = |expires: Option<Duration>| expires.map(|time| time.as_millis() as u64);
    let (order, report, text) = match command {
        Command::List { face } => return list(instance, face.map(|it| it.uri(instance)).transpose()?, output),
        Command::Block { face, expires } => {
            let face = face.uri(instance)?;
            let report = json!({ "face": face, "blocked": true, "expires_ms": millis(expires) });
            (
                SteeringCommand::Block { face: face.clone(), expires },
                report,
                format!("blocked {}{}", shown(&face), lasting(expires)),
            )
        }
        Command::Unblock { face } => {
            let face = face.uri(instance)?;
            (
                SteeringCommand::Unblock(face.clone()),
                json!({ "face": face, "blocked": false }),
                format!("unblocked {}", shown(&face)),
            )
        }
        Command::Weight { face, weight: Weight(weight), expires } => {
            let face = face.uri(instance)?;
            let text = match weight {
                Some(Positive(weight)) => format!("{} has the weight {weight}{}", shown(&face), lasting(expires)),
                None => format!("{} has the weight that the policy gives it", shown(&face)),
            };
            let report = json!({ "face": face, "weight": weight, "expires_ms": millis(expires) });
            (SteeringCommand::Weigh { face, weight, expires }, report, text)
        }
    };
    instance.ask::<()>(&Request::Steer(order))?;
    output.print(&report, |_| text)
}

fn shown(face: &FaceUri) -> String {
    printable(&face.to_string())
}

fn list(instance: &Instance, only: Option<FaceUri>, output: Output) -> Result<()> {
    let mut list: FaceList = instance.ask(&Request::Faces)?;
    if let Some(only) = only {
        list.faces.retain(|face| only.covers(&face.remote, &face.interface));
        let bears_on_it = |setting: &Setting| {
            only.covers(&setting.face, "")
                || setting.face.covers(&only, "")
                || list.faces.iter().any(|face| setting.face.covers(&face.remote, &face.interface))
        };
        list.blocks.retain(bears_on_it);
        list.weights.retain(bears_on_it);
    }
    output.print(&list, describe)
}

fn describe(FaceList { faces, blocks, weights }: &FaceList) -> String {
    let headings =
        [">ID", "FACE", "INTERFACE", "STATE", ">WEIGHT", ">HITS", ">MISSES", ">FLOOD DROPS", ">ENTRIES", ">BYTES"];
    let mut parts = vec![if faces.is_empty() {
        "no such face has been seen".into()
    } else {
        table(headings, faces.iter().map(describe_face))
    }];
    let left = |setting: &Setting| match setting.until {
        Some(until) => {
            let time = until.0.duration_since(SystemTime::now()).unwrap_or_default();
            format!("in {}", Seconds::of(time.as_secs_f64().ceil() as u64))
        }
        None => "never".into(),
    };
    if !blocks.is_empty() {
        let rows = blocks.iter().map(|it| [shown(&it.face), left(it), it.source.clone()]);
        parts.push(table(["BLOCKED", "EXPIRES", "SET BY"], rows));
    }
    if !weights.is_empty() {
        let rows = weights
            .iter()
            .map(|it| [shown(&it.face), it.weight.unwrap_or(1.0).to_string(), left(it), it.source.clone()]);
        parts.push(table(["WEIGHED", ">WEIGHT", "EXPIRES", "SET BY"], rows));
    }
    parts.join("\n\n")
}

fn describe_face(face: &FaceRow) -> [String; 10] {
    let state = match face.state {
        FaceState::Served => "served",
        FaceState::PassedUp => "passed_up",
        FaceState::Blocked => "blocked",
    };
    let vlan = face.vlan.map(|vlan| format!("/vlan{vlan}")).unwrap_or_default();
    [
        face.id.map_or("-".into(), |id| id.to_string()),
        face.remote.to_string(),
        printable(&face.interface) + &vlan,
        state.into(),
        face.weight.to_string(),
        face.usage.hits.to_string(),
        face.usage.misses.to_string(),
        face.drops.to_string(),
        face.usage.entries.to_string(),
        ByteSize(face.usage.bytes).to_string(),
    ]
}
