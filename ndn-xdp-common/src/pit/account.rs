//! What is counted for each neighbour.

use bytemuck::{Pod, Zeroable};

use super::{limits::Holding, ration::Bucket, sender::Peer};
use crate::{face::FaceKey, time::Time, wire::envelope::Endpoint};

/// A neighbour is established by this many answers, over at least this long.
const ANSWERS_TO_ESTABLISH: u64 = 10;
const NS_TO_ESTABLISH: u64 = 2_000_000_000;
/// An established face keeps its place until it has been silent as long as NFD waits to close one.
const IDLE_NS: u64 = 600_000_000_000;

/// How long an entry counts on its own word. The forwarder may have discarded its Interest.
const TRUST_NS: u64 = 50_000_000_000;

/// A MAC, an IP address with all its ports, or a group.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Account {
    /// Its `peer` is a [`Peer::neighbour`], and alone identifies it. All zero in an empty place.
    pub key: FaceKey,
    /// Paces the faces that its new ports open.
    pub ports: Bucket,
    pub holding: Holding,
    pub is_established: u64,
    pub last_active: Time,
    /// Frames that were counted as Interests, dropped or not, and those that were dropped.
    pub interests: u64,
    pub drops: u64,
    /// What the forwarder sent to the face.
    pub data: u64,
    pub nacks: u64,
    /// Whether the forwarder has sent it anything at all.
    pub is_known: u64,
    pub opened: Time,
    pub(crate) answers: u64,
    pub(crate) first_answer: Time,
    /// Set by the agent if answers to it leave where we cannot see them. Its Interests then get no entries.
    pub is_unseen: u64,
    /// The height of the stack of pending Interests whose names we did not read.
    pub nameless: u64,
    /// Until when Data may answer one of its Interests by a prefix.
    pub prefixes_until: Time,
    /// The first Sequence of its latest fragmented packet that was let in.
    pub sequence: u64,
    /// Paces the Nacks and Acks that we send in place of the forwarder.
    pub replies: Bucket,
    pub vlan: u64,
    pub peer: Endpoint,
    pub local: Endpoint,
    /// The longest lifetime that it has lately asked for, if that is longer than we trust, and when.
    pub(crate) longest_ns: u64,
    pub(crate) longest_at: Time,
}

impl Account {
    #[inline(always)]
    pub(super) fn open(&mut self, peer: &Peer, now: Time) {
        *self = Self::zeroed();
        self.key = FaceKey { ifindex: peer.ifindex, vlan: 0, transport: peer.transport, peer: peer.neighbour };
        self.opened = now;
        self.last_active = now;
        // The Ethernet group is one face that nobody can multiply, and its sync traffic is never answered.
        self.is_established = (peer.is_group != 0 && peer.transport == 0).into();
    }

    /// Whether it counts with the other newcomers of its interface. One that holds so much that the agent has
    /// given it a [`Limit`](super::Limit) stands alone, so that it cannot shut them out.
    #[inline(always)]
    pub fn is_newcomer(&self) -> bool {
        self.is_established | self.holding.limit_index == 0
    }

    /// True if it is longer than we trust.
    #[inline(always)]
    pub(super) fn note_lifetime(&mut self, lifetime_ns: u64, now: Time) -> bool {
        if lifetime_ns > TRUST_NS && (lifetime_ns >= self.longest_ns || !self.asks_for_long(now)) {
            self.longest_ns = lifetime_ns;
            self.longest_at = now;
        }
        lifetime_ns > TRUST_NS
    }

    /// Whether it has lately sent an Interest with a longer lifetime than we trust.
    #[inline(always)]
    fn asks_for_long(&self, now: Time) -> bool {
        self.longest_ns != 0 && now.0 < self.longest_at.0 + TRUST_NS
    }

    /// An old entry counts only while its `owner` goes on asking for as long. So a flood of long lifetimes stays
    /// held back, and is forgotten within a minute of its end.
    pub fn is_trusted(born: Time, owner: Option<&Self>, now: Time) -> bool {
        let age_ns = now.0.saturating_sub(born.0);
        age_ns < TRUST_NS || owner.is_some_and(|owner| owner.asks_for_long(now) && age_ns < owner.longest_ns)
    }

    #[inline(always)]
    pub fn count_answer(&mut self, now: Time) {
        if self.answers == 0 {
            self.first_answer = now;
        }
        self.answers += 1;
        self.consider_establishing(0, now);
    }

    /// Our own `hits` are answers too.
    #[inline(always)]
    pub fn consider_establishing(&mut self, hits: u64, last_answer: Time) {
        let span = last_answer.0.saturating_sub(self.first_answer.0);
        if self.answers != 0 && self.answers + hits >= ANSWERS_TO_ESTABLISH && span >= NS_TO_ESTABLISH {
            self.is_established = 1;
        }
    }

    /// The lower it is, the sooner the account gives up its place.
    #[inline(always)]
    fn tenure(&self, now: Time) -> u64 {
        let is_recent = now.0.wrapping_sub(self.last_active.0 + IDLE_NS) >> 63;
        (self.is_established & is_recent) << 60 | self.last_active.0 >> 4
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub struct AccountSet(pub [Account; AccountSet::WAYS]);

impl AccountSet {
    pub const WAYS: usize = 8;
    pub const COUNT: u32 = 1 << 13;

    #[inline(always)]
    pub fn find(&self, peer: &Peer) -> Option<usize> {
        self.0.iter().position(|account| account.key.peer == peer.neighbour)
    }

    /// The way that a new neighbour takes. One that loses its place is a newcomer again, which is no limit in itself.
    #[inline(always)]
    pub fn vacancy(&self, now: Time) -> usize {
        let ranks = self.0.iter().zip(0..).map(|(account, way)| account.tenure(now) << 3 | way);
        ranks.fold(u64::MAX, u64::min) as usize % Self::WAYS
    }
}
