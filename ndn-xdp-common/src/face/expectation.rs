//! Frames that we expect because of one that we have seen. An expectation may be pushed out at any
//! time, which costs only what would have been learned from it.

use bytemuck::{Pod, Zeroable};

use super::key::FaceKey;
use crate::{
    hash::Secret,
    set_hash::SetHash,
    time::Time,
    wire::envelope::{FlowKey, Ip, Mac, VlanTag},
};

/// How an Interest reached this host. The forwarder's answer vouches for that way alone: a firewall
/// or a filter may stop the same peer on any other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Approach {
    pub ifindex: u32,
    /// [`Self::HIDDEN_VLAN`] if XDP could not see the tag.
    pub vlan: u32,
    /// Zero on a multicast face, where any member may ask.
    pub from: Mac,
    pub to: Mac,
    pub address: Ip,
}

impl Approach {
    /// An expectation of Data has no use for an approach, and keeps there the event flags of the forwarder's Interest.
    #[inline(always)]
    pub fn set_origin(&mut self, flags: u32) {
        self.ifindex = flags;
    }

    #[inline(always)]
    pub fn origin(&self) -> u32 {
        self.ifindex
    }

    pub const HIDDEN_VLAN: u32 = u32::MAX;

    #[inline(always)]
    pub fn of(flow: &FlowKey, ifindex: u32, vlan: u32) -> Self {
        let from = if flow.to.mac.is_group() { Mac(0) } else { flow.from.mac };
        Self { ifindex, vlan, from, to: flow.to.mac, address: flow.to.ip }
    }

    #[inline(always)]
    pub fn is_taken_by(&self, flow: &FlowKey, tag: VlanTag) -> bool {
        (self.from == flow.from.mac || self.to.is_group())
            && self.to == flow.to.mac
            && self.address == flow.to.ip
            && self.vlan == u32::from(tag.id())
    }
}

/// What kind of frame is expected.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub struct Expected(pub u32);

impl Expected {
    /// The forwarder's answer to an Interest that went up.
    pub const ANSWER: Self = Self(0);
    /// An upstream's answer to the forwarder's Interest.
    pub const SOLICITED_DATA: Self = Self(1);
    /// Data from anyone for the same Interest. The first ends the forwarder's wait, and it discards the rest.
    pub const FIRST_DATA: Self = Self(2);

    /// What the keys of one peer's expectations of this kind share. `segment` is zero unless the peer's address
    /// is link-scoped. The VLAN is left out, because XDP may not see it.
    #[inline(always)]
    pub fn of_peer(self, face: &FaceKey, segment: u32, secret: &Secret) -> u64 {
        FaceKey { ifindex: segment, vlan: self.0 as u16, ..*face }.hash(secret)
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Expectation {
    key: u64,
    expires: Time,
    /// For the later fragments of solicited Data, how many more are wanted.
    pub frames: u64,
    /// For an answer, how its Interest came. For solicited Data, `ifindex` holds the flags of its event.
    pub approach: Approach,
}

impl Expectation {
    /// NFD holds no Interest longer than ten days.
    const MAX_LIFETIME_MS: u64 = 10 * 24 * 3_600_000;

    /// `peer` comes from [`Expected::of_peer`].
    #[inline(always)]
    pub fn key(name: SetHash, peer: u64, can_be_prefix: bool) -> u64 {
        name.0 ^ peer ^ u64::from(can_be_prefix) << 63
    }

    #[inline(always)]
    pub fn end(&mut self) {
        self.expires = Time(0);
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub struct ExpectationSet([Expectation; 2]);

impl ExpectationSet {
    pub const COUNT: u32 = 1 << 16;

    #[inline(always)]
    pub fn place(key: u64) -> u32 {
        key as u32 % Self::COUNT
    }

    #[inline(always)]
    pub fn find(&mut self, key: u64, now: Time) -> Option<&mut Expectation> {
        self.0.iter_mut().find(|expectation| expectation.key == key && now < expectation.expires)
    }

    /// Replaces the one with that key, or else the one that expires sooner.
    #[inline(always)]
    pub fn add(&mut self, key: u64, lifetime_ms: u64, now: Time) -> &mut Expectation {
        let [first, second] = &mut self.0;
        let takes_first = first.key == key || second.key != key && first.expires <= second.expires;
        let expectation = if takes_first { first } else { second };
        let expires = Time(now.0 + lifetime_ms.min(Expectation::MAX_LIFETIME_MS) * 1_000_000);
        expectation.expires = if expectation.key == key { expires.max(expectation.expires) } else { expires };
        expectation.key = key;
        expectation
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newcomer_displaces_only_the_one_that_expires_sooner() {
        let mut set = ExpectationSet::zeroed();
        let at = |millis: u64| Time(millis * 1_000_000);
        set.add(1, 100, at(0));
        set.add(2, 50, at(0));
        // A retransmission with a short lifetime does not cut the first one short.
        set.add(1, 10, at(1));
        set.add(3, 500, at(2));
        assert_eq!([1, 2, 3].map(|key| set.find(key, at(40)).is_some()), [true, false, true]);
        assert!(set.find(1, at(100)).is_none());
    }
}
