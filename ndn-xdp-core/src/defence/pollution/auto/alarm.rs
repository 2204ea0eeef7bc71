//! The pollution alarm. It only reports, and nothing is enforced by it.
//!
//! A face is named if it scans or repeats far more names than its cap holds, has lately begun to ask much faster than
//! it used to, and other faces miss names that they had a use for. Having other interests is none of these.

use std::{cmp::Reverse, time::Duration};

use ndn_xdp_common::time::Time;
use rustc_hash::FxHashMap;

use super::{
    account::{Account, Outcome, Owner},
    account_id::AccountId,
    downloads::Segment,
    fair::RequestOutcome,
    shares::Shares,
};
use crate::defence::{
    FaceId, Request,
    pollution::{Attack, PeriodEnd, prefixes::NameSample},
};

/// A face has changed if it asks this many times faster than usual, both by the clock and against the other faces.
const CHANGE: f32 = 3.0;
/// What is usual is learned over this time, and a change is usual after twice as long.
const MEMORY: Duration = Duration::from_mins(5);
/// The first period with requests is not whole, and the second shows what is usual.
const FIRST_JUDGED_PERIOD: u32 = 3;
/// Fewer requests than this in a period are no attack.
const MIN_REQUESTS: u32 = 32;
/// Nor are suspects who together make less than one part in this many of all requests. They cost the others little.
const MIN_PART: u64 = 8;
/// A face shows false locality if it loses this part of the requests that its discount decides.
const LOST_PART: f32 = 0.5;
/// Less is enough while its rate goes on rising, by an eighth in each of more periods than a start takes.
const LOST_PART_IN_RAMP: f32 = 0.15;
const RAMP_PERIODS: u32 = 3;
const MAX_FACES_REPORTED: usize = 256;

#[derive(Clone, Default)]
struct Watch {
    owner: Option<Owner>,
    /// Requests in a period, as a moving average.
    usual: f32,
    changed_at: Option<Time>,
    period: Counts,
    /// Its requests in the period before, and the periods in a row in which they have risen.
    before: u32,
    rises: u32,
}

#[derive(Clone, Copy, Default)]
struct Counts {
    requests: u32,
    misses: u32,
    missed_returns: u32,
    /// Requests that its discount decided, and those of them that were lost repeats.
    decided: u32,
    lost_repeats: u32,
    /// Requests while it scanned.
    scanned: u32,
}

impl Watch {
    fn shows_false_locality(&self) -> bool {
        let part = if self.rises >= RAMP_PERIODS { LOST_PART_IN_RAMP } else { LOST_PART };
        self.period.lost_repeats as f32 > part * self.period.decided as f32
    }

    fn shows_scan(&self) -> bool {
        2 * self.period.scanned > self.period.requests
    }
}

#[derive(Default)]
pub struct PollutionAlarm {
    watches: Vec<Watch>,
    usual_total: f32,
    periods: u32,
    last_end: Time,
    /// Of the lost repeats and the scans in this period.
    faces: FxHashMap<FaceId, (AccountId, u32)>,
    names: NameSample,
}

impl PollutionAlarm {
    pub fn on_request(&mut self, request: &Request<'_>, heard: &RequestOutcome, shares: &Shares) {
        let index = usize::from(heard.account.0);
        let account = shares.account(heard.account);
        self.watches.resize(self.watches.len().max(index + 1), Watch::default());
        let watch = &mut self.watches[index];
        if watch.owner != account.owner {
            *watch = Watch { owner: account.owner, ..Watch::default() };
        }
        let is_miss = !matches!(heard.outcome, Outcome::Hit(_));
        watch.period.requests += 1;
        watch.period.misses += u32::from(is_miss);
        watch.period.missed_returns += u32::from(is_miss && heard.familiarity.has_data);
        watch.period.decided += u32::from(heard.is_lost_repeat.is_some());
        let is_lost_repeat = heard.is_lost_repeat == Some(true);
        // Interests that get no Data pollute nothing.
        let is_scan = account.is_scanning && 4.0 * account.offers > account.requests;
        if !(is_scan || is_lost_repeat) || is_download(request, heard, account) {
            return;
        }
        watch.period.lost_repeats += u32::from(is_lost_repeat);
        watch.period.scanned += u32::from(is_scan);
        self.names.offer(request.components);
        // Forged addresses must leave room in the report for the faces that last.
        let is_newcomer = account.owner != Some(Owner::Face(request.face));
        if self.faces.len() < MAX_FACES_REPORTED >> u32::from(is_newcomer) || self.faces.contains_key(&request.face) {
            let (id, requests) = self.faces.entry(request.face).or_default();
            *id = heard.account;
            *requests += 1;
        }
    }

