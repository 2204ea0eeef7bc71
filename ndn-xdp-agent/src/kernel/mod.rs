//! Loading and attaching the programs, and their maps behind safe types. Nothing else in the agent names aya.
#![allow(unsafe_code, reason = "shared memory and ioctls")]

mod attach;
mod capabilities;
mod conntrack;
mod devices;
mod events;
mod fib;
mod flood_tables;
mod hints;
mod host_memory;
mod inheritance;
mod interface;
mod load;
mod maps;
mod memory;
mod mirror;
mod mode;
mod netlink;
mod network;
mod pins;
mod programs;
mod qdiscs;
mod readiness;
mod released;
mod sandbox;
mod sizes;
mod storage;
mod tables;

use std::{error::Error as StdError, io, time::Duration};

pub use aya::include_bytes_aligned;
use ndn_xdp_common::time::Time;
use nix::time::ClockId;

pub use self::{
    attach::Attachment,
    capabilities::{may_mount, missing_capabilities},
    conntrack::{Conntrack, Translation},
    devices::{Device, Devices},
    events::{DumpRing, Events, Trace},
    fib::Fib,
    flood_tables::KernelFloodTables,
    hints::HintTables,
    host_memory::stores_share,
    inheritance::Inheritance,
    interface::Interface,
    load::{Blueprint, Kernel, Successor},
    mode::Mode,
    network::{Changed, Changes, local_addresses},
    pins::{BPF_FS, Pins, is_bpf_fs_mounted},
    programs::{Program, Programs, check_capabilities, check_version},
    readiness::Readiness,
    sandbox::as_the_service,
    sizes::Sizes,
    storage::{KernelCache, KernelStorage, StoredPacket},
    tables::Tables,
};

/// How long TC is given to answer what XDP has already handed it.
pub const HANDOVER_TIME: Duration = Duration::from_millis(20);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("not permitted to {0}: run as root, or with CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN")]
    NotPermitted(String),
    #[error(
        "not permitted to load BPF programs, as this process lacks {0}: run as root, or with CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN"
    )]
    MissingCapabilities(String),
    #[error("not enough kernel memory to {0}: lower `capacity` or `memory` under [store]")]
    NoMemory(String),
    #[error("this kernel ({0}) is too old: ndn-xdp needs Linux 6.6 or later, for TCX")]
    OldKernel(String),
    #[error("this kernel refused the program {program}: {cause}. It needs BPF with a JIT, BTF, XDP and TCX")]
    Refused { program: &'static str, cause: String },
    #[error("there is no interface {name:?}; this network namespace has {known}")]
    NoInterface { name: String, known: String },
    #[error("{0} is not an Ethernet interface, nor one for bare IP packets such as a tun or WireGuard device")]
    NotEthernet(String),
    #[error("{0} already has an XDP program, perhaps another ndn-xdp; `ip link show {0}` shows it. Remove it first")]
    Occupied(String),
    #[error("{0} already has the programs of another ndn-xdp. Detach that instance first")]
    OccupiedByUs(String),
    #[error("the driver of {0} cannot run XDP natively with its present settings ({1}); try --mode generic")]
    NoNativeXdp(String, String),
    #[error("cannot {action}: {cause}")]
    Other { action: String, cause: String },
}

pub type Result<T> = std::result::Result<T, Error>;

fn root_cause<'a>(error: &'a (dyn StdError + 'static)) -> &'a (dyn StdError + 'static) {
    error.source().map_or(error, root_cause)
}

fn errno(error: &(dyn StdError + 'static)) -> Option<i32> {
    root_cause(error).downcast_ref::<io::Error>()?.raw_os_error()
}

/// Turns a library's error into a plain message about `action`.
trait Doing<T> {
    fn doing(self, action: &str) -> Result<T>;
}

impl<T, E: StdError + 'static> Doing<T> for std::result::Result<T, E> {
    fn doing(self, action: &str) -> Result<T> {
        self.map_err(|error| match errno(&error) {
            Some(nix::libc::EPERM) => Error::NotPermitted(action.into()),
            Some(nix::libc::ENOMEM) => Error::NoMemory(action.into()),
            _ => Error::Other { action: action.into(), cause: root_cause(&error).to_string() },
        })
    }
}

/// How many CPUs may run the programs.
pub fn cpu_count() -> usize {
    aya::util::online_cpus().map_or(1, |cpus| cpus.len().max(1))
}

/// The clock that the programs read.
pub fn now() -> Time {
    Time(0).after(ClockId::CLOCK_MONOTONIC.now().expect("Linux has a monotonic clock").into())
}

/// Lets aya carry any plain data.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct Plain<T>(T);

// SAFETY: `bytemuck::Pod` promises all that `aya::Pod` asks.
unsafe impl<T: bytemuck::Pod> aya::Pod for Plain<T> {}

type HashMap<K, V> = aya::maps::HashMap<aya::maps::MapData, Plain<K>, Plain<V>>;

fn take_map<M: TryFrom<aya::maps::Map, Error = aya::maps::MapError>>(object: &mut aya::Ebpf, name: &str) -> Result<M> {
    let action = format!("open the map {name}");
    object
        .take_map(name)
        .ok_or_else(|| io::Error::from(io::ErrorKind::NotFound))
        .doing(&action)?
        .try_into()
        .doing(&action)
}
