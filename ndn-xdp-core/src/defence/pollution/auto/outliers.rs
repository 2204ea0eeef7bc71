//! Which faces ask for what nobody else does.
//!
//! Up to 63 established faces are *reference faces*. Each has one bit, and each name remembers the bits of those that
//! have lately asked for it. A face's *overlap* is the share of its requests that are for such names. It is an *outlier*
//! if its overlap is far below the usual one. Faces that are too new to judge are judged together, as one.
//!
//! The faces that come at the start are *founders*: they become reference faces without being judged.

use std::time::Duration;

use ndn_xdp_common::time::Time;
use rustc_hash::FxHashMap;

use super::{
    overlap::{MAX_REFERENCES, Overlap},
    references::{QUORUM, ReferenceFaces, Shares},
};
use crate::defence::FaceId;

const MAX_MEMBERS: usize = 4096;
const STRANGERS: usize = 8192;
/// A face has a record of its own after this many requests, and is reviewed after each as many.
const REVIEW_EVERY: u32 = 16;
/// A founder needs fewer, or at first only the loudest faces would be reference faces.
const FOUNDER_REQUESTS: u32 = 2;
/// A face is judged once this many of its requests should have been shared, and on at most
/// `MEMORY` times that.
const EVIDENCE: f32 = 12.0;
const MEMORY: f32 = 1.25;
/// One that has shared nothing at all is judged after this many.
const EARLY_EVIDENCE: f32 = 5.0;
/// A face becomes an outlier below this part of the usual overlap, and ceases to be one above the next.
const OUTLIER_BELOW: f32 = 0.4;
const TRUSTED_AGAIN_ABOVE: f32 = 0.6;
/// The window in which a name remembers its askers is steered to keep the median overlap in this
/// range. Below it verdicts are slow, and above it even cold names look shared.
const MIN_MEDIAN_OVERLAP: f32 = 0.1;
const MAX_MEDIAN_OVERLAP: f32 = 0.15;
/// With less in common than this, nobody can be judged and everybody is trusted.
const MIN_USUAL: f32 = 0.002;
const WINDOW_PER_REFERENCE: f32 = 8.0;
const MIN_WINDOW: f32 = 64.0;
/// Outliers, and faces that have made `LOUD` times their share of an epoch's requests, advance the epoch at this speed.
/// So they cannot expire other faces' history, and it still expires if they are the only ones left.
const SLOW_PACE: f32 = 1.0 / 32.0;
const LOUD: f32 = 1.5;
/// Founding ends when new faces stop coming, or after this long.
const MAX_FOUNDING: Duration = Duration::from_secs(10);
/// An outlier becomes a reference face this rarely, so that forged faces take long to gain a majority, and
/// yet an honest group with interests of its own is heard in the end.
const OUTLIER_ADDED_EVERY: Duration = Duration::from_mins(3);
/// A face stops being a reference face when it has been silent for this many of its usual gaps, and seconds.
const ABSENT_AFTER_GAPS: f32 = 32.0;
const ABSENT_AFTER_SECONDS: f32 = 2.0;
/// A face is forgotten when it has been silent for this many trusted requests, or this long.
const FORGOTTEN_AFTER_REQUESTS: u64 = 1 << 16;
const FORGOTTEN_AFTER: Duration = Duration::from_secs(600);

#[derive(Clone, Copy)]
struct Stranger {
    face: FaceId,
    requests: u32,
    is_founder: bool,
}

#[derive(Default)]
struct Member {
    /// One bit, or none.
    reference: u64,
    is_founder: bool,
    last_heard: (u64, Time),
    /// The mean seconds between two of its requests.
    gap: f32,
    unreviewed: u32,
    /// The latest epoch that it was heard in, and its requests in that.
    spent: (u32, f32),
    overlap: Overlap,
    first_overlap: Overlap,
    /// Its overlap over the usual one, at the last verdict.
    relative_overlap: Option<f32>,
    is_outlier: bool,
}

pub struct OutlierDetector {
    members: FxHashMap<FaceId, Box<Member>>,
    strangers: Vec<Stranger>,
    newcomers: Member,
    references: ReferenceFaces,
    /// The most reference faces that there have been at once.
    size: u32,
    /// Since when faces are founders, and the requests since the last new one. None once closed.
    founding: Option<(Time, usize)>,
    outlier_added: Time,
    epoch: u32,
    window: f32,
    max_window: f32,
    /// How much of the window this epoch has used.
    progress: f32,
    /// Trusted requests so far.
    heard: u64,
}

/// What came of one request.
pub struct Judgement {
    pub is_outlier: bool,
    /// Whether the face has a verdict of its own, and not that on all new faces.
    pub is_known: bool,
    pub is_reference: bool,
}

