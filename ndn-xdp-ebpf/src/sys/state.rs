//! The parts of a program's working memory. A step takes those that it reads by `&`, and those that it writes by `&mut`.
//!
//! Each is valid when it is all zeros, and keeps what the last frame left in it until a step fills it.

use ndn_xdp_common::{
    Group, Reason,
    barrier::verifier_barrier,
    config::PrefixKey,
    cs::record::Stored,
    events::Event,
    face::{Approach, Exit, ExpectationSet, Face, FaceKey, FaceSet},
    hash::NameHash,
    iface::IfaceConfig,
    per_cpu::COUNTERS,
    pit::{Account, AccountSet, Limit, Meters, PitEntrySet, PitLookup, PitTables, SenderSet, Shedding},
    reply::{FragmentPlan, HEADERS, Outgoing},
    rewrite::splice::NewHead,
    sampling::Budget,
    set_hash::SetHash,
    time::{Clock, Time},
    wire::{
        Frame, MAX_FRAME, MAX_NAME,
        envelope::{FlowKey, Ip, VlanTag},
    },
};

use super::{
    maps::{ADDRESSES, Access, config},
    memory::{Masked, opaque, prefetch},
};

/// Buffers are read at masked offsets, so each has a power of two in bytes, and room for one more word.
const FRAME_COPY: usize = 16 << 10;
const _: () = assert!(MAX_FRAME <= FRAME_COPY);

/// The frame that a program is handling.
#[repr(C)]
pub struct Input {
    /// These are filled by the `parse` step. An Interest gets its `name` only from `parse::hash_name`.
    pub frame: Frame,
    pub set_hash: SetHash,
    pub name: NameHash,
    /// Whether it is addressed to the forwarder, however little else of it is valid.
    pub is_for_forwarder: bool,
    /// Why we do not answer it, and whether it is an Interest that we could have answered.
    pub reason: Reason,
    pub is_miss: bool,
    /// The interface that it counts for. For the forwarder's answer, that is the one that the Interest came by.
    pub ifindex: u64,
    /// Its length when the program started.
    pub len: usize,
    /// Its VLAN tag, inside it or offloaded.
    pub tag: VlanTag,
    pub iface: IfaceConfig,
    pub now: Time,
    pub clock: Clock,
    pub event: Event,
    /// What the parser reads, and what the frame is restored from if a reply fails.
    pub copy: Masked<{ FRAME_COPY + 8 }>,
}

impl Input {
    #[inline(always)]
    pub fn flow(&self) -> &FlowKey {
        &self.frame.envelope.flow
    }

    #[inline(always)]
    pub fn is_udp(&self) -> bool {
        self.flow().transport.is_udp()
    }

    #[inline(always)]
    pub fn is_multicast(&self) -> bool {
        self.flow().to.mac.is_group()
    }

    /// False for a datagram that this host only routes. That is not ours to change, nor to limit.
    #[inline(always)]
    pub fn is_for_this_host(&self) -> bool {
        !self.is_udp() || self.is_multicast() || ADDRESSES.get_ptr(&self.flow().to.ip).is_some()
    }

    /// Notes why the frame is left to the forwarder. It goes by way of memory, so that the verifier checks what
    /// follows once, and not for each reason.
    #[inline(always)]
    pub fn set_unanswered(&mut self, reason: Reason) {
        self.reason = reason;
        self.is_miss = reason.group() == Group::Missed;
        verifier_barrier(self);
    }
}

#[repr(transparent)]
pub struct Counters([u64; COUNTERS]);

impl Counters {
    #[inline(always)]
    pub fn count(&mut self, reason: Reason) {
        self.0[opaque(reason as usize) % COUNTERS] += 1;
    }
}

/// The table of faces, and the input's key to it.
#[repr(C)]
pub struct Faces {
    pub key: FaceKey,
    pub is_link_scoped: bool,
    /// The way out that the forwarder's answer has shown.
    pub exit: Exit,
    pub table: Access<FaceSet>,
    /// A copy of the face that a new one is made after.
    pub template: Face,
}

/// The table of packets that we expect because of others that we have seen.
#[repr(C)]
pub struct Expectations {
    /// The peer's part of the key.
    pub peer: u64,
    /// The key that the input's Interest is to leave.
    pub key: u64,
    /// How the Interest came whose expectation was met last.
    pub approach: Approach,
    /// The end of the prefix of the input's name that is being tried.
    pub prefix_end: usize,
    pub table: Access<ExpectationSet>,
}

/// The frame that we are making.
#[repr(C)]
pub struct Reply {
    /// The Data that `lookup` found.
    pub stored: Stored,
    pub plan: FragmentPlan,
    pub flow: FlowKey,
    pub exit: Exit,
    pub outgoing: Outgoing,
    /// The latest Sequence of an NDNLPv2 fragment of ours.
    pub sequence: u64,
    /// Whether TC's buffer no longer holds the frame as it arrived, and whether it has lost an offloaded checksum.
    pub has_changed_buffer: bool,
    pub has_lost_offload: bool,
    pub headers: Masked<{ HEADERS + 8 }>,
}

/// A longer start for the input's frame.
#[repr(C)]
pub struct Rewrite {
    pub head: NewHead,
    pub bytes: Masked<{ HEADERS + 8 }>,
}

/// What the sender of a frame that we drop is told.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Refusal {
    Silent = 0,
    /// Only link reliability is served: the frame is acknowledged, and the Acks on it go up.
    Ack,
    Nack,
}

/// The shadow PIT, and the input's keys to it.
#[repr(C)]
pub struct Pit {
    pub lookup: PitLookup,
    pub refusal: Refusal,
    /// The end of the prefix of the input's name that is being tried.
    pub prefix_end: usize,
    /// The address that was last found to be this host's, and until when that is believed.
    pub own_address: Ip,
    pub own_address_until: Time,
    pub maps: PitMaps,
    pub prefix: PrefixKey,
    pub shedding: Shedding,
}

#[repr(C)]
pub struct PitMaps {
    meters: Access<Meters>,
    senders: Access<SenderSet>,
    accounts: Access<AccountSet>,
    entries: Access<PitEntrySet>,
    limits: Access<Limit>,
}

type KernelPitTables<'a> = PitTables<
    'a,
    &'a mut Access<SenderSet>,
    &'a mut Access<AccountSet>,
    &'a mut Access<PitEntrySet>,
    &'a mut Access<Limit>,
>;

impl PitMaps {
    #[inline(always)]
    pub fn tables(&mut self) -> Option<KernelPitTables<'_>> {
        let Self { meters, senders, accounts, entries, limits } = self;
        Some(PitTables { settings: &config().flood, meters: meters.get(0)?, senders, accounts, entries, limits })
    }

    #[inline(always)]
    pub fn prefetch_entries(&mut self, key: u64) {
        if let Some(set) = self.entries.get((key & config().flood.entry_mask) as u32) {
            prefetch(set);
        }
    }

    #[inline(always)]
    pub fn account(&mut self, lookup: &PitLookup) -> Option<&mut Account> {
        let set = self.accounts.get((lookup.account / AccountSet::WAYS) as u32)?;
        Some(&mut set.0[opaque(lookup.account) % AccountSet::WAYS])
    }
}

/// Which requests the agent is told of, and the record of one.
#[repr(C)]
pub struct Sampler {
    pub budget: Budget,
    pub event: Event,
    pub name: Masked<{ MAX_NAME + 8 }>,
}

/// The latest IP datagram and the latest NDNLPv2 packet whose first fragment the agent was not sent.
#[repr(C)]
pub struct UnwantedFragments {
    pub datagram: u64,
    pub packet: u64,
}
