//! Which faces ask for what nobody else does.
//!
//! Up to 63 established faces have a seat, and each name remembers the seats that have lately
//! asked for it. A face is an outlier if it shares far less with the seats than is usual among
//! them. Faces that are too new to judge are judged together, as one.

use std::time::Duration;

use ndn_xdp_common::layout::Time;
use rustc_hash::FxHashMap;

use super::{
    overlap::{Overlap, SEATS},
    seats::{QUORUM, Seats, Shares},
};
use crate::defence::FaceId;

const MAX_MEMBERS: usize = 4096;
const STRANGERS: usize = 8192;
/// A face has a record of its own after this many requests, and is reviewed after each as many.
const REVIEW_EVERY: u32 = 16;
/// A founder needs fewer, or the loudest faces would at first have the jury to themselves.
const FOUNDER_REQUESTS: u32 = 2;
/// A face is judged once this many of its requests should have been shared, and on at most
/// `MEMORY` times that.
const EVIDENCE: f32 = 12.0;
const MEMORY: f32 = 1.25;
/// One that has shared nothing at all is judged after this many.
const EARLY_EVIDENCE: f32 = 5.0;
/// A face becomes an outlier below the first part of the usual overlap, and ceases to above the second.
const OUTLIER: (f32, f32) = (0.4, 0.6);
/// The window in which a name remembers its askers is steered to keep the median overlap in this
/// range. Below it verdicts are slow, and above it even cold names look shared.
const MEDIAN_OVERLAP: (f32, f32) = (0.1, 0.15);
/// With less in common than this, nobody can be judged and everybody is trusted.
const MIN_USUAL: f32 = 0.002;
const WINDOW_PER_SEAT: f32 = 8.0;
const MIN_WINDOW: f32 = 64.0;
/// A request uses only this much of the window if it is an outlier's, or if its face has already used
/// `LOUD` seats' worth. So no face can hurry the others' marks away, and time passes even if the jury has left.
const SLOW_PACE: f32 = 1.0 / 32.0;
const LOUD: f32 = 1.5;
/// Faces that come before the jury closes are seated unjudged. It closes when new ones stop coming.
const MAX_FOUNDING: Duration = Duration::from_secs(10);
/// An outlier gets a seat this rarely, so that forged faces take long to outvote the jury, and
/// yet an honest group with interests of its own is heard in the end.
const OUTLIER_SEATED_EVERY: Duration = Duration::from_mins(3);
/// A face loses its seat when it has been silent for this many of its usual gaps, and seconds.
const MAX_GAPS: (f32, f32) = (32.0, 2.0);
/// A face is forgotten when it has been silent for this many trusted requests, or this long.
const MAX_SILENCE: (u64, Duration) = (1 << 16, Duration::from_secs(600));

#[derive(Clone, Copy)]
struct Stranger {
    face: FaceId,
    requests: u32,
    is_founder: bool,
}

#[derive(Default)]
struct Member {
    /// One bit, or none.
    seat: u64,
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
    standing: Option<f32>,
    is_outlier: bool,
}

pub struct Jury {
    members: FxHashMap<FaceId, Box<Member>>,
    strangers: Vec<Stranger>,
    newcomers: Member,
    seats: Seats,
    /// The most seats that have been taken at once.
    size: u32,
    /// Since when faces are founders, and the requests since the last new one. None once closed.
    founding: Option<(Time, usize)>,
    outlier_seated: Time,
    epoch: u32,
    window: f32,
    max_window: f32,
    /// How much of the window this epoch has used.
    progress: f32,
    /// Trusted requests so far.
    heard: u64,
}

/// What came of one request.
pub struct Finding {
    pub is_outlier: bool,
    /// Whether the face has a verdict of its own, and not that on all new faces.
    pub is_known: bool,
    pub is_seated: bool,
}