impl OutlierDetector {
    pub fn new(capacity: usize) -> Self {
        Self {
            members: FxHashMap::default(),
            strangers: vec![Stranger { face: FaceId(0), requests: 0, is_founder: false }; STRANGERS],
            newcomers: Member::default(),
            references: ReferenceFaces::new(),
            size: 0,
            founding: Some((Time(0), 0)),
            outlier_added: Time(0),
            epoch: 0,
            window: 256.0,
            max_window: (4 * capacity).max(8192) as f32,
            heard: 0,
            progress: 0.0,
        }
    }

    /// A name remembers its askers of this epoch and the one before.
    pub fn epoch(&self) -> u32 {
        self.epoch
    }

    pub fn is_outlier(&self, face: FaceId) -> bool {
        self.members
            .get(&face)
            .filter(|member| member.relative_overlap.is_some())
            .map_or(&self.newcomers, |it| it)
            .is_outlier
    }

    pub fn trusted_references(&self) -> u64 {
        self.references.trusted
    }

    pub fn relative_overlap(&self, face: FaceId) -> Option<f32> {
        self.members.get(&face)?.relative_overlap
    }

    /// Hears a request. `mark` adds a reference face to the name's askers, and gives the earlier ones.
    pub fn hear(&mut self, face: FaceId, now: Time, mark: impl FnOnce(u64) -> u64) -> Judgement {
        let mut judgement = Judgement { is_outlier: false, is_known: false, is_reference: false };
        let (askers, mut is_loud) =
            (mark(self.members.get(&face).map_or(0, |member| member.reference)) & self.references.taken, false);
        if let Some(member) = self.members.get_mut(&face) {
            member.spent = (self.epoch, if member.spent.0 == self.epoch { member.spent.1 + 1.0 } else { 1.0 });
            is_loud = member.spent.1 * self.references.taken.count_ones() as f32 > LOUD * self.window;
            self.references.hear(member.reference);
            member.gap += (now.since(member.last_heard.1).as_secs_f32() - member.gap) / 8.0;
            member.last_heard = (self.heard, now);
            let is_reviewed = member.hear(askers, &self.references);
            judgement.is_outlier = member.is_outlier;
            judgement.is_known = member.relative_overlap.is_some();
            judgement.is_reference = member.reference != 0;
            if is_reviewed {
                self.references.set_trust(member.reference, judgement.is_known && !judgement.is_outlier);
                self.after_review(face, now);
            }
        } else {
            self.hear_stranger(face, now);
        }
        if !judgement.is_known {
            self.newcomers.hear(askers, &self.references);
            judgement.is_outlier = self.newcomers.is_outlier;
        }
        self.heard += u64::from(!judgement.is_outlier);
        self.keep_time(now, if judgement.is_outlier || is_loud { SLOW_PACE } else { 1.0 });
        judgement
    }

    /// Strangers have a table apart, so that forged addresses cannot push a member out.
    fn hear_stranger(&mut self, face: FaceId, now: Time) {
        let stranger = &mut self.strangers[face.0 as usize % STRANGERS];
        if stranger.face != face || stranger.requests == 0 {
            *stranger = Stranger { face, requests: 0, is_founder: self.founding.is_some() };
            if let Some((_, quiet)) = &mut self.founding {
                *quiet = 0;
            }
        }
        stranger.requests = stranger.requests.saturating_add(1);
        let enough = if stranger.is_founder { FOUNDER_REQUESTS } else { REVIEW_EVERY };
        if stranger.requests >= enough && self.members.len() < MAX_MEMBERS {
            let member = Member {
                is_founder: stranger.is_founder,
                last_heard: (self.heard, now),
                gap: 1.0,
                ..Member::default()
            };
            stranger.requests = 0;
            self.members.insert(face, Box::new(member));
            self.after_review(face, now);
        }
    }

    fn after_review(&mut self, face: FaceId, now: Time) {
        let Some(member) = self.members.get_mut(&face) else { return };
        if member.reference != 0 {
            let shares = [&member.overlap, &member.first_overlap]
                .map(|overlap| self.references.share(overlap, member.reference));
            if let [Some(of_all_requests), Some(of_first_requests)] = shares {
                self.references.record(member.reference, Shares { of_all_requests, of_first_requests });
            }
            return;
        }
        // A face with no verdict yet may only fill a gap, or a sudden crowd could take all the places.
        let may_fill_in = !self.newcomers.is_outlier && self.references.taken.count_ones() < self.size;
        let is_vouched_for = if member.relative_overlap.is_some() { !member.is_outlier } else { may_fill_in };
        if std::mem::take(&mut member.is_founder) {
            self.add_founder(face);
        } else if is_vouched_for || self.founding.is_some() {
            self.reference(face);
        } else if member.is_outlier && now.since(self.outlier_added) >= OUTLIER_ADDED_EVERY {
            self.outlier_added = now;
            self.reference(face);
        }
    }

