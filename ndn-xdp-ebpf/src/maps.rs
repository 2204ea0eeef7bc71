//! The maps, behind safe accessors. The agent sets the sizes that are 1 here.

use core::mem::MaybeUninit;

use aya_ebpf::{
    bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC},
    helpers::{bpf_jiffies64, bpf_ktime_get_ns, bpf_map_lookup_elem},
    macros::map,
    maps::{Array, HashMap, LpmTrie, LruHashMap, RingBuf},
};
use ndn_xdp_common::{
    Outcome,
    decide::{
        admission::{Chance, ShieldCount},
        no_cache_note::NoCacheNote,
        reroute::{Holder, MAX_MONITORS, Monitor},
    },
    face::{ExpectationSet, FaceSet, Host},
    flood::{AccountSet, EntrySet, Meters, Restraint, SenderSet, Table, Tables},
    hash::NameHash,
    index::IndexSet,
    layout::{
        COUNTERS, Config, FaceRoles, ListedFace, Listing, Live, MAX_NEVER_PREFIX, Manifest, PrefixKey, Scratch, Time,
    },
    link::{Link, LinkState, LinkTable},
    record::{REGION_WITH_SLACK, Slot},
    wire::envelope::Ip,
};

use crate::memory::{Masked, opaque};

const HOST_COUNT: u32 = 1 << 16;

type Trie = LpmTrie<[u8; MAX_NEVER_PREFIX], Listing>;

#[map]
static INDEX: Array<IndexSet> = Array::with_max_entries(1, BPF_F_MMAPABLE);
/// The slot that answers a prefix.
#[map]
pub static ALIASES: HashMap<NameHash, u32> = HashMap::with_max_entries(1, 0);
#[map]
pub static SLOTS: Array<Slot> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
pub static ARENA: Array<Masked<REGION_WITH_SLACK>> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
pub static WHITE_LIST: HashMap<NameHash, u8> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);
#[map]
pub static HOLDERS: HashMap<NameHash, Holder> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);
#[map]
pub static MONITORS: Array<Monitor> = Array::with_max_entries(MAX_MONITORS as u32, BPF_F_MMAPABLE);
#[map]
pub static SUSPECTS: HashMap<NameHash, Chance> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);
#[map]
pub static SHIELD: LruHashMap<NameHash, ShieldCount> = LruHashMap::with_max_entries(1, 0);
#[map]
static PREFIXES: Trie = LpmTrie::with_max_entries(1, 0);
#[map]
pub static NO_CACHE: LruHashMap<u64, NoCacheNote> = LruHashMap::with_max_entries(1 << 16, 0);
/// When each poisoned name, and each fingerprint of a forged packet, lapses.
#[map]
pub static POISON: LruHashMap<u64, Time> = LruHashMap::with_max_entries(1 << 15, 0);
#[map]
pub static FACES: Array<FaceSet> = Array::with_max_entries(FaceSet::COUNT as u32, BPF_F_MMAPABLE);
#[map]
pub static EXPECTATIONS: Array<ExpectationSet> = Array::with_max_entries(ExpectationSet::COUNT, BPF_F_MMAPABLE);
#[map]
static HOSTS: Array<Host> = Array::with_max_entries(HOST_COUNT, 0);
#[map]
static LINK_STATES: Array<LinkState> = Array::with_max_entries(LinkTable::SIZE as u32, BPF_F_MMAPABLE);
#[map]
static SENDERS: Array<SenderSet> = Array::with_max_entries(SenderSet::COUNT, BPF_F_MMAPABLE);
#[map]
static ACCOUNTS: Array<AccountSet> = Array::with_max_entries(AccountSet::COUNT, BPF_F_MMAPABLE);
#[map]
static PENDING: Array<EntrySet> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static METERS: Array<Meters> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static RESTRAINTS: Array<Restraint> = Array::with_max_entries(Restraint::COUNT, BPF_F_MMAPABLE);
#[map]
pub static LISTED_FACES: HashMap<ListedFace, FaceRoles> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);
#[map]
static EXEMPT_PREFIXES: Trie = LpmTrie::with_max_entries(1, 0);
/// This host's own IP addresses.
#[map]
pub static ADDRESSES: HashMap<Ip, u8> = HashMap::with_max_entries(1 << 16, BPF_F_NO_PREALLOC);
/// Only agents read it.
#[map]
static MANIFEST: Array<Manifest> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
pub static LIVE: Array<Live> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
pub static EVENTS: RingBuf = RingBuf::with_byte_size(16 << 20, 0);

