//! The built-in forwarder's store. Like NFD's, it keeps namesakes apart and answers with the first that matches.

use std::{collections::BTreeMap, time::Instant};

use ndn_xdp_common::wire::{
    data::Data,
    packet::{CAN_BE_PREFIX, MUST_BE_FRESH},
};
use ndn_xdp_core::name;
use sha2::{Digest, Sha256};

const CAPACITY: usize = 65536;

/// Each packet by its name and digest, with when it last arrived.
#[derive(Default)]
pub struct Store(BTreeMap<Vec<u8>, (Vec<u8>, Instant)>);

impl Store {
    pub fn insert(&mut self, data: &Data<'_>) {
        if self.0.len() >= CAPACITY {
            self.0.pop_first();
        }
        self.0.insert(full_name(data), (data.wire.to_vec(), Instant::now()));
    }

    /// `flags` are an Interest's.
    pub fn find(&self, name: &[u8], flags: u64) -> Option<&[u8]> {
        let under = self.0.range(name.to_vec()..).take_while(|(full_name, _)| full_name.starts_with(name));
        let matching = under.filter(|(full_name, (wire, arrived))| {
            let is_named = flags & CAN_BE_PREFIX != 0 || *full_name == name || name::without_digest(full_name) == name;
            let is_fresh = || Data::parse(wire).is_ok_and(|data| arrived.elapsed() < data.freshness);
            is_named && (flags & MUST_BE_FRESH == 0 || is_fresh())
        });
        matching.map(|(_, (wire, _))| &wire[..]).next()
    }
}

fn full_name(data: &Data<'_>) -> Vec<u8> {
    name::with_digest(data.name(), &Sha256::digest(data.wire).into()).as_bytes().to_vec()
}
