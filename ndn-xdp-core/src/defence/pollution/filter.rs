//! A policy that weighs a candidate against the victim that it would evict, as TinyLFU does.

use ndn_xdp_common::hash::NameHash;
use rustc_hash::FxHashMap;

use crate::{
    defence::{FaceId, Request},
    store::SlotId,
};

pub trait AdmissionFilter {
    fn set_weights(&mut self, weights: Weights);
    /// Data is offered to the store, on its way to the face that made `request`.
    fn on_data(&mut self, request: &Request<'_>, is_store_full: bool);
    /// One of the least worthy entries.
    fn weakest(&mut self, is_evictable: &dyn Fn(SlotId) -> bool) -> Option<SlotId>;
    /// For each slot of room that it takes.
    fn worth(&self, slot: SlotId) -> f32;
    fn admits(&mut self, candidate: &Candidate<'_>, victim: SlotId) -> bool;
    fn on_stored(&mut self, candidate: &Candidate<'_>, slot: SlotId);
    fn on_removed(&mut self, slot: SlotId);
}

pub struct Candidate<'a> {
    pub name: NameHash,
    pub components: &'a [u8],
    /// In slots: one, or more if it takes more than a slot's part of the memory.
    pub room: f32,
    /// Whether it is in room that the policy reserves for its prefix, which is charged to no face.
    pub is_reserved: bool,
}

/// The policy's weights. A face's own comes before that of its interface, and the default is 1.
#[derive(Clone, Default, PartialEq)]
pub struct Weights {
    pub faces: FxHashMap<FaceId, f32>,
    pub interfaces: FxHashMap<u32, f32>,
}

/// One face's part of the store.
#[derive(Clone, Copy)]
pub struct Share {
    /// None for the share that an interface's newcomers have together.
    pub face: Option<FaceId>,
    pub interface: u32,
    pub weight: f32,
    /// These two are parts of the store, from 0 to 1.
    pub share: f32,
    pub held: f32,
    pub entries: u32,
    /// What its requests count for, from 0 to 1.
    pub discount: f32,
}
