//! The maps. Where the policy decides a size, it is 1 here and the agent sets it.
//! docs/architecture.md says who writes and reads each.

use core::{marker::PhantomData, mem::MaybeUninit};

use aya_ebpf::{
    bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC},
    helpers::bpf_map_lookup_elem,
    macros::map,
    maps::{Array, HashMap, LpmTrie, LruHashMap, PerCpuArray, RingBuf},
};
use ndn_xdp_common::{
    config::{Config, FaceRoles, ListedFace, Listing, Live, MAX_NEVER_PREFIX, PrefixKey},
    cs::{
        admission::{Chance, ShieldCount},
        forgery::MAX_POISON,
        index::{IndexEntry, IndexSet},
        no_cache_note::NoCacheNote,
        record::{REGION_WITH_SLACK, Slot},
    },
    face::{ExpectationSet, FaceSet, Host},
    hash::NameHash,
    iface::{IfaceConfig, IfaceState, IfaceTable},
    per_cpu::IfaceCounts,
    pinned::Manifest,
    pit::{AccountSet, Limit, Meters, PitEntrySet, SenderSet, Table},
    rewrite::hint::{HeldBy, MAX_MONITORS, Monitor},
    set_hash::SetHash,
    shaper::ShaperQueue,
    time::Time,
    wire::envelope::Ip,
};

use super::memory::{Masked, load};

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
pub static HOLDERS: HashMap<NameHash, HeldBy> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);
#[map]
static MONITORS: Array<Monitor> = Array::with_max_entries(MAX_MONITORS as u32, BPF_F_MMAPABLE);
#[map]
pub static SUSPECTS: HashMap<NameHash, Chance> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);
#[map]
pub static SHIELD: LruHashMap<NameHash, ShieldCount> = LruHashMap::with_max_entries(1, 0);
#[map]
static PREFIXES: Trie = LpmTrie::with_max_entries(1, 0);
#[map]
pub static NO_CACHE: LruHashMap<u64, NoCacheNote> = LruHashMap::with_max_entries(1 << 16, 0);
/// When each poisoned name, and each fingerprint of a forged packet, expires.
#[map]
pub static POISON: LruHashMap<u64, Time> = LruHashMap::with_max_entries(MAX_POISON as u32, 0);
#[map]
static FACES: Array<FaceSet> = Array::with_max_entries(FaceSet::COUNT as u32, BPF_F_MMAPABLE);
#[map]
static EXPECTATIONS: Array<ExpectationSet> = Array::with_max_entries(ExpectationSet::COUNT, BPF_F_MMAPABLE);
#[map]
static HOSTS: Array<Host> = Array::with_max_entries(HOST_COUNT, 0);
#[map]
static IFACE_STATES: Array<IfaceState> = Array::with_max_entries(IfaceTable::SIZE as u32, BPF_F_MMAPABLE);
#[map]
static IFACE_COUNTS: PerCpuArray<IfaceCounts> = PerCpuArray::with_max_entries(IfaceTable::SIZE as u32, 0);
#[map]
static SENDERS: Array<SenderSet> = Array::with_max_entries(SenderSet::COUNT, BPF_F_MMAPABLE);
#[map]
static ACCOUNTS: Array<AccountSet> = Array::with_max_entries(AccountSet::COUNT, BPF_F_MMAPABLE);
#[map]
static PENDING: Array<PitEntrySet> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static METERS: Array<Meters> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static LIMITS: Array<Limit> = Array::with_max_entries(Limit::COUNT, BPF_F_MMAPABLE);
#[map]
pub static LISTED_FACES: HashMap<ListedFace, FaceRoles> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);
/// Until when the operator has blocked each face.
#[map]
pub static BLOCKS: HashMap<ListedFace, Time> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);
#[map]
static DUMPED_PREFIXES: Trie = LpmTrie::with_max_entries(1, 0);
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
pub(super) static EVENTS: RingBuf = RingBuf::with_byte_size(16 << 20, 0);
/// It is apart from the events, so that a slow reader loses no Data.
#[map]
pub(super) static DUMP: RingBuf = RingBuf::with_byte_size(2 << 20, 0);

/// A section of its own is a map that programs read without a lookup.
#[unsafe(link_section = ".data.config")]
#[unsafe(no_mangle)]
static mut CONFIG: MaybeUninit<Config> = MaybeUninit::zeroed();
#[unsafe(link_section = ".data.ifaces")]
#[unsafe(no_mangle)]
static mut IFACES: MaybeUninit<IfaceTable> = MaybeUninit::zeroed();

/// Whether this kernel lets TC ask for a socket's network namespace. The verifier skips the call if not.
#[unsafe(no_mangle)]
static HAS_NETNS_COOKIE: u8 = 0;

#[inline(always)]
pub fn has_netns_cookie() -> bool {
    // SAFETY: reads a constant that the loader has set.
    unsafe { (&raw const HAS_NETNS_COOKIE).read_volatile() != 0 }
}

/// Whether this is a PREEMPT_RT kernel.
#[unsafe(no_mangle)]
static MAY_BE_PREEMPTED: u8 = 1;

#[inline(always)]
pub fn may_be_preempted() -> bool {
    // SAFETY: reads a constant that the loader has set.
    unsafe { (&raw const MAY_BE_PREEMPTED).read_volatile() != 0 }
}

#[inline(always)]
pub fn iface(ifindex: u32) -> Option<&'static IfaceConfig> {
    // SAFETY: as for `config`.
    unsafe { &*(&raw const IFACES).cast::<IfaceTable>() }.get(ifindex)
}

#[inline(always)]
pub fn config() -> &'static Config {
    // SAFETY: any bytes are a `Config`, and no check of memory safety rests on one read of it.
    unsafe { &*(&raw const CONFIG).cast() }
}

