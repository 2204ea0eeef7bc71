//! Loading the embedded object.

use aya::{
    Ebpf, EbpfLoader, VerifierLogLevel,
    programs::{ProgramError, ProgramType, SchedClassifier, Xdp},
    sys::{BpfHelper, is_helper_supported},
    util::KernelVersion,
};
use ndn_xdp_common::{
    cs::{
        index::IndexSet,
        record::{REGION, REGION_WITH_SLACK},
    },
    hash::Secret,
    pinned::Manifest,
};
use ndn_xdp_core::{
    controller::message::MAX_WHITE_LIST,
    defence::flooding,
    policy::{MAX_LISTED_FACES, MAX_NEVER, MAX_PINS, Policy},
    store::{Limits, arena::Arena},
};

use super::{
    Doing, Error, Events, KernelFloodTables, KernelStorage, Pins, Result, Tables, Trace, memory::Source,
    storage::alias_limit,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Program {
    Xdp,
    XdpGeneric,
    Reply,
    Learn,
    /// Those two for an interface without Ethernet headers.
    ReplyIp,
    LearnIp,
}

impl Program {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Xdp => "ndn_xdp",
            Self::XdpGeneric => "ndn_xdp_generic",
            Self::Reply => "ndn_reply",
            Self::Learn => "ndn_learn",
            Self::ReplyIp => "ndn_reply_ip",
            Self::LearnIp => "ndn_learn_ip",
        }
    }

    const TC: [Self; 4] = [Self::Reply, Self::Learn, Self::ReplyIp, Self::LearnIp];

    pub(super) fn is_our_tc(name: &str) -> bool {
        Self::TC.iter().any(|program| program.name() == name)
    }

    fn is_xdp(self) -> bool {
        !Self::TC.contains(&self)
    }
}

/// One loaded copy of the programs and their maps.
pub struct Kernel {
    pub programs: Programs,
    pub tables: Tables,
    pub storage: KernelStorage,
    pub flood_tables: KernelFloodTables,
    pub events: Events,
    pub trace: Option<Trace>,
}

/// What the maps are made for. They cannot grow.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Sizes {
    pub limits: Limits,
    pub shield_records: usize,
    pub pending_sets: usize,
}

impl Sizes {
    pub fn of(policy: &Policy) -> Self {
        Self {
            limits: policy.limits(),
            shield_records: policy.shield_records(),
            pending_sets: flooding::sets_for(&policy.flooding),
        }
    }

    fn regions(self) -> usize {
        Arena::size_for(self.limits.memory).div_ceil(REGION)
    }

    pub fn manifest(self, secret: Secret, handover_mask: u64) -> Manifest {
        let (slots, regions) = (self.limits.capacity, self.regions());
        Manifest {
            layout: Manifest::LAYOUT,
            netns: super::pins::netns(),
            secret,
            handover_mask,
            slots,
            regions,
            pending_sets: self.pending_sets,
        }
    }

    pub fn max(self, other: Self) -> Self {
        Self {
            limits: Limits {
                capacity: self.limits.capacity.max(other.limits.capacity),
                memory: self.limits.memory.max(other.limits.memory),
            },
            shield_records: self.shield_records.max(other.shield_records),
            pending_sets: self.pending_sets.max(other.pending_sets),
        }
    }
}

