//! Where a format puts its requests. They are timed, hashed, and sent on in batches.

use std::{hash::BuildHasher, sync::mpsc::SyncSender, time::Duration};

use ndn_xdp_common::{
    hash::{NameHash, scramble},
    time::Time,
    wire::MAX_NAME,
};
use ndn_xdp_core::{defence::FaceId, name};
use rustc_hash::FxBuildHasher;

use super::{Record, SECRET, Summary};
use crate::router::USUAL_SIZE;

/// A trace without times has a request this often.
const PACE: Duration = Duration::from_millis(1);
const BATCH_RECORDS: usize = 4096;
const BATCH_BYTES: usize = 1 << 18;

/// A request as a format gives it.
pub struct Entry<'a> {
    pub components: &'a [u8],
    pub face: &'a [u8],
    pub time: Option<Duration>,
    pub size: Option<u32>,
    pub is_attack: bool,
}

struct Packed {
    /// Where its name starts in the batch's bytes, where its face does, and where that ends.
    bounds: [usize; 3],
    at: Time,
    size: u32,
    is_attack: bool,
    name: NameHash,
}

pub struct Batch {
    packed: Vec<Packed>,
    bytes: Vec<u8>,
}

impl Batch {
    fn new() -> Self {
        Self { packed: Vec::with_capacity(BATCH_RECORDS), bytes: Vec::with_capacity(BATCH_BYTES) }
    }

    pub fn records(&self) -> impl Iterator<Item = Record<'_>> {
        self.packed.iter().map(|&Packed { bounds: [start, middle, end], at, size, is_attack, name }| {
            let (components, face_name) = (&self.bytes[start..middle], &self.bytes[middle..end]);
            Record {
                name,
                components,
                face: FaceId(scramble(FxBuildHasher.hash_one(face_name))),
                face_name,
                at,
                size,
                is_attack,
            }
        })
    }
}

pub struct Sink {
    out: SyncSender<Batch>,
    batch: Batch,
    pub summary: Summary,
    start: Option<Duration>,
    now: Time,
}

impl Sink {
    pub fn new(out: SyncSender<Batch>) -> Self {
        Self { out, batch: Batch::new(), summary: Summary::default(), start: None, now: Time(0) }
    }

    pub fn push(&mut self, Entry { components, face, time, size, is_attack }: Entry<'_>) {
        self.now = match time {
            Some(time) => self.now.max(Time(0).after(time.saturating_sub(*self.start.get_or_insert(time)))),
            None => self.now.after(PACE),
        };
        self.summary.requests += 1;
        self.summary.has_sizes |= size.is_some();
        let Batch { packed, bytes } = &mut self.batch;
        let bounds = [0, components.len(), components.len() + face.len()].map(|offset| bytes.len() + offset);
        bytes.extend_from_slice(components);
        bytes.extend_from_slice(face);
        packed.push(Packed {
            bounds,
            at: self.now,
            size: size.unwrap_or(USUAL_SIZE),
            is_attack,
            name: hash(components),
        });
        if packed.len() >= BATCH_RECORDS || bytes.len() >= BATCH_BYTES {
            // The receiver leaves early only by a panic.
            _ = self.out.send(std::mem::replace(&mut self.batch, Batch::new()));
        }
    }

    pub fn finish(self) -> Summary {
        _ = self.out.send(self.batch);
        self.summary
    }
}

/// As the agent hashes a name, but of any length.
pub fn hash(bytes: &[u8]) -> NameHash {
    let parts = bytes.chunks(MAX_NAME).map(|part| name::hash(&SECRET, part));
    parts.reduce(|all, part| NameHash(SECRET.words([all.0, part.0]))).unwrap_or(NameHash(1))
}
