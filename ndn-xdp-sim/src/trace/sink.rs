//! Where requests go once they are read. They are timed, hashed, counted, and sent on in batches.

use std::hash::BuildHasher;

use ndn_xdp_common::{
    hash::{NameHash, Secret, scramble},
    time::Time,
    wire::MAX_NAME,
};
use ndn_xdp_core::{defence::FaceId, name};
use rustc_hash::FxBuildHasher;

use super::{
    Format, Reading, Record, SECRET, Source, Summary, TraceError, distinct::Distinct, summary, summary::Reason,
};
use crate::router::USUAL_SIZE;

/// A trace without times has a request this often, in nanoseconds.
const PACE: u64 = 1_000_000;
/// Over a century. It leaves room for the timers that routers set.
pub const MAX_SPAN: u64 = 1 << 62;
const BATCH_RECORDS: usize = 4096;
const BATCH_BYTES: usize = 1 << 17;
/// With fewer requests it is no surprise that no name returns.
const MANY_REQUESTS: u64 = 1000;

/// A request as a format gives it, but for its name.
#[derive(Default)]
pub struct RawRequest<'a> {
    pub face: &'a [u8],
    /// In nanoseconds.
    pub time: Option<u64>,
    pub size: Option<u32>,
    pub is_attack: bool,
}

struct Packed {
    /// Where its name starts in the batch's bytes, where its face does, and where that ends.
    bounds: [u32; 3],
    size: u32,
    at: Time,
    stamp: u64,
    is_attack: bool,
}

#[derive(Default)]
pub struct Batch {
    packed: Vec<Packed>,
    bytes: Vec<u8>,
    /// By request, once the batch is full. If no request has a face, there are none.
    names: Vec<u64>,
    faces: Vec<u64>,
}

impl Batch {
    fn name_and_face(&self, packed: &Packed) -> (&[u8], &[u8]) {
        let [start, middle, end] = packed.bounds;
        self.bytes[start as usize..end as usize].split_at((middle - start) as usize)
    }

    pub fn records(&self) -> impl Iterator<Item = Record<'_>> {
        let no_face = face_id(&[]);
        self.packed.iter().zip(&self.names).enumerate().map(move |(index, (packed, &name))| {
            let (components, face_name) = self.name_and_face(packed);
            let face = self.faces.get(index).map_or(no_face, |&face| FaceId(face));
            let &Packed { size, at, stamp, is_attack, .. } = packed;
            Record { name: NameHash(name), components, face, face_name, at, stamp, size, is_attack }
        })
    }
}

/// The times that the trace has given so far.
#[derive(Clone, Copy)]
struct Stamps {
    first: u64,
    earliest: u64,
    latest: u64,
}

pub struct Sink<'a> {
    pub reading: &'a Reading,
    pub has_uris: bool,
    pub summary: Summary,
    /// The line or record that is being read, from 1.
    pub place: usize,
    out: &'a mut dyn FnMut(Batch),
    batch: Batch,
    stamps: Option<Stamps>,
    last_stamp: u64,
    now: Time,
    names: Distinct,
    faces: Distinct,
}

impl<'a> Sink<'a> {
    pub fn new(source: &Source<'a>, out: &'a mut dyn FnMut(Batch)) -> Self {
        Self {
            reading: source.reading,
            has_uris: source.has_uris,
            summary: Summary::new(source.path.to_string_lossy().into()),
            place: 0,
            out,
            batch: Batch::default(),
            stamps: None,
            last_stamp: 0,
            now: Time(0),
            names: Distinct::default(),
            faces: Distinct::default(),
        }
    }

    pub fn skip(&mut self, reason: Reason) {
        summary::count(&mut self.summary.skipped, reason, self.place);
    }

    pub fn adjust(&mut self, reason: Reason) {
        summary::count(&mut self.summary.adjusted, reason, self.place);
    }

    /// `write_name` appends the name's encoded components.
    #[inline]
    pub fn push(
        &mut self,
        RawRequest { face, time, size, is_attack }: RawRequest<'_>,
        write_name: impl FnOnce(&mut Vec<u8>),
    ) {
        self.advance(time);
        self.summary.attack_requests += u64::from(is_attack);
        self.summary.has_sizes |= size.is_some();

        let Batch { packed, bytes, .. } = &mut self.batch;
        let start = bytes.len();
        write_name(bytes);
        let middle = bytes.len();
        bytes.extend_from_slice(face);
        let bounds = [start as u32, middle as u32, bytes.len() as u32];
        let size = size.unwrap_or(USUAL_SIZE);
        packed.push(Packed { bounds, size, at: self.now, stamp: self.last_stamp, is_attack });
        if packed.len() >= BATCH_RECORDS || bytes.len() >= BATCH_BYTES {
            self.send_batch();
        }
        if middle - start > MAX_NAME {
            self.adjust(Reason::NameTooLong);
        }
    }