impl Kernel {
    /// With `pins`, the maps are pinned as the next ones.
    pub fn load(object: &[u8], sizes: Sizes, secret: Secret, wants_trace: bool, pins: Option<&Pins>) -> Result<Self> {
        let Sizes { limits, shield_records, pending_sets } = sizes;
        check_version()?;
        let regions = sizes.regions();
        check_memory(regions * REGION_WITH_SLACK + limits.capacity * 512 + shield_records * 96 + pending_sets * 256)?;
        let capacity = limits.capacity as u32;
        let is_tracing = u8::from(wants_trace);
        let has_netns_cookie = is_helper_supported(ProgramType::SchedClassifier, BpfHelper::BPF_FUNC_get_netns_cookie);
        let has_netns_cookie = u8::from(has_netns_cookie.unwrap_or(false));
        let may_be_preempted = u8::from(is_preempt_rt());
        let mut object = EbpfLoader::new()
            .btf(None)
            .verifier_log_level(VerifierLogLevel::DISABLE)
            .override_global("IS_TRACING", &is_tracing, true)
            .override_global("HAS_NETNS_COOKIE", &has_netns_cookie, true)
            .override_global("MAY_BE_PREEMPTED", &may_be_preempted, true)
            .map_max_entries("INDEX", IndexSet::count_for(limits.capacity) as u32)
            .map_max_entries("SLOTS", capacity)
            .map_max_entries("ALIASES", alias_limit(limits.capacity) as u32)
            .map_max_entries("ARENA", regions as u32)
            .map_max_entries("SHIELD", shield_records as u32)
            .map_max_entries("PENDING", pending_sets as u32)
            // These hold the old entries and the new ones while they change.
            .map_max_entries("WHITE_LIST", 2 * capacity.max(MAX_PINS as u32))
            .map_max_entries("SUSPECTS", 2 * limits.names_remembered() as u32)
            .map_max_entries("PREFIXES", 4 * MAX_NEVER as u32)
            .map_max_entries("EXEMPT_PREFIXES", 2 * MAX_NEVER as u32)
            .map_max_entries("LISTED_FACES", 4 * MAX_LISTED_FACES as u32)
            .map_max_entries("HOLDERS", 2 * MAX_WHITE_LIST as u32)
            .load(object)
            .doing("create the BPF maps")?;
        if let Some(folder) = pins.map(Pins::begin_next).transpose()? {
            object
                .maps()
                .try_for_each(|(name, map)| map.pin(folder.join(name.replace('.', "+"))))
                .doing("pin the maps")?;
        }
        let trace = wants_trace.then(|| Trace::open(&mut object)).transpose()?;
        let mut programs = Programs(object);
        let object = &mut programs.0;
        let (tables, events) = (Tables::open(object)?, Events::open(object)?);
        let storage = KernelStorage::open(object, limits, regions, secret)?;
        let flood_tables = KernelFloodTables::open(Source::Object(object), pending_sets)?;
        Ok(Self { programs, tables, storage, flood_tables, events, trace })
    }
}

/// True also if that cannot be found out.
fn is_preempt_rt() -> bool {
    nix::sys::utsname::uname().map_or(true, |name| name.version().to_string_lossy().contains("PREEMPT_RT"))
}

/// Gives the kernel's version, if it is new enough.
pub fn check_version() -> Result<String> {
    match KernelVersion::current() {
        Ok(old) if old < KernelVersion::new(6, 6, 0) => Err(Error::OldKernel(old.to_string())),
        version => Ok(version.map_or("of an unknown version".into(), |version| version.to_string())),
    }
}

/// Without CAP_PERFMON the verifier refuses the programs, for reasons that would tell an operator nothing.
pub fn check_capabilities() -> Result<()> {
    match &super::missing_capabilities()[..] {
        [] => Ok(()),
        missing => Err(Error::MissingCapabilities(missing.join(", "))),
    }
}

/// Maps cannot be swapped out, so asking for too much would wake the OOM killer on a router.
fn check_memory(needed: usize) -> Result<()> {
    let available = std::fs::read_to_string("/proc/meminfo").ok().and_then(|info| {
        let line = info.lines().find_map(|line| line.strip_prefix("MemAvailable:"))?;
        line.split_whitespace().next()?.parse::<usize>().ok()
    });
    match available {
        Some(kib) if needed / 1024 > kib / 10 * 9 => {
            Err(Error::NoMemory(format!("hold a store of {} MiB ({} MiB are free)", needed >> 20, kib >> 10)))
        }
        _ => Ok(()),
    }
}

pub struct Programs(Ebpf);

impl Programs {
    fn get<'a, P>(&'a mut self, program: Program) -> &'a mut P
    where
        &'a mut P: TryFrom<&'a mut aya::programs::Program, Error = ProgramError>,
    {
        let found = self.0.program_mut(program.name()).and_then(|program| program.try_into().ok());
        found.expect("the embedded object has each program")
    }

    pub(super) fn xdp(&mut self, program: Program) -> &mut Xdp {
        self.get(program)
    }

    pub(super) fn tc(&mut self, program: Program) -> &mut SchedClassifier {
        self.get(program)
    }

    /// Does nothing if it is loaded.
    pub fn load(&mut self, program: Program) -> Result<()> {
        if self.0.program(program.name()).is_some_and(|program| program.fd().is_ok()) {
            return Ok(());
        }
        let loaded = if program.is_xdp() { self.xdp(program).load() } else { self.tc(program).load() };
        match loaded.doing("load BPF programs") {
            Err(Error::Other { cause, .. }) => Err(Error::Refused { program: program.name(), cause }),
            other => other,
        }
    }

    /// Pins those that are loaded, beside the next maps.
    pub fn pin(&mut self, pins: &Pins) -> Result<()> {
        let mut loaded = self.0.programs_mut().filter(|(_, program)| program.fd().is_ok());
        loaded.try_for_each(|(name, program)| program.pin(pins.next().join(name))).doing("pin the programs")
    }

    pub fn loaded(&mut self, program: Program) -> Result<&aya::programs::Program> {
        self.load(program)?;
        Ok(self.0.program(program.name()).expect("the object has each program"))
    }
}
