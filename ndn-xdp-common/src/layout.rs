//! Keys and values of the maps, and the events in the ring buffer.

use core::{sync::atomic::AtomicU64, time::Duration};

use bytemuck::{Pod, Zeroable};

use crate::{
    Outcome,
    decide::{
        admission::{Gate, ShieldCurve, Tagging},
        clock::Clock,
        reply::{Cut, Outgoing},
        sampling::Budget,
    },
    face::{Allowance, Approach, Exit, FaceKey, Pace},
    flood::{Charge, Settings},
    hash::{NameHash, Secret},
    link::Link,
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
    pub ethernet_allowance: Allowance,
    /// Whether an Ethernet neighbour is served as soon as any other on its interface has been answered.
    pub serves_new_neighbours: u64,
    pub udp_allowance: Allowance,
    /// The speed at which a peer is assumed to read.
    pub marking: Pace,
    /// The most that one IP address is sent. All zero for no limit.
    pub peer_limit: Pace,
    pub udp_mtu: usize,
    pub udp_fragments: u64,
    /// The only user whose datagrams are the forwarder's, or `u64::MAX` for any.
    pub forwarder_uid: u64,
    /// Tells the sockets of our network namespace from those of a container that shares the NIC.
    pub netns_cookie: u64,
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
    pub const LAYOUT: u64 = 2;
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
    /// Its interface is the one that the Interest came by.
    pub face: FaceKey,
    pub at: Time,
    /// The hash of a request's name, or the interface that a frame was on.
    pub key: u64,
}

impl Event {
    pub const REQUEST: u32 = 1;
    /// Data, or a fragment, that the forwarder has sent.
    pub const FRAME: u32 = 2;
    pub const ALERT: u32 = 3;
    /// Data, or a fragment, that has come for an Interest of the forwarder's.
    pub const ARRIVAL: u32 = 4;
    /// A face has been answered from behind this host's NAT.
    pub const UNCHECKED_FACE: u32 = 5;

    pub const HIT: u32 = 1;
    pub const CAN_BE_PREFIX: u32 = 1 << 1;
    /// The frame starts a Data packet that passed admission.
    pub const ADMITTED: u32 = 1 << 2;
    /// It passed only because the store had room, which may be gone by now.
    pub const IF_ROOM: u32 = 1 << 3;
    /// The request came from another router, which has counted it.
    pub const FROM_ROUTER: u32 = 1 << 4;
    /// This host forwarded the frame, or the Interest that solicited it, under its own address, as for a container.
    pub const TRANSLATED: u32 = 1 << 5;
}

/// Buffers are read at masked offsets, so each is a power of two and room for the longest access.
pub const WINDOW: usize = 16 << 10;
pub const HEADERS: usize = 2 << 10;
const _: () = assert!(MAX_FRAME <= WINDOW && MAX_NAME <= HEADERS);

pub const COUNTERS: usize = 64;
const _: () = assert!(Outcome::ALL.len() <= COUNTERS);

/// A CPU has this many [`Scratch`]es, because under PREEMPT_RT one program can preempt another.
pub const SCRATCHES: u32 = 4;

/// A program's counters and working memory. A BPF stack has only 512 bytes.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Scratch {
    /// Set while a program is using it.
    pub is_taken: u64,
    pub ifindex: u64,
    /// The frame's length when the program started.
    pub len: usize,
    /// The frame's tag, inside it or offloaded.
    pub tag: Tag,
    pub link: Link,
    pub frame: Frame,
    pub name: NameHash,
    pub face: FaceKey,
    pub is_link_scoped: u64,
    /// The peer's part of an expectation's key, and the approach of the one that was last met.
    pub expected_peer: u64,
    pub approach: Approach,
    pub now: Time,
    pub clock: Clock,
    /// Whether the frame is addressed to the forwarder, however little else of it is valid.
    pub is_for_forwarder: u64,
    pub charge: Charge,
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
    pub exit: Exit,
    /// Whether the frame in TC's hands is no longer as it arrived, and whether it has lost an offloaded checksum.
    pub is_spoiled: u64,
    pub has_lost_offload: u64,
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