impl Jury {
    pub fn new(capacity: usize) -> Self {
        Self {
            members: FxHashMap::default(),
            strangers: vec![Stranger { face: FaceId(0), requests: 0, is_founder: false }; STRANGERS],
            newcomers: Member::default(),
            seats: Seats::new(),
            size: 0,
            founding: Some((Time(0), 0)),
            outlier_seated: Time(0),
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
        self.members.get(&face).filter(|member| member.standing.is_some()).map_or(&self.newcomers, |it| it).is_outlier
    }

    pub fn trusted_seats(&self) -> u64 {
        self.seats.trusted
    }

    pub fn standing(&self, face: FaceId) -> Option<f32> {
        self.members.get(&face)?.standing
    }

    /// Hears a request. `mark` adds a seat to the name's askers, and gives the earlier ones.
    pub fn hear(&mut self, face: FaceId, now: Time, mark: impl FnOnce(u64) -> u64) -> Finding {
        let mut finding = Finding { is_outlier: false, is_known: false, is_seated: false };
        let (askers, mut is_loud) =
            (mark(self.members.get(&face).map_or(0, |member| member.seat)) & self.seats.taken, false);
        if let Some(member) = self.members.get_mut(&face) {
            member.spent = (self.epoch, if member.spent.0 == self.epoch { member.spent.1 + 1.0 } else { 1.0 });
            is_loud = member.spent.1 * self.seats.taken.count_ones() as f32 > LOUD * self.window;
            self.seats.hear(member.seat);
            member.gap += (now.since(member.last_heard.1).as_secs_f32() - member.gap) / 8.0;
            member.last_heard = (self.heard, now);
            let is_reviewed = member.hear(askers, &self.seats);
            (finding.is_outlier, finding.is_known) = (member.is_outlier, member.standing.is_some());
            finding.is_seated = member.seat != 0;
            if is_reviewed {
                self.seats.set_trust(member.seat, finding.is_known && !finding.is_outlier);
                self.after_review(face, now);
            }
        } else {
            self.hear_stranger(face, now);
        }
        if !finding.is_known {
            self.newcomers.hear(askers, &self.seats);
            finding.is_outlier = self.newcomers.is_outlier;
        }
        self.heard += u64::from(!finding.is_outlier);
        self.keep_time(now, if finding.is_outlier || is_loud { SLOW_PACE } else { 1.0 });
        finding
    }

    /// Strangers have a table apart, so that forged addresses cannot push a member out.
    fn hear_stranger(&mut self, face: FaceId, now: Time) {
        let stranger = &mut self.strangers[face.0 as usize % STRANGERS];
        if stranger.face != face || stranger.requests == 0 {
            *stranger = Stranger { face, requests: 0, is_founder: self.founding.is_some() };
            self.founding.iter_mut().for_each(|(_, quiet)| *quiet = 0);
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
        if member.seat != 0 {
            let shares = [&member.overlap, &member.first_overlap].map(|overlap| self.seats.share(overlap, member.seat));
            if let [Some(of_all_requests), Some(of_first_requests)] = shares {
                self.seats.record(member.seat, Shares { of_all_requests, of_first_requests });
            }
            return;
        }
        // A face with no verdict yet may only fill a gap, or a sudden crowd could pack the jury.
        let may_fill_in = !self.newcomers.is_outlier && self.seats.taken.count_ones() < self.size;
        let is_vouched_for = if member.standing.is_some() { !member.is_outlier } else { may_fill_in };
        if std::mem::take(&mut member.is_founder) {
            self.seat_founder(face);
        } else if is_vouched_for || self.founding.is_some() {
            self.seat(face);
        } else if member.is_outlier && now.since(self.outlier_seated) >= OUTLIER_SEATED_EVERY {
            self.outlier_seated = now;
            self.seat(face);
        }
    }

    fn seat(&mut self, face: FaceId) {
        if let Some(member) = self.members.get_mut(&face) {
            member.seat = self.seats.take(member.is_outlier);
            self.size = self.size.max(self.seats.taken.count_ones());
        }
    }

    /// Too many founders draw lots, or the loudest would have all the seats.
    fn seat_founder(&mut self, face: FaceId) {
        if self.seats.taken.count_ones() as usize == SEATS {
            let jurors = self.members.iter_mut().filter(|(_, member)| member.seat != 0);
            if let Some((_, loser)) = jurors.max_by_key(|juror| *juror.0).filter(|loser| *loser.0 > face) {
                self.seats.vacate(std::mem::take(&mut loser.seat));
            }
        }
        self.seat(face);
    }

    fn keep_time(&mut self, now: Time, pace: f32) {
        if self.seats.awake().count_ones() < QUORUM {
            self.founding = Some((now, 0));
        } else if let Some((since, quiet)) = &mut self.founding {
            *quiet += 1;
            self.outlier_seated = now;
            if *quiet > 256 + 16 * self.members.len() || now.since(*since) > MAX_FOUNDING {
                self.founding = None;
            }
        }
        self.progress += pace;
        if self.progress >= self.window {
            (self.progress, self.epoch) = (0.0, self.epoch.wrapping_add(1));
            if let absent @ 1.. = self.seats.end_epoch() {
                self.members
                    .values_mut()
                    .filter(|member| member.seat & absent != 0)
                    .for_each(|member| _ = member.leave_seat());
            }
            let change = match self.seats.median(|shares| shares.of_all_requests) {
                overlap if overlap < MEDIAN_OVERLAP.0 => 1.25,
                overlap if overlap > MEDIAN_OVERLAP.1 => 0.8,
                _ => 1.0,
            };
            let least = MIN_WINDOW.max(WINDOW_PER_SEAT * self.seats.taken.count_ones() as f32);
            self.window = (self.window * change).clamp(least, self.max_window);
        }
    }

    /// Forgets the faces that have left.
    pub fn end_period(&mut self, now: Time) {
        let mut vacated = 0;
        self.members.retain(|_, member| {
            let (heard, time) = member.last_heard;
            let stays = self.heard - heard < MAX_SILENCE.0 && now.since(time) < MAX_SILENCE.1;
            if !stays || now.since(time).as_secs_f32() > MAX_GAPS.1.max(MAX_GAPS.0 * member.gap) {
                vacated |= member.leave_seat();
            }
            stays
        });
        self.seats.vacate(vacated);
    }
}

impl Member {
    /// Gives its seat. It gets one again when it returns, whoever has come in the meantime.
    fn leave_seat(&mut self) -> u64 {
        self.is_founder |= self.seat != 0 && !self.is_outlier;
        std::mem::take(&mut self.seat)
    }

    /// True if the request led to a review.
    fn hear(&mut self, askers: u64, seats: &Seats) -> bool {
        self.overlap.add(askers);
        if askers & self.seat == 0 && self.seat != 0 {
            self.first_overlap.add(askers);
        }
        self.unreviewed = (self.unreviewed + 1) % REVIEW_EVERY;
        if self.unreviewed != 0 {
            return false;
        }
        self.overlap.witness(seats.awake());
        self.first_overlap.witness(seats.awake());
        let usual = seats.usual;
        let (needed, expected) = (EVIDENCE / usual.max(MIN_USUAL), self.overlap.requests * usual);
        match seats.share(&self.overlap, self.seat).filter(|_| usual >= MIN_USUAL).map(|share| share / usual) {
            None => (self.standing, self.is_outlier) = (None, false),
            Some(standing) if expected >= EVIDENCE || expected >= EARLY_EVIDENCE && standing == 0.0 => {
                self.is_outlier = standing < if self.is_outlier { OUTLIER.1 } else { OUTLIER.0 };
                self.standing = Some(standing);
            }
            Some(_) => {}
        }
        self.overlap.limit_to(MEMORY * needed);
        self.first_overlap.limit_to(MEMORY * needed);
        true
    }
}
