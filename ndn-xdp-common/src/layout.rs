//! Keys and values of the maps, and the events in the ring buffer.

use core::{sync::atomic::AtomicU64, time::Duration};

use bytemuck::{Pod, Zeroable};

use crate::{
    Outcome,
    decide::{
        admission::{Gate, ShieldCurve, Tagging},
        clock::Clock,
        face::{Allowance, FaceKey, Marking},
        reply::{Cut, Outgoing},
        sampling::Budget,
    },
    flood::{Claim, Settings},
    hash::{NameHash, Secret},
    record::Stored,
    wire::{
        Frame, MAX_FRAME, MAX_NAME,
        envelope::{Carrier, Ip, Mac, Route, Tag},
    },
};

/// Nanoseconds on `CLOCK_MONOTONIC`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(transparent)]
pub struct Time(pub u64);

impl Time {
    pub fn after(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration.as_nanos().try_into().unwrap_or(u64::MAX)))
    }

    pub const fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// A set of numbers below `64 * WORDS`, where `WORDS` is a power of two.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub struct BitSet<const WORDS: usize>([u64; WORDS]);

impl<const WORDS: usize> BitSet<WORDS> {
    #[inline(always)]
    pub fn contains(&self, number: u64) -> bool {
        self.0[(number / 64) as usize % WORDS] >> (number % 64) & 1 == 1
    }
}

impl<const WORDS: usize> FromIterator<u16> for BitSet<WORDS> {
    fn from_iter<I: IntoIterator<Item = u16>>(numbers: I) -> Self {
        let mut words = [0; WORDS];
        for number in numbers {
            words[usize::from(number / 64)] |= 1 << (number % 64);
        }
        Self(words)
    }
}

/// The policy, as far as the kernel enforces it. Fields that hold a yes or no are 1 or 0.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Config {
    pub secret: Secret,
    /// XORed onto the destination of a frame that XDP hands to TC. Nobody else can forge one.
    pub handover_mask: u64,
    pub group: Mac,
    pub keep_alive_ns: u64,
    pub allowance: Allowance,
    pub marking: Marking,
    pub udp_mtu: usize,
    pub udp_fragments: u64,
    /// The only user whose datagrams are the forwarder's, or `u64::MAX` for any.
    pub forwarder_uid: u64,
    pub gate: Gate,
    pub tagging: Tagging,
    pub has_prefixes: u64,
    pub drops_forged: u64,
    pub reroutes: u64,
    /// The roles that any face has.
    pub listed_roles: FaceRoles,
    pub observes_requests: u64,
    /// Whether this CPU may reorder loads, so that reading a slot needs fences.
    pub needs_fences: u64,
    pub index_mask: u64,
    pub flood: Settings,
    pub vlans: BitSet<64>,
    pub ports: BitSet<1024>,
    pub shield: ShieldCurve,
}

impl Config {
    #[inline(always)]
    pub fn serves(&self, tag: Tag) -> bool {
        let is_8021q = tag.protocol() == crate::wire::envelope::ETHERTYPE_VLAN;
        tag == Tag::NONE || is_8021q && self.vlans.contains(tag.id().into())
    }
}

/// What the next agent needs in order to adopt the pinned maps.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Manifest {
    /// First in every version.
    pub layout: u64,
    /// The inode of the network namespace, outside which the faces mean nothing.
    pub netns: u64,
    pub secret: Secret,
    pub handover_mask: u64,
    pub slots: usize,
    pub regions: usize,
    pub pending_sets: usize,
}

impl Manifest {
    /// Covers this, the slots, the records, the aliases, the faces and the flood accounts.
    pub const LAYOUT: u64 = 1;
}

/// What the agent tells the egress program too often for a system call.
#[repr(C)]
pub struct Live {
    pub agent_sleeps: AtomicU64,
    /// The largest record that the store can take without evicting.
    pub room: AtomicU64,
    /// When the latest victim was last used. CacheShield forgets names that are older.
    pub shield_horizon: AtomicU64,
    /// When suspects and black-listed prefixes lapse, so that a stalled agent punishes nobody.
    pub verdicts_until: AtomicU64,
    /// When the last poisoned name lapses. From then on, Data is spared the lookup.
    pub poison_until: AtomicU64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Link {
    pub mac: Mac,
    pub mtu: usize,
    /// Whether a reply by `XDP_TX` is sure to arrive, on the right VLAN.
    pub xdp_tx: u64,
    /// Whether XDP runs in generic mode, and so sees again what TC sends back to ingress.
    pub is_generic: u64,
}

/// Our interfaces by index. The programs read it in place, which costs far less than a hash map.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct LinkTable {
    indexes: [u32; LinkTable::SIZE],
    links: [Link; LinkTable::SIZE],
}

impl LinkTable {
    const SIZE: usize = 256;

    #[inline(always)]
    fn places(ifindex: u32) -> impl Iterator<Item = usize> {
        (0..8).map(move |step| (ifindex as usize + 37 * step) % Self::SIZE)
    }

    #[inline(always)]
    pub fn get(&self, ifindex: u32) -> Option<&Link> {
        Self::places(ifindex).find(|&place| self.indexes[place] == ifindex).map(|place| &self.links[place])
    }

