//! What we have learned of a face, and when we leave its Interest to the forwarder.

use bytemuck::{Pod, Zeroable};

use super::{expectation::Approach, framing::Framing, key::FaceKey, unacked::Unacked};
use crate::{
    hash::Secret,
    pace::Backlog,
    reason::{Reason, require},
    time::Time,
    wire::envelope::{Endpoint, FlowKey, IpMarks, Transport, VlanTag},
};

/// How long a peer is left to the forwarder after an ICMP message has called it unreachable. Hosts send about one
/// such message a second, and the forwarder's own answers draw more of them, so a victim stays protected.
const HOLD_NS: u64 = 10_000_000_000;

/// What a face may be served after the forwarder has last answered it.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Allowance {
    pub bytes: u64,
    /// After this long, or half of the bytes, one Interest is passed up so that its answer renews the allowance.
    pub renewal_ns: u64,
    pub period_ns: u64,
}

/// What all the faces of one IP address share. Addresses whose hashes collide share one.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Host {
    /// Of all our replies, for the policy's limit.
    pub backlog: Backlog,
    /// Until when its faces that have had no hit are not served. A forger gains nothing by changing ports.
    pub held_until: Time,
}

impl Host {
    #[inline(always)]
    pub fn on_unreachable(&mut self, face: &mut Face, now: Time) {
        self.held_until = Time(now.0 + HOLD_NS);
        face.held_until = self.held_until;
    }
}

/// The table of faces is an array of these, because the kernel inlines a lookup in an array, and
/// one in a hash map costs a fifth of a hit. A face that is pushed out is learned again.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub struct FaceSet(pub [Face; FaceSet::WAYS]);

impl FaceSet {
    pub const WAYS: usize = 4;
    pub const COUNT: u64 = 1 << 14;

    /// A peer that is not link-scoped has one set for all interfaces, so that an ICMP error finds it from any.
    #[inline(always)]
    pub fn place(key: &FaceKey, is_link_scoped: bool, secret: &Secret) -> u32 {
        let ifindex = if is_link_scoped { key.ifindex } else { 0 };
        (FaceKey { ifindex, ..*key }.hash(secret) % Self::COUNT) as u32
    }

    #[inline(always)]
    pub fn find(&mut self, key: &FaceKey) -> Option<&mut Face> {
        self.0.iter_mut().find(|face| face.key.is_same(key))
    }

    /// Gives `key` the place that has been idle longest, sparing faces that the forwarder has answered
    /// while there is any other. Nothing is known of the new face.
    #[inline(always)]
    pub fn open(&mut self, key: &FaceKey) -> &mut Face {
        let [mut face, rest @ ..] = self.0.each_mut();
        for other in rest {
            if other.last_active.0 | other.is_answered << 63 < face.last_active.0 | face.is_answered << 63 {
                face = other;
            }
        }
        face.forget();
        face.key = *key;
        face.hits = 0;
        face.is_answered = 0;
        face.held_until = Time(0);
        face.seen_untagged = Time(0);
        face.backlog = Backlog::zeroed();
        face.unacked = Unacked::zeroed();
        face
    }
}

/// Where a reply leaves this host.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Exit {
    pub ifindex: u64,
    pub tag: VlanTag,
    pub marks: IpMarks,
}

/// Who has answered a face.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Answerer(u64);

impl Answerer {
    pub const THIS_HOST: Self = Self(0);
    /// Someone behind this host's NAT. The face is not served until the agent has found that to be the forwarder.
    pub const UNCHECKED: Self = Self(1);
    pub const FORWARDER_BEHIND_NAT: Self = Self(2);
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Face {
    /// All zero in an empty place.
    pub key: FaceKey,
    pub last_active: Time,
    /// When the forwarder last answered it. Zero if what was learned no longer holds.
    pub renewed: Time,
    pub spent: u64,
    /// Whether an Interest has been passed up to renew the allowance.
    pub is_renewing: u64,
    pub hits: u64,
    /// Until when it is not served, because it was called unreachable.
    pub held_until: Time,
    /// False for an Ethernet neighbour that is served only because others on its interface were answered.
    pub is_answered: u64,
    pub approach: Approach,
    pub framing: Framing,
    pub exit: Exit,
    /// The destination and the source of the forwarder's frames.
    pub peer: Endpoint,
    pub local: Endpoint,
    /// Of replies in several frames.
    pub backlog: Backlog,
    pub unacked: Unacked,
    pub answerer: Answerer,
    /// When TC last answered it, and so saw that its Interest had no hidden VLAN tag.
    pub seen_untagged: Time,
}

impl Face {
    #[inline(always)]
    pub fn is_known(&self) -> bool {
        self.renewed != Time(0)
    }

