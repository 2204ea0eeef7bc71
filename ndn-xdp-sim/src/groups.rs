//! Honest groups whose interests differ from the consumers'.

use std::{cmp::Reverse, collections::BinaryHeap, time::Duration};

use hashlink::LinkedHashSet;
use ndn_xdp_common::{hash::Secret, time::Time};
use ndn_xdp_core::{
    defence::{FaceId, pollution::Weights},
    policy::{
        MAX_CAPACITY,
        schema::{keywords, section},
        values::{Amount, Count, Positive, Seconds},
    },
};
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use rand_distr::{Exp1, Zipf};

const MAX_GROUPS: usize = 64;
/// The requests that a stream or a download has made and its later faces have yet to make.
const MAX_WAITING: f64 = 1e7;
/// What the figures call the scenario's own consumers.
pub const CONSUMERS: &str = "consumers";

section! {
    GroupSection {
        name: Option<String> = None,
        kind: GroupKind = GroupKind::Catalogue,
        faces: Count<1, 10_000> = Count(1),
        rate: Positive<10_000_000> = Positive(100.0),
        start: Seconds = Seconds::of(0),
        contents: Option<Count<1, 1_000_000_000>> = None,
        alpha: Amount<10> = Amount(0.9),
        lag: Seconds = Seconds(Duration::from_millis(500)),
        store: Count<1, MAX_CAPACITY> = Count(100),
        weight: Option<Positive<10_000>> = None,
    }
}

keywords! { GroupKind { Catalogue = "catalogue", Stream = "stream", Download = "download", Router = "router", } }

impl GroupSection {
    pub fn label(&self) -> String {
        self.name.clone().unwrap_or_else(|| self.kind.to_string())
    }
}

pub fn check(groups: &[GroupSection]) -> Result<(), String> {
    if groups.len() > MAX_GROUPS {
        return Err(format!("{} are over the limit of {MAX_GROUPS}", groups.len()));
    }
    for (index, group) in groups.iter().enumerate() {
        let label = group.label();
        if label == CONSUMERS || groups[..index].iter().any(|earlier| earlier.label() == label) {
            return Err(format!("two are called `{label}`; give each its own `name`"));
        }
        if group.rate.0 * group.lag.0.as_secs_f64() > MAX_WAITING {
            return Err(format!("`{label}` would have over {MAX_WAITING} requests waiting; lower its `rate` or `lag`"));
        }
    }
    Ok(())
}

pub fn face_of(group: usize, member: usize, secret: Secret) -> FaceId {
    FaceId(secret.words([5, group as u64, member as u64]))
}

pub fn weights(groups: &[GroupSection], secret: Secret) -> Weights {
    let mut weights = Weights::default();
    for (index, group) in groups.iter().enumerate() {
        let Some(Positive(weight)) = group.weight else { continue };
        weights.faces.extend((0..group.faces.0).map(|member| (face_of(index, member, secret), weight as f32)));
    }
    weights
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct GroupRequest {
    pub at: Time,
    pub member: usize,
    /// A rank, or the number of a segment.
    pub content: u64,
}

/// One group's requests, in order of time.
pub struct Group<'a> {
    pub section: &'a GroupSection,
    random: SmallRng,
    popularity: Zipf<f64>,
    /// When the next request is drawn, or the next segment is out.
    next: Time,
    end: Time,
    segments: u64,
    waiting: BinaryHeap<Reverse<GroupRequest>>,
    /// Each router's LRU store.
    stores: Vec<LinkedHashSet<u64>>,
}

impl<'a> Group<'a> {
    /// `contents` is the size of the consumers' catalogue.
    pub fn new(section: &'a GroupSection, contents: u64, duration: Duration, seed: u64) -> Self {
        let contents = section.contents.map_or(contents as f64, |own| own.0 as f64);
        Self {
            section,
            random: SmallRng::seed_from_u64(seed),
            popularity: Zipf::new(contents, section.alpha.0).expect("the section's ranges are Zipf's"),
            next: Time(0).after(section.start.0),
            end: Time(0).after(duration),
            segments: 0,
            waiting: BinaryHeap::new(),
            stores: vec![LinkedHashSet::new(); section.faces.0],
        }
    }

    /// Whether it asks for the consumers' contents, and not for its own.
    pub fn shares_catalogue(&self) -> bool {
        matches!(self.section.kind, GroupKind::Catalogue | GroupKind::Router) && self.section.contents.is_none()
    }

    pub fn peek(&mut self) -> Option<Time> {
        while self.next < self.end && self.waiting.peek().is_none_or(|first| first.0.at > self.next) {
            match self.section.kind {
                GroupKind::Catalogue | GroupKind::Router => self.draw_request(),
                GroupKind::Stream | GroupKind::Download => self.publish_segment(),
            }
        }
        self.waiting.peek().map(|first| first.0.at).filter(|&at| at < self.end)
    }

    pub fn pop(&mut self) -> Option<GroupRequest> {
        self.waiting.pop().map(|first| first.0)
    }

    fn draw_request(&mut self) {
        let member = self.random.random_range(0..self.section.faces.0);
        let content = self.random.sample(self.popularity) as u64 - 1;
        if self.section.kind != GroupKind::Router || self.misses_in_store(member, content) {
            self.waiting.push(Reverse(GroupRequest { at: self.next, member, content }));
        }
        let gap = self.random.sample::<f64, _>(Exp1) / self.section.rate.0;
        self.next = self.next.after(Duration::from_nanos((gap * 1e9) as u64));
    }

    fn misses_in_store(&mut self, member: usize, content: u64) -> bool {
        let store = &mut self.stores[member];
        let was_stored = store.remove(&content);
        store.insert(content);
        if store.len() > self.section.store.0 {
            store.pop_front();
        }
        !was_stored
    }

    /// A stream's viewers each ask at a random time within the lag. A download's faces keep their distances.
    fn publish_segment(&mut self) {
        let GroupSection { kind, faces: Count(faces), lag, rate, .. } = *self.section;
        for member in 0..faces {
            let part = match kind {
                GroupKind::Stream => self.random.random(),
                _ => member as f64 / (faces - 1).max(1) as f64,
            };
            let at = self.next.after(lag.0.mul_f64(part));
            let content = self.section.contents.map_or(self.segments, |file| self.segments % file.0 as u64);
            self.waiting.push(Reverse(GroupRequest { at, member, content }));
        }
        self.segments += 1;
        self.next = self.next.after(Duration::from_nanos((faces as f64 / rate.0 * 1e9).max(1.0) as u64));
    }
}
