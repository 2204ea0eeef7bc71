//! A copy of a packet, for as long as it is being checked.

use ndn_xdp_common::{
    cs::forgery::Sender,
    hash::NameHash,
    time::Time,
    wire::{data::Data, tlv},
};
use ndn_xdp_core::{
    defence::{
        FaceId,
        poisoning::{Digest, check_queue::Occasion, sha256},
    },
    name,
    name::{Name, child},
};

use crate::pending_fill::PendingFill;

pub struct Job {
    pub wire: Vec<u8>,
    pub digest: Digest,
    pub name: NameHash,
    pub upstream: Option<Sender>,
    pub occasion: Occasion,
    pub asker: Option<FaceId>,
    /// How to store it, if it is not stored yet.
    pub pending_fill: Option<PendingFill>,
    /// Whether it was copied from the store, and not from a frame.
    pub is_of_entry: bool,
    /// How many certificates had been learned when it was queued.
    pub certificates_known: u64,
    /// Of its waits for certificates.
    pub rounds: u8,
    pub links_sought: usize,
    pub gives_up: Time,
}

/// The name of a Data packet, however malformed the rest.
pub fn name_in(wire: &[u8]) -> Option<&[u8]> {
    child(child(wire, tlv::DATA)?, tlv::NAME).filter(|name| name::is_well_formed(name))
}

impl Job {
    pub fn new(wire: &[u8], name: NameHash, upstream: Option<Sender>, occasion: Occasion) -> Self {
        let (wire, digest) = (wire.to_vec(), sha256(wire));
        Self {
            wire,
            digest,
            name,
            upstream,
            occasion,
            asker: None,
            pending_fill: None,
            is_of_entry: false,
            certificates_known: 0,
            rounds: 0,
            links_sought: 0,
            gives_up: Time(0),
        }
    }

    pub fn data(&self) -> Data<'_> {
        Data::parse(&self.wire).expect("only Data that has been parsed is queued")
    }

    pub fn components(&self) -> &[u8] {
        name_in(&self.wire).unwrap_or_default()
    }

    /// Only this packet has that name, so erasing by it spares the genuine one and all below it.
    pub fn full_name(&self) -> Name {
        name::with_digest(self.components(), &self.digest)
    }
}
