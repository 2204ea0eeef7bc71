//! What the agent tells the programs: the policy, and the keys and values of the maps that list names and faces.

use core::sync::atomic::AtomicU64;

use bytemuck::{Pod, Zeroable};

use crate::{
    cs::{
        admission::{Gate, ShieldCurve, Tagging},
        index::IndexLayout,
    },
    face::Allowance,
    hash::Secret,
    pace::Pace,
    pit::FloodSettings,
    set_hash::SetHasher,
    wire::envelope::{Ip, Mac, Transport, VlanTag},
};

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
    /// The bytes in a shaper's queue beyond which we leave Interests to the forwarder.
    pub shaper_bound: u64,
    pub udp_mtu: usize,
    pub udp_fragments: u64,
    /// The only user whose datagrams are the forwarder's, or `u64::MAX` for any.
    pub forwarder_uid: u64,
    /// Tells the sockets of our network namespace from those of a container that shares the NIC.
    pub netns_cookie: u64,
    pub gate: Gate,
    pub tagging: Tagging,
    pub lists_vlans: u64,
    pub has_prefixes: u64,
    pub drops_forged: u64,
    /// Whether the agent is also sent the Data that admission refuses.
    pub has_trust_rules: u64,
    pub adds_hints: u64,
    /// The roles that any face has.
    pub listed_roles: FaceRoles,
    pub has_blocks: u64,
    pub is_serving: u64,
    pub dump: DumpSettings,
    /// Whether this CPU may reorder loads, so that reading a slot needs fences.
    pub needs_fences: u64,
    pub index: IndexLayout,
    pub flood: FloodSettings,
    pub set_hasher: SetHasher,
    pub vlans: BitSet<64>,
    pub ports: BitSet<1024>,
    pub shield: ShieldCurve,
}

/// Which of the frames that we answer or drop are copied to `ndn-xdp dump`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct DumpSettings {
    pub is_on: u64,
    pub lists_faces: u64,
    pub lists_prefixes: u64,
}

impl Config {
    #[inline(always)]
    pub fn serves(&self, tag: VlanTag) -> bool {
        let is_8021q = tag.protocol() == crate::wire::envelope::ETHERTYPE_VLAN;
        tag == VlanTag::NONE || is_8021q && self.vlans.contains(tag.id().into())
    }
}

/// What the agent tells the egress program too often for a system call.
#[repr(C)]
pub struct Live {
    pub agent_sleeps: AtomicU64,
    /// The largest record that the store can take without evicting.
    pub room: AtomicU64,
    /// When the latest victim was last used. CacheShield forgets names that are older.
    pub shield_horizon: AtomicU64,
    /// When suspects and black-listed prefixes expire, so that a stalled agent punishes nobody.
    pub verdicts_until: AtomicU64,
    /// When the last poisoned name expires. From then on, Data is spared the lookup.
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
    pub const DUMPED: Self = Self(4);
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
    /// Of a verification attack. Its misses are dropped until [`Live::verdicts_until`].
    pub const ACCUSED: Self = Self(1 << 2);
    pub const DUMPED: Self = Self(1 << 3);

    #[inline(always)]
    pub const fn has(self, role: Self) -> bool {
        self.0 & role.0 != 0
    }
}

/// A key of the tables of faces that have roles, and of those that are blocked.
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
    pub fn udp(transport: Transport, ip: Ip, port: u64) -> Self {
        Self([transport.0 << 16 | port, ip.0, ip.1])
    }

    /// The same UDP face on one interface alone.
    #[inline(always)]
    pub fn on(self, ifindex: u32) -> Self {
        Self([self.0[0] | u64::from(ifindex) << 32, self.0[1], self.0[2]])
    }
}