    /// The way of the forwarder's frames.
    pub fn flow_out(&self) -> FlowKey {
        FlowKey { from: self.local, to: self.peer, transport: Transport(self.key.transport.into()), tag: VlanTag::NONE }
    }

    /// Its Interests go up until the forwarder has answered one.
    #[inline(always)]
    pub fn forget(&mut self) {
        self.renewed = Time(0);
    }

    /// Call before [`Self::on_answer`].
    #[inline(always)]
    pub fn note_answerer(&mut self, is_translated: bool) {
        if !is_translated {
            self.answerer = Answerer::THIS_HOST;
        } else if !self.is_known() || self.answerer == Answerer::THIS_HOST {
            self.answerer = Answerer::UNCHECKED;
        }
    }

    /// The forwarder has answered an Interest that came by `approach`, along `flow`.
    #[inline(always)]
    pub fn on_answer(&mut self, approach: &Approach, flow: &FlowKey, exit: &Exit, least_mtu: usize, now: Time) {
        let is_same_path = self.is_known() && self.exit.ifindex == exit.ifindex && self.exit.tag.id() == exit.tag.id();
        if !is_same_path {
            self.framing = Framing::unknown(flow.transport, least_mtu);
            self.approach.vlan = exit.tag.id().into();
        }
        let vlan = if approach.vlan == Approach::HIDDEN_VLAN { self.approach.vlan } else { approach.vlan };
        self.approach = Approach { vlan, ..*approach };
        self.exit = *exit;
        self.peer = flow.to;
        self.local = flow.from;
        self.renew(now);
        self.is_answered = 1;
        self.last_active = now;
    }

    /// Serves a new Ethernet neighbour as `others` on its interface are served.
    #[inline(always)]
    pub fn take_after(&mut self, others: &Self, neighbour: &Endpoint, now: Time) {
        self.approach = Approach { from: neighbour.mac, ..others.approach };
        self.answerer = others.answerer;
        self.framing = others.framing;
        self.exit = others.exit;
        self.peer = *neighbour;
        self.local = others.local;
        self.renew(others.renewed);
        self.last_active = now;
    }

    #[inline(always)]
    fn renew(&mut self, at: Time) {
        self.spent = 0;
        self.is_renewing = 0;
        self.renewed = at;
    }

    /// Whether the forwarder is known to answer an Interest that comes this way.
    #[inline(always)]
    pub fn check_approach(&self, flow: &FlowKey, tag: VlanTag, now: Time) -> Result<(), Reason> {
        require(self.is_known() && self.approach.is_taken_by(flow, tag), Reason::NoAllowance)?;
        require(self.answerer != Answerer::UNCHECKED, Reason::NoAllowance)?;
        require(now >= self.held_until, Reason::Unreachable)
    }

    /// Whether we may answer with `size` bytes. Asking twice for one Interest does no harm.
    #[inline(always)]
    pub fn permit(&mut self, size: usize, allowance: &Allowance, now: Time) -> Result<(), Reason> {
        // Our clock may lag the one that renewed it.
        let now = now.0.max(self.renewed.0);
        let renewed = self.renewed.0;
        require(
            self.spent + size as u64 <= allowance.bytes && now < renewed + allowance.period_ns,
            Reason::NoAllowance,
        )?;
        let is_due = self.spent >= allowance.bytes / 2 || now >= renewed + allowance.renewal_ns;
        if is_due && self.is_renewing == 0 {
            self.is_renewing = 1;
            return Err(Reason::KeepAlive);
        }
        Ok(())
    }

    #[inline(always)]
    pub fn count_hit(&mut self, size: usize, now: Time) {
        self.last_active = now;
        self.hits += 1;
        self.spent += size as u64;
    }
}