    fn reference(&mut self, face: FaceId) {
        if let Some(member) = self.members.get_mut(&face) {
            member.reference = self.references.take(member.is_outlier);
            self.size = self.size.max(self.references.taken.count_ones());
        }
    }

    /// Too many founders draw lots, or the loudest would take all the places.
    fn add_founder(&mut self, face: FaceId) {
        if self.references.taken.count_ones() as usize == MAX_REFERENCES {
            let candidates = self.members.iter_mut().filter(|(_, member)| member.reference != 0);
            if let Some((_, loser)) = candidates.max_by_key(|candidate| *candidate.0).filter(|loser| *loser.0 > face) {
                self.references.vacate(std::mem::take(&mut loser.reference));
            }
        }
        self.reference(face);
    }

    fn keep_time(&mut self, now: Time, pace: f32) {
        if self.references.awake().count_ones() < QUORUM {
            self.founding = Some((now, 0));
        } else if let Some((since, quiet)) = &mut self.founding {
            *quiet += 1;
            self.outlier_added = now;
            if *quiet > 256 + 16 * self.members.len() || now.since(*since) > MAX_FOUNDING {
                self.founding = None;
            }
        }
        self.progress += pace;
        if self.progress >= self.window {
            self.progress = 0.0;
            self.epoch = self.epoch.wrapping_add(1);
            if let absent @ 1.. = self.references.end_epoch() {
                self.members
                    .values_mut()
                    .filter(|member| member.reference & absent != 0)
                    .for_each(|member| _ = member.stop_being_reference());
            }
            let change = match self.references.median(|shares| shares.of_all_requests) {
                overlap if overlap < MIN_MEDIAN_OVERLAP => 1.25,
                overlap if overlap > MAX_MEDIAN_OVERLAP => 0.8,
                _ => 1.0,
            };
            let least = MIN_WINDOW.max(WINDOW_PER_REFERENCE * self.references.taken.count_ones() as f32);
            self.window = (self.window * change).clamp(least, self.max_window);
        }
    }

    /// Forgets the faces that have left.
    pub fn end_period(&mut self, now: Time) {
        let mut vacated = 0;
        self.members.retain(|_, member| {
            let (heard, time) = member.last_heard;
            let stays = self.heard - heard < FORGOTTEN_AFTER_REQUESTS && now.since(time) < FORGOTTEN_AFTER;
            if !stays || now.since(time).as_secs_f32() > ABSENT_AFTER_SECONDS.max(ABSENT_AFTER_GAPS * member.gap) {
                vacated |= member.stop_being_reference();
            }
            stays
        });
        self.references.vacate(vacated);
    }
}

impl Member {
    /// Gives its bit. It gets one again when it returns, whoever has come in the meantime.
    fn stop_being_reference(&mut self) -> u64 {
        self.is_founder |= self.reference != 0 && !self.is_outlier;
        std::mem::take(&mut self.reference)
    }

    /// True if the request led to a review.
    fn hear(&mut self, askers: u64, references: &ReferenceFaces) -> bool {
        self.overlap.add(askers);
        if askers & self.reference == 0 && self.reference != 0 {
            self.first_overlap.add(askers);
        }
        self.unreviewed = (self.unreviewed + 1) % REVIEW_EVERY;
        if self.unreviewed != 0 {
            return false;
        }
        self.overlap.witness(references.awake());
        self.first_overlap.witness(references.awake());
        let usual = references.usual;
        let (needed, expected) = (EVIDENCE / usual.max(MIN_USUAL), self.overlap.requests * usual);
        match references.share(&self.overlap, self.reference).filter(|_| usual >= MIN_USUAL).map(|share| share / usual)
        {
            None => (self.relative_overlap, self.is_outlier) = (None, false),
            Some(relative_overlap) if expected >= EVIDENCE || expected >= EARLY_EVIDENCE && relative_overlap == 0.0 => {
                self.is_outlier = relative_overlap < if self.is_outlier { TRUSTED_AGAIN_ABOVE } else { OUTLIER_BELOW };
                self.relative_overlap = Some(relative_overlap);
            }
            Some(_) => {}
        }
        self.overlap.limit_to(MEMORY * needed);
        self.first_overlap.limit_to(MEMORY * needed);
        true
    }
}