    /// Hashing and counting are faster in loops of their own, where the processor can overlap the requests.
    fn send_batch(&mut self) {
        let Batch { packed, bytes, .. } = &self.batch;
        let packed = Vec::with_capacity(packed.len());
        let bytes = Vec::with_capacity(bytes.capacity());
        let mut batch = std::mem::replace(&mut self.batch, Batch { packed, bytes, ..Batch::default() });
        let requests = || batch.packed.iter().map(|packed| batch.name_and_face(packed));
        let names: Vec<u64> = requests().map(|(components, _)| hash(&SECRET, components).0).collect();
        self.names.add_all(&names);
        if requests().any(|(_, face)| !face.is_empty()) {
            let (faces, no_face): (Vec<u64>, _) = (requests().map(|(_, face)| face_id(face).0).collect(), face_id(&[]));
            self.faces.add_all(&Vec::from_iter(faces.iter().copied().filter(|&face| face != no_face.0)));
            batch.faces = faces;
        }
        self.summary.requests += names.len() as u64;
        batch.names = names;
        (self.out)(batch);
    }

    #[inline]
    fn advance(&mut self, time: Option<u64>) {
        let Some(time) = time else {
            self.now.0 += PACE;
            self.last_stamp = self.last_stamp.saturating_add(PACE);
            return;
        };
        let Stamps { first, earliest, latest } =
            self.stamps.unwrap_or(Stamps { first: time, earliest: time, latest: time });
        if time < latest {
            self.adjust(Reason::TimeClamped);
        }
        self.stamps = Some(Stamps { first, earliest: earliest.min(time), latest: latest.max(time) });
        self.last_stamp = time;
        self.now = self.now.max(Time(time.saturating_sub(first).min(MAX_SPAN)));
    }

    pub(super) fn finish(mut self) -> Result<Summary, TraceError> {
        self.send_batch();
        let mut summary = self.summary;
        if summary.requests == 0 {
            return Err(why_empty(&summary).into());
        }
        summary.names = self.names.count();
        summary.faces = self.faces.count();
        summary.counts_are_exact = self.names.is_exact() && self.faces.is_exact();
        summary.span_seconds = self.stamps.map(|stamps| (stamps.latest - stamps.earliest) as f64 / 1e9);
        if self.stamps.is_none() {
            summary.adjusted.retain(|exception| exception.reason != Reason::NoTime);
            summary.columns.remove("time");
        }
        if !self.reading.filter.is_empty() && summary.skipped.iter().all(|it| it.reason != Reason::Filtered) {
            summary.notes.push("the filter has left no row out".into());
        }
        if summary.requests >= MANY_REQUESTS && summary.names.abs_diff(summary.requests) <= summary.requests / 200 {
            summary
                .notes
                .push("hardly any name is asked for twice; are the format and the name's column right?".into());
        }
        Ok(summary)
    }
}

fn why_empty(summary: &Summary) -> String {
    let reasons: Vec<String> = summary.skipped.iter().map(|it| format!("{}: {}", it.rows, it.meaning)).collect();
    if reasons.is_empty() {
        return "it has no requests".into();
    }
    let advice = match summary.format {
        Format::NfdLog => ". NFD logs Interests with `Forwarder DEBUG` in its `log` section",
        Format::NdnsimLog => ". ndnSIM logs Interests with NS_LOG=ndn.Consumer or NS_LOG=ndn-cxx.nfd.Forwarder",
        _ => "",
    };
    let format = summary.format.description();
    let row = summary.row_word();
    format!("it has no requests. As {format}, every {row} was skipped ({}){advice}", reasons.join("; "))
}

pub fn face_id(name: &[u8]) -> FaceId {
    FaceId(scramble(FxBuildHasher.hash_one(name)))
}

/// As the agent hashes a name, but of any length.
#[inline]
pub fn hash(secret: &Secret, bytes: &[u8]) -> NameHash {
    if (1..=MAX_NAME).contains(&bytes.len()) {
        return name::hash(secret, bytes);
    }
    let parts = bytes.chunks(MAX_NAME).map(|part| name::hash(secret, part));
    parts.reduce(|all, part| NameHash(secret.words([all.0, part.0]))).unwrap_or(NameHash(1))
}