/// A section of its own is a map that programs read without a lookup.
#[unsafe(link_section = ".data.config")]
#[unsafe(no_mangle)]
static mut CONFIG: MaybeUninit<Config> = MaybeUninit::zeroed();
#[unsafe(link_section = ".data.links")]
#[unsafe(no_mangle)]
static mut LINKS: MaybeUninit<LinkTable> = MaybeUninit::zeroed();

/// Whether this kernel lets TC ask for a socket's network namespace. The verifier skips the call if not.
#[unsafe(no_mangle)]
static HAS_NETNS_COOKIE: u8 = 0;

#[inline(always)]
pub fn has_netns_cookie() -> bool {
    // SAFETY: reads a constant that the loader has set.
    unsafe { (&raw const HAS_NETNS_COOKIE).read_volatile() != 0 }
}

#[inline(always)]
pub fn link_state(link: &Link) -> Option<&'static mut LinkState> {
    value(LINK_STATES.get_ptr_mut(link.state))
}

#[inline(always)]
pub fn host(ip: &Ip) -> Option<&'static mut Host> {
    value(HOSTS.get_ptr_mut(config().secret.words([ip.0, ip.1]) as u32 % HOST_COUNT))
}

#[inline(always)]
pub fn link(ifindex: u32) -> Option<&'static Link> {
    // SAFETY: as for `config`.
    unsafe { &*(&raw const LINKS).cast::<LinkTable>() }.get(ifindex)
}

#[inline(always)]
pub fn config() -> &'static Config {
    // SAFETY: any bytes are a `Config`, and no check of memory safety rests on one read of it.
    unsafe { &*(&raw const CONFIG).cast() }
}

/// Reads a value found in a map.
#[inline(always)]
pub fn value<V>(found: Option<*mut V>) -> Option<&'static mut V> {
    // SAFETY: an element stays valid memory of its type while a program runs. Another CPU may write
    // or reuse it, which can spoil a count; a slot number is checked against the whole name.
    found.map(|value| unsafe { &mut *value })
}

/// The slot that may hold a name's Data.
#[inline(always)]
pub fn slot_of(name: NameHash) -> Option<u32> {
    INDEX.get(IndexSet::place(name, config().index_mask))?.find(name)
}

pub struct FloodTable<T: 'static>(&'static Array<T>);

impl<T> Table<T> for FloodTable<T> {
    #[inline(always)]
    fn at(&mut self, place: u32) -> Option<&mut T> {
        value(self.0.get_ptr_mut(place))
    }
}

type FloodTables =
    Tables<'static, FloodTable<SenderSet>, FloodTable<AccountSet>, FloodTable<EntrySet>, FloodTable<Restraint>>;

#[inline(always)]
pub fn flood_tables() -> Result<FloodTables, Outcome> {
    Ok(Tables {
        settings: &config().flood,
        meters: value(METERS.get_ptr_mut(0)).ok_or(Outcome::NoBuffer)?,
        senders: FloodTable(&SENDERS),
        accounts: FloodTable(&ACCOUNTS),
        entries: FloodTable(&PENDING),
        restraints: FloodTable(&RESTRAINTS),
    })
}

#[inline(always)]
pub fn listing(name: &PrefixKey) -> Option<Listing> {
    longest_match(&PREFIXES, name)
}

#[inline(always)]
pub fn is_exempt_prefix(name: &PrefixKey) -> bool {
    longest_match(&EXEMPT_PREFIXES, name).is_some()
}

#[inline(always)]
fn longest_match(trie: &Trie, name: &PrefixKey) -> Option<Listing> {
    let (trie, key) = (core::ptr::from_ref(trie).cast_mut().cast(), core::ptr::from_ref(name).cast());
    // SAFETY: `PrefixKey` has the layout of the trie's key, and a `Listing` is its value.
    unsafe { bpf_map_lookup_elem(trie, key).cast::<Listing>().as_ref().copied() }
}

#[inline(always)]
pub fn count(scratch: &mut Scratch, outcome: Outcome) {
    count_by_number(scratch, outcome as usize);
}

#[inline(always)]
pub fn count_by_number(scratch: &mut Scratch, outcome: usize) {
    scratch.counters[opaque(outcome) % COUNTERS] += 1;
}

#[inline(always)]
pub fn now() -> Time {
    // SAFETY: takes no arguments.
    Time(unsafe { bpf_ktime_get_ns() })
}

/// Fills `now`, perhaps with a time that lags a little.
#[inline(always)]
pub fn read_clock(scratch: &mut Scratch) {
    // SAFETY: takes no arguments. The verifier turns the call into a load.
    scratch.now = scratch.clock.read(unsafe { bpf_jiffies64() }, now);
}
