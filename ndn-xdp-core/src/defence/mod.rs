//! Defences: observations in, verdicts out. They do no I/O and read no clock.

pub mod flooding;
pub mod poisoning;
pub mod pollution;

use ndn_xdp_common::{
    face::FaceKey,
    hash::{NameHash, Secret},
    time::Time,
};

use crate::store::SlotId;

/// A keyed hash of whatever tells one neighbour from another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FaceId(pub u64);

impl FaceId {
    /// Leaves out the VLAN, which XDP may not have seen.
    pub fn of(face: FaceKey, secret: &Secret) -> Self {
        Self(secret.words([face.ifindex.into(), face.peer]))
    }
}

/// An Interest, as a defence hears of it.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub name: NameHash,
    pub components: &'a [u8],
    pub face: FaceId,
    /// The index of the face's interface. Offline it is zero.
    pub interface: u32,
    pub at: Time,
    /// Where the name is stored, if it is.
    pub slot: Option<SlotId>,
}

#[cfg(test)]
impl Request<'_> {
    fn of(name: u64, face: u64) -> Self {
        Self { name: NameHash(name), components: &[], face: FaceId(face), interface: 0, at: Time(0), slot: None }
    }
}