    pub fn remove(&mut self, ifindex: u32) {
        self.indexes.iter_mut().filter(|index| **index == ifindex).for_each(|index| *index = 0);
    }

    /// False if there is no room. Entries never move, so a reader cannot miss one.
    pub fn set(&mut self, ifindex: u32, link: Link) -> bool {
        let place_of = |index: u32| Self::places(ifindex).find(|&place| self.indexes[place] == index);
        let place = place_of(ifindex).or_else(|| place_of(0));
        place.map(|place| (self.indexes[place], self.links[place]) = (ifindex, link)).is_some()
    }
}

/// The longest prefix that `never` can list: the limit of the kernel's prefix trie.
pub const MAX_NEVER_PREFIX: usize = 256;

/// Why a prefix is in a trie.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Listing(u8);

impl Listing {
    pub const NEVER: Self = Self(1);
    /// By a defence, until [`Live::verdicts_until`].
    pub const BLACK_LISTED: Self = Self(2);
    pub const EXEMPT: Self = Self(3);
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct PrefixKey {
    pub bits: u32,
    pub bytes: [u32; MAX_NEVER_PREFIX / 4],
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct FaceRoles(pub u64);

impl FaceRoles {
    /// It is never limited.
    pub const EXEMPT: Self = Self(1);
    pub const ROUTER: Self = Self(1 << 1);

    #[inline(always)]
    pub const fn has(self, role: Self) -> bool {
        self.0 & role.0 != 0
    }
}

/// A key of the table of faces that have roles.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct ListedFace([u64; 3]);

impl ListedFace {
    #[inline(always)]
    pub fn interface(ifindex: u32) -> Self {
        Self([u64::MAX, ifindex.into(), 0])
    }

    #[inline(always)]
    pub fn ethernet(mac: Mac) -> Self {
        Self([0, mac.0, 0])
    }

    /// Port zero stands for any.
    #[inline(always)]
    pub fn udp(carrier: Carrier, ip: Ip, port: u64) -> Self {
        Self([carrier.0 << 16 | port, ip.0, ip.1])
    }
}

/// Starts each record in the ring buffer. A request's name or a whole frame follows.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Event {
    pub kind: u32,
    pub flags: u32,
    pub face: FaceKey,
    /// When the request came, or when the Data arrived; zero if ingress did not see the Data.
    pub at: Time,
    /// The hash of a request's name, or the key of the note of the Data's arrival.
    pub key: u64,
}

impl Event {
    pub const REQUEST: u32 = 1;
    pub const FRAME: u32 = 2;
    pub const ALERT: u32 = 3;

    pub const HIT: u32 = 1;
    pub const CAN_BE_PREFIX: u32 = 1 << 1;
    /// The frame starts a Data packet that passed admission.
    pub const ADMITTED: u32 = 1 << 2;
    /// It passed only because the store had room, which may be gone by now.
    pub const IF_ROOM: u32 = 1 << 3;
    /// The request came from another router, which has counted it.
    pub const FROM_ROUTER: u32 = 1 << 4;
}

/// Buffers are read at masked offsets, so each is a power of two and room for the longest access.
pub const WINDOW: usize = 16 << 10;
pub const HEADERS: usize = 2 << 10;
const _: () = assert!(MAX_FRAME <= WINDOW && MAX_NAME <= HEADERS);

pub const COUNTERS: usize = 64;
const _: () = assert!(Outcome::ALL.len() <= COUNTERS);

/// Each CPU's counters and working memory. A BPF stack has only 512 bytes.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Scratch {
    pub ifindex: u64,
    /// The frame's length when the program started.
    pub len: usize,
    /// The frame's tag, inside it or offloaded.
    pub tag: Tag,
    pub link: Link,
    pub frame: Frame,
    pub name: NameHash,
    pub face: FaceKey,
    pub now: Time,
    pub clock: Clock,
    /// Whether the frame is addressed to the forwarder, however little else of it is valid.
    pub is_for_forwarder: u64,
    /// The account of the frame's face, and its place.
    pub account_key: FaceKey,
    pub account: usize,
    pub claim: Claim,
    /// Whether a refused frame calls for a reply, and whether that is a Nack.
    pub owes_reply: u64,
    pub nacks: u64,
    pub cursor: usize,
    pub fingerprint: u64,
    /// The number of the outcome that a frame on its way up has unless it is refused.
    pub outcome: usize,
    /// The same, unless the frame is an Interest that was read whole.
    pub parse: u64,
    pub stored: Stored,
    pub cut: Cut,
    pub reply_route: Route,
    pub outgoing: Outgoing,
    /// The next Sequence for a fragment of ours.
    pub sequence: u64,
    /// The latest IP datagram and the latest NDNLPv2 packet whose other fragments nobody wants.
    pub unwanted: [u64; 2],
    pub counters: [u64; COUNTERS],
    pub budget: Budget,
    pub prefix: PrefixKey,
    pub padding: u32,
    /// An event is sent with the buffer that follows it.
    pub request_event: Event,
    pub headers: [u8; HEADERS + 8],
    pub frame_event: Event,
    /// A copy of the frame. It is what the parser reads, and what a failed reply is restored from.
    pub window: [u8; WINDOW + 8],
}
