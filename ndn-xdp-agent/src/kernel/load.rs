//! Loading the embedded object: at the start, and again when some of its maps must be larger.

use aya::{
    Ebpf, EbpfLoader, VerifierLogLevel,
    programs::ProgramType,
    sys::{BpfHelper, is_helper_supported},
};
use ndn_xdp_common::{hash::Secret, pit::PitEntry};

use super::{
    Doing, DumpRing, Events, KernelFloodTables, KernelStorage, Program, Programs, Result, Sizes, Tables, Trace,
    check_version, host_memory,
    maps::Maps,
    memory::{Source, Volatile},
    tables::OwnTables,
};

/// The maps that each load of the programs has for itself: the store, and what describes it.
const NEVER_SHARED: [&str; 6] = ["INDEX", "SLOTS", "ARENA", "ALIASES", "MANIFEST", ".data.config"];

/// How the running programs were loaded.
#[derive(Clone)]
pub struct Blueprint {
    object: &'static [u8],
    secret: Secret,
    wants_trace: bool,
    pub sizes: Sizes,
    pub maps: Maps,
}

pub struct Kernel {
    pub blueprint: Blueprint,
    pub programs: Programs,
    pub tables: Tables,
    pub storage: KernelStorage,
    pub flood_tables: KernelFloodTables,
    pub events: Events,
    pub trace: Option<Trace>,
    pub dump: DumpRing,
}

/// Programs with an empty, larger store. They share every other map whose size is the same with the running ones, so
/// faces, limits, counters and the ring buffer go on through the switch.
pub struct Successor {
    pub blueprint: Blueprint,
    pub programs: Programs,
    pub storage: KernelStorage,
    pub tables: OwnTables,
    /// The shadow PIT, if that is larger.
    pub pending: Option<Volatile<PitEntry>>,
}

impl Kernel {
    pub fn load(object: &'static [u8], sizes: Sizes, secret: Secret, wants_trace: bool) -> Result<Self> {
        check_version()?;
        let mut loaded = create_maps(object, sizes, wants_trace, &[])?;
        Ok(Self {
            blueprint: Blueprint { object, secret, wants_trace, sizes, maps: Maps::of(&loaded)? },
            trace: wants_trace.then(|| Trace::open(&mut loaded)).transpose()?,
            dump: DumpRing::open(&mut loaded)?,
            tables: Tables::open(&mut loaded)?,
            events: Events::open(&mut loaded)?,
            storage: KernelStorage::open(&mut loaded, sizes.limits, sizes.regions, secret)?,
            flood_tables: KernelFloodTables::open(Source::Object(&loaded), sizes.pending_sets)?,
            programs: Programs(loaded),
        })
    }
}

impl Blueprint {
    /// Takes a second or more, most of it in the BPF verifier.
    pub fn load_successor(&self, sizes: Sizes, wanted: &[Program]) -> Result<Successor> {
        let is_resized = |name: &str| {
            let mut pairs = self.sizes.max_entries().into_iter().zip(sizes.max_entries());
            pairs.any(|(old, new)| old.0 == name && old != new)
        };
        let is_shared = |name: &&str| !NEVER_SHARED.contains(name) && !name.starts_with(".rodata") && !is_resized(name);
        let shared: Vec<&str> = self.maps.names().filter(is_shared).collect();
        let mut loaded = create_maps(self.object, sizes, self.wants_trace, &shared)?;
        shared.iter().try_for_each(|name| self.maps.lend(name, &loaded))?;
        let open_pending = || KernelFloodTables::open_entries(Source::Object(&loaded), sizes.pending_sets);
        let mut successor = Successor {
            blueprint: Self { sizes, maps: Maps::of(&loaded)?, ..self.clone() },
            pending: is_resized("PENDING").then(open_pending).transpose()?,
            tables: OwnTables::open(&mut loaded, is_resized)?,
            storage: KernelStorage::open(&mut loaded, sizes.limits, sizes.regions, self.secret)?,
            programs: Programs(loaded),
        };
        wanted.iter().try_for_each(|&program| successor.programs.load(program))?;
        Ok(successor)
    }
}

/// The `placeholders` are made as small as can be.
fn create_maps(object: &[u8], sizes: Sizes, wants_trace: bool, placeholders: &[&str]) -> Result<Ebpf> {
    host_memory::check_room(sizes.bytes())?;
    let is_tracing = u8::from(wants_trace);
    let has_netns_cookie = is_helper_supported(ProgramType::SchedClassifier, BpfHelper::BPF_FUNC_get_netns_cookie);
    let has_netns_cookie = u8::from(has_netns_cookie.unwrap_or(false));
    let may_be_preempted = u8::from(is_preempt_rt());
    let mut loader = EbpfLoader::new();
    loader
        .btf(None)
        .verifier_log_level(VerifierLogLevel::DISABLE)
        .override_global("IS_TRACING", &is_tracing, true)
        .override_global("HAS_NETNS_COOKIE", &has_netns_cookie, true)
        .override_global("MAY_BE_PREEMPTED", &may_be_preempted, true);
    for (name, entries) in sizes.max_entries().into_iter().chain(placeholders.iter().map(|&name| (name, 1))) {
        loader.map_max_entries(name, entries as u32);
    }
    loader.load(object).doing("create the BPF maps")
}

/// True also if that cannot be found out.
fn is_preempt_rt() -> bool {
    nix::sys::utsname::uname().map_or(true, |name| name.version().to_string_lossy().contains("PREEMPT_RT"))
}
