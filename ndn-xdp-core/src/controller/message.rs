//! What routers and the controller tell each other: a version byte, then postcard.

use std::time::Duration;

use ndn_xdp_common::{hash::Secret, rewrite::hint::MAX_MONITORS, wire::MAX_NAME};
use rustc_hash::FxHashSet;
use serde::{Deserialize, Serialize};

use crate::{cache::Orders, name, policy::RouterName};

/// Of the messages, and of the controller's stored state.
const VERSION: u8 = 1;
pub const MAX_REPORT: usize = 16 << 20;
pub const MAX_COUNTS: usize = 1 << 14;
pub const MAX_PLAN: usize = 64 << 20;
pub const MAX_WHITE_LIST: usize = 1 << 18;
/// The most names that one monitor is given.
pub const MAX_CONTENTS: usize = 1 << 16;
/// A plan stands for this many periods.
const LEASE_PERIODS: u32 = 3;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("it has format {0}, and this ndn-xdp reads {VERSION}")]
    Version(u8),
    #[error("it is malformed")]
    Malformed,
    #[error("it is over the limit of its size")]
    Oversized,
}

pub fn encode(message: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(message, vec![VERSION]).expect("a vector takes any message")
}

pub fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T, Error> {
    decode_start(bytes).and_then(|(message, rest)| rest.is_empty().then_some(message).ok_or(Error::Malformed))
}

/// Reads the first fields of a message, and gives the rest too.
fn decode_start<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<(T, &'a [u8]), Error> {
    match bytes.split_first() {
        Some((&VERSION, rest)) => postcard::take_from_bytes(rest).map_err(|_| Error::Malformed),
        Some((&version, _)) => Err(Error::Version(version)),
        None => Err(Error::Malformed),
    }
}

/// Whether a monitor could hold Data of that name.
pub fn is_listable(name: &[u8]) -> bool {
    (1..=MAX_NAME).contains(&name.len()) && name::is_well_formed(name) && ndn_xdp_common::wire::data::is_shareable(name)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Held {
    No,
    /// It may go stale before the lease ends.
    Stale,
    Fresh,
}

#[derive(Serialize, Deserialize)]
pub struct NameCount<'a> {
    pub name: &'a [u8],
    pub requests: u32,
    pub users: u32,
}

#[derive(Serialize, Deserialize)]
pub struct Report<'a> {
    /// First, so that it can be read alone.
    #[serde(borrow)]
    pub holds: Vec<(&'a [u8], Held)>,
    /// Whether the router runs the distinct-user Shield.
    pub has_shield: bool,
    /// The faces that asked for anything.
    pub users: u32,
    pub counts: Vec<NameCount<'a>>,
}

impl<'a> Report<'a> {
    pub fn decode(bytes: &'a [u8]) -> Result<Self, Error> {
        // Each list's length is read before the list, which could take twelve times its bytes in memory.
        let within = |len: usize, most: usize| if len <= most { Ok(()) } else { Err(Error::Oversized) };
        within(decode_start(bytes)?.0, MAX_CONTENTS)?;
        let ((_, _, _, counts), _) = decode_start::<(Vec<(&[u8], Held)>, bool, u32, usize)>(bytes)?;
        within(counts, MAX_COUNTS).and_then(|()| decode(bytes))
    }

    /// What [`Self::decode`] leaves out, as it is run again at the end of the period.
    pub fn check(bytes: &[u8]) -> Result<(), Error> {
        let report = Report::decode(bytes)?;
        let is_sound =
            |count: &NameCount<'_>| is_listable(count.name) && count.users <= count.requests.min(report.users);
        if report.counts.iter().all(is_sound) { Ok(()) } else { Err(Error::Malformed) }
    }

    pub fn holds_in(bytes: &'a [u8]) -> Vec<(&'a [u8], Held)> {
        decode_start(bytes).map(|start| start.0).unwrap_or_default()
    }
}

#[derive(Serialize, Deserialize)]
pub struct Assignment<'a> {
    pub name: &'a [u8],
    /// Among the plan's monitors.
    pub monitor: u16,
    pub held: Held,
}

#[derive(Serialize, Deserialize)]
pub struct Plan<'a> {
    pub period_ms: u64,
    #[serde(borrow)]
    pub monitors: Vec<&'a str>,
    /// The white-list, best first.
    pub entries: Vec<Assignment<'a>>,
    /// The distinct-user Shield's verdicts, if the controller counts users and any router wants them.
    pub refused: Option<Vec<&'a [u8]>>,
}

impl<'a> Plan<'a> {
    pub fn decode(bytes: &'a [u8]) -> Result<Self, Error> {
        let plan: Self = decode(bytes)?;
        let names = plan.entries.len().max(plan.refused.as_ref().map_or(0, Vec::len));
        if names > MAX_WHITE_LIST || plan.monitors.len() > MAX_MONITORS {
            return Err(Error::Oversized);
        }
        let is_sound = (100..=86_400_000).contains(&plan.period_ms)
            && plan.monitors.iter().all(|monitor| monitor.parse::<RouterName>().is_ok())
            && plan
                .entries
                .iter()
                .all(|entry| usize::from(entry.monitor) < plan.monitors.len() && is_listable(entry.name));
        is_sound.then_some(plan).ok_or(Error::Malformed)
    }

    pub fn period(&self) -> Duration {
        Duration::from_millis(self.period_ms)
    }

    pub fn lease(&self) -> Duration {
        LEASE_PERIODS * self.period()
    }

    pub fn assigned_to(&self, router: &str) -> impl Iterator<Item = &Assignment<'a>> {
        let own = self.monitors.iter().position(|&monitor| monitor == router);
        self.entries.iter().filter(move |entry| Some(usize::from(entry.monitor)) == own)
    }

    /// The names that another monitor has confirmed.
    pub fn held_elsewhere(&self, router: &str) -> impl Iterator<Item = &Assignment<'a>> {
        self.entries
            .iter()
            .filter(move |entry| entry.held != Held::No && self.monitors[usize::from(entry.monitor)] != router)
    }

    pub fn orders(&self, router: &str, secret: &Secret) -> Orders {
        let hash = |entry: &Assignment<'_>| name::hash(secret, entry.name);
        let refused =
            |names: &Vec<&[u8]>| -> FxHashSet<_> { names.iter().map(|name| name::hash(secret, name)).collect() };
        Orders {
            own: self.assigned_to(router).map(hash).collect(),
            elsewhere: self.held_elsewhere(router).map(hash).collect(),
            refused: self.refused.as_ref().map(refused),
        }
    }
}