    pub fn end_period(&mut self, end: PeriodEnd) -> Option<Attack> {
        self.note_changes(end.now);
        let accused = if end.is_store_full { self.accused(end.now) } else { Vec::new() };
        let names = std::mem::take(&mut self.names);
        let mut faces: Vec<(FaceId, (AccountId, u32))> = self.faces.drain().collect();
        for watch in &mut self.watches {
            watch.period = Counts::default();
        }
        faces.retain(|(_, (id, _))| accused.contains(id));
        faces.sort_unstable_by_key(|&(face, (_, requests))| (Reverse(requests), face));
        let faces: Vec<FaceId> = faces.into_iter().map(|(face, _)| face).collect();
        (!faces.is_empty()).then(|| Attack { faces, prefixes: names.prefixes() })
    }

    fn note_changes(&mut self, now: Time) {
        let length = now.since(std::mem::replace(&mut self.last_end, now));
        let total: f32 = self.watches.iter().map(|watch| watch.period.requests as f32).sum();
        if total == 0.0 {
            return;
        }
        self.periods = self.periods.saturating_add(1);
        // A plain mean from the second period on, until the moving one forgets faster.
        let step = (1.0 / (self.periods.max(2) - 1) as f32).max(length.div_duration_f32(MEMORY)).min(1.0);
        for watch in &mut self.watches {
            let requests = watch.period.requests as f32;
            let is_faster = requests > CHANGE * watch.usual;
            let is_louder = requests * (self.usual_total - watch.usual) > CHANGE * watch.usual * (total - requests);
            if self.periods >= FIRST_JUDGED_PERIOD && is_faster && is_louder {
                watch.changed_at = Some(now);
            }
            let has_risen = requests > 1.125 * std::mem::replace(&mut watch.before, watch.period.requests) as f32;
            watch.rises = if has_risen { watch.rises + 1 } else { 0 };
            watch.usual += step * (requests - watch.usual);
        }
        self.usual_total += step * (total - self.usual_total);
    }

    fn accused(&self, now: Time) -> Vec<AccountId> {
        let watches = || self.watches.iter().zip((0..).map(AccountId));
        let is_suspect = |watch: &Watch| {
            let has_changed = watch.changed_at.is_some_and(|at| now.since(at) < 2 * MEMORY);
            has_changed && (watch.shows_false_locality() || watch.shows_scan())
        };
        let sum = |count: fn(&Counts) -> u32, of_suspects: bool| -> u64 {
            let chosen = self.watches.iter().filter(|watch| is_suspect(watch) == of_suspects);
            chosen.map(|watch| u64::from(count(&watch.period))).sum()
        };
        if sum(|counts| counts.lost_repeats.max(counts.scanned), true) < MIN_REQUESTS.into()
            || (MIN_PART - 1) * sum(|counts| counts.requests, true) < sum(|counts| counts.requests, false)
            || sum(|counts| counts.missed_returns, false) == 0
        {
            return Vec::new();
        }
        // A scan costs our store nothing. It costs the forwarder's, which it turns over twice as fast from here on.
        let do_scans_harm = sum(|counts| counts.misses, true) > sum(|counts| counts.misses, false);
        watches()
            .filter(|&(watch, _)| is_suspect(watch) && (do_scans_harm || watch.shows_false_locality()))
            .map(|(_, id)| id)
            .collect()
    }
}

/// Fetching a large file looks like a scan, and fetching it again like false locality.
fn is_download(request: &Request<'_>, heard: &RequestOutcome, account: &Account) -> bool {
    let is_in_order = heard.familiarity.repeated_after.is_none() || account.habits.pattern().is_in_loop;
    is_in_order && Segment::of(request.components).is_some_and(|segment| segment.is_marked)
}