/// It needs no [`Access`], so that other traffic need not take the working memory.
#[inline(always)]
pub fn note_vlans(iface: &IfaceConfig) {
    let Some(state) = IFACE_STATES.get_ptr_mut(iface.state) else { return };
    // SAFETY: the element stays valid while the program runs, and no reference to it is made. It is written only once,
    // so that the CPUs can share its cache line.
    unsafe {
        let noted = &raw mut (*state).tagged_ifindex;
        if noted.read_volatile() == 0 {
            noted.write_volatile(iface.ifindex.into());
        }
    }
}

/// Like [`note_vlans`] it needs no [`Access`], so that egress need not take the working memory for our own replies.
#[inline(always)]
pub fn shaper_queue(iface: &IfaceConfig) -> ShaperQueue {
    let Some(state) = IFACE_STATES.get_ptr(iface.state) else { return ShaperQueue::EMPTY };
    // SAFETY: the element stays valid while the program runs, and no reference to it is made.
    unsafe { (&raw const (*state).shaper_queue).read_volatile() }
}

#[inline(always)]
pub fn set_shaper_queue(iface: &IfaceConfig, queue: ShaperQueue) {
    if let Some(state) = IFACE_STATES.get_ptr_mut(iface.state) {
        // SAFETY: as for reading it. A race between CPUs only leaves a frame uncounted.
        unsafe { (&raw mut (*state).shaper_queue).write_volatile(queue) }
    }
}

/// False once the agent has failed to renew its verdicts in time.
#[inline(always)]
pub fn are_verdicts_current(now: Time) -> bool {
    LIVE.get(0).is_some_and(|live| now.0 < load(&live.verdicts_until))
}

pub enum IfaceCounter {
    Served,
    Missed,
    Dropped,
}

#[inline(always)]
pub fn count_on(iface: &IfaceConfig, counter: IfaceCounter) {
    if let Some(counts) = IFACE_COUNTS.get_ptr_mut(iface.state) {
        // SAFETY: the element is this CPU's, and the reference ends here. A program that preempts us can only lose a count.
        let counts = unsafe { &mut *counts };
        match counter {
            IfaceCounter::Served => counts.served += 1,
            IfaceCounter::Missed => counts.missed += 1,
            IfaceCounter::Dropped => counts.dropped += 1,
        }
    }
}

/// A copy of a key's value.
#[inline(always)]
pub fn lookup<K, V: Copy>(map: &HashMap<K, V>, key: &K) -> Option<V> {
    // SAFETY: an element stays valid memory of its type while a program runs.
    map.get_ptr(key).map(|value| unsafe { *value })
}

#[inline(always)]
pub fn lookup_lru<K, V: Copy>(map: &LruHashMap<K, V>, key: &K) -> Option<V> {
    // SAFETY: as in `lookup`.
    map.get_ptr(key).map(|value| unsafe { *value })
}

/// The entry that may hold a name's Data.
#[inline(always)]
pub fn index_entry(name: SetHash) -> Option<IndexEntry> {
    config().index.find(INDEX.get(config().index.set_of(name))?, name)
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
pub fn is_dumped_prefix(name: &PrefixKey) -> bool {
    longest_match(&DUMPED_PREFIXES, name).is_some()
}

#[inline(always)]
fn longest_match(trie: &Trie, name: &PrefixKey) -> Option<Listing> {
    let trie = core::ptr::from_ref(trie).cast_mut().cast();
    let key = core::ptr::from_ref(name).cast();
    // SAFETY: `PrefixKey` has the layout of the trie's key, and a `Listing` is its value.
    unsafe { bpf_map_lookup_elem(trie, key).cast::<Listing>().as_ref().copied() }
}

/// The right to change the elements of the array that holds `T`s.
///
/// A program's scratch memory has the only one for each array, and a reference to an element borrows it. So a
/// program never holds two references to one element. Another CPU may write the same element meanwhile. That can
/// spoil a count, which the agent puts right, but the elements are plain numbers and no access rests on them.
#[repr(C)]
pub struct Access<T> {
    /// The verifier refuses a pointer to something of no size.
    _size: u64,
    element: PhantomData<T>,
}

pub trait ArrayElement: Sized + 'static {
    /// # Safety
    /// Only [`Access`] may make references to its elements.
    unsafe fn array() -> &'static Array<Self>;
}

macro_rules! elements {
    ($($element:ident in $array:ident,)*) => {
        $(impl ArrayElement for $element {
            #[inline(always)]
            unsafe fn array() -> &'static Array<Self> {
                &$array
            }
        })*
    };
}

elements! {
    FaceSet in FACES,
    ExpectationSet in EXPECTATIONS,
    Host in HOSTS,
    IfaceState in IFACE_STATES,
    Monitor in MONITORS,
    SenderSet in SENDERS,
    AccountSet in ACCOUNTS,
    PitEntrySet in PENDING,
    Meters in METERS,
    Limit in LIMITS,
}

impl<T: ArrayElement> Access<T> {
    #[inline(always)]
    pub fn get(&mut self, index: u32) -> Option<&mut T> {
        // SAFETY: the element stays valid while the program runs, and the reference borrows `self`.
        unsafe { T::array().get_ptr_mut(index).map(|element| &mut *element) }
    }
}

impl<T: ArrayElement> Table<T> for &mut Access<T> {
    #[inline(always)]
    fn at(&mut self, place: u32) -> Option<&mut T> {
        self.get(place)
    }
}

impl Access<Host> {
    #[inline(always)]
    pub fn of(&mut self, ip: &Ip) -> Option<&mut Host> {
        self.get(config().secret.words([ip.0, ip.1]) as u32 % HOST_COUNT)
    }
}
