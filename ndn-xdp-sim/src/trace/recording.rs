//! A whole trace in memory, for what needs its end before its start: sorting, shares of it, the optimum, a simulation.

use std::collections::TryReserveError;

use ndn_xdp_common::{hash::NameHash, time::Time};
use ndn_xdp_core::{defence::FaceId, text::FileError};
use rustc_hash::FxHashMap;

use super::{Order, Record, Source, Summary, sink::MAX_SPAN};

pub const MAX_REQUESTS: u64 = 50_000_000;

/// Names and faces are numbered in the order of their first row.
#[derive(Clone, Copy)]
#[repr(Rust, packed(4))]
pub struct Recorded {
    pub at: Time,
    pub name: u32,
    pub size: u32,
    /// The face's number, and in the lowest bit whether this is an attack.
    face_and_mark: u32,
}

impl Recorded {
    pub fn face(self) -> usize {
        (self.face_and_mark >> 1) as usize
    }

    pub fn is_attack(self) -> bool {
        self.face_and_mark & 1 == 1
    }
}

/// Byte strings by number, each with its hash.
#[derive(Default)]
struct Dictionary {
    bytes: Vec<u8>,
    /// Where each ends in `bytes`, and its hash.
    entries: Vec<(usize, u64)>,
    numbers: FxHashMap<u64, u32>,
}

impl Dictionary {
    fn number_of(&mut self, hash: u64, bytes: &[u8]) -> Result<u32, TryReserveError> {
        if let Some(&number) = self.numbers.get(&hash) {
            return Ok(number);
        }
        self.numbers.try_reserve(1)?;
        self.bytes.try_reserve(bytes.len())?;
        self.entries.try_reserve(1)?;
        let number = self.entries.len() as u32;
        self.numbers.insert(hash, number);
        self.bytes.extend_from_slice(bytes);
        self.entries.push((self.bytes.len(), hash));
        Ok(number)
    }

    fn get(&self, number: usize) -> (u64, &[u8]) {
        let start = number.checked_sub(1).map_or(0, |before| self.entries[before].0);
        let (end, hash) = self.entries[number];
        (hash, &self.bytes[start..end])
    }
}

pub struct Recording {
    pub summary: Summary,
    pub requests: Vec<Recorded>,
    names: Dictionary,
    faces: Dictionary,
}

impl Recording {
    pub fn read(source: &Source<'_>) -> Result<Self, FileError> {
        let mut requests = Vec::new();
        let mut names = Dictionary::default();
        let mut faces = Dictionary::default();
        let keeps_order = source.reading.order == Order::File;
        let mut add = |record: &Record<'_>| -> Result<(), TryReserveError> {
            let name = names.number_of(record.name.0, record.components)?;
            let face_and_mark = faces.number_of(record.face.0, record.face_name)? << 1 | u32::from(record.is_attack);
            let at = if keeps_order { record.at } else { Time(record.stamp) };
            requests.try_reserve(1)?;
            requests.push(Recorded { at, name, size: record.size, face_and_mark });
            Ok(())
        };
        let mut has_memory = true;
        let mut count = 0;
        let mut summary = super::stream::stream(source, |record| {
            count += 1;
            has_memory = has_memory && (count > MAX_REQUESTS || add(record).is_ok());
        })?;
        let refusal = |cause: String| {
            let uses = "Sorting, shares in percent, --belady and `sim` hold the trace in memory";
            let counts = format!("it has {} requests for {} names", summary.requests, summary.names);
            FileError::new(source.path, None, format!("{counts}, {cause}. {uses}"))
        };
        if count > MAX_REQUESTS {
            return Err(refusal(format!("over the limit of {MAX_REQUESTS} requests")));
        }
        if !has_memory {
            return Err(refusal("and there is not enough memory for them".into()));
        }
        // Sorting needs the room.
        names.numbers = FxHashMap::default();
        requests.shrink_to_fit();
        if !keeps_order {
            sort(&mut requests, summary.span_seconds.is_some());
            summary.note_sorting();
        }
        summary.names = names.entries.len() as u64;
        if summary.faces > 0 && !summary.counts_are_exact {
            summary.faces = faces.entries.len() as u64;
        }
        summary.counts_are_exact = true;
        Ok(Self { summary, requests, names, faces })
    }

    pub fn components(&self, name: u32) -> &[u8] {
        self.names.get(name as usize).1
    }

    pub fn face_count(&self) -> usize {
        self.faces.entries.len()
    }

    pub fn face(&self, number: usize) -> (FaceId, &[u8]) {
        let (hash, name) = self.faces.get(number);
        (FaceId(hash), name)
    }

    pub fn records(&self) -> impl Iterator<Item = Record<'_>> {
        self.requests.iter().map(|&request| {
            let (name, components) = self.names.get(request.name as usize);
            let (face, face_name) = self.face(request.face());
            let at = request.at;
            let size = request.size;
            let is_attack = request.is_attack();
            Record { name: NameHash(name), components, face, face_name, at, stamp: at.0, size, is_attack }
        })
    }
}

/// Requests of one time keep their order. The trace's own times are then counted from the earliest.
fn sort(requests: &mut [Recorded], has_times: bool) {
    if !requests.is_sorted_by_key(|request| request.at) {
        requests.sort_by_key(|request| request.at);
    }
    let start = if has_times { requests[0].at } else { Time(0) };
    for request in requests {
        let Time(stamp) = request.at;
        request.at = Time((stamp - start.0).min(MAX_SPAN));
    }
}
