//! Checks that wait for a certificate, and the fetching of those certificates.

use std::{
    collections::{HashMap, HashSet},
    time::Duration,
};

use ndn_xdp_common::{hash::NameHash, time::Time};
use ndn_xdp_core::{
    defence::poisoning::{check_queue::Occasion, keyring::Rejection, signature::KeyName},
    name::Name,
};

use super::job::Job;
use crate::decision::Decision;

/// How long a check waits for each link of its chain.
const PATIENCE: Duration = Duration::from_secs(3);
/// From then on, consumers need not get the packet from the forwarder's store.
const DOUBT: Duration = Duration::from_millis(50);
const RETRY: Duration = Duration::from_secs(1);
const MAX_JOBS: usize = 4096;
/// Fetches in one [`RETRY`], so that forged locators cannot make us flood the network.
const MAX_FETCHES: usize = 128;
/// Useless certificates must not keep a check going round for ever.
pub const MAX_ROUNDS: u8 = 40;

struct Parked {
    job: Job,
    rejection: Rejection,
    /// None once that time has come.
    doubted_at: Option<Time>,
    /// Whether it has been erased from the forwarder.
    is_suspect: bool,
}

#[derive(Default)]
struct Search {
    next_try: Time,
    tries: u32,
    /// The full name of what the last try brought.
    found: Option<Name>,
}

#[derive(Default)]
pub struct Waiting {
    parked: Vec<Parked>,
    /// The names of the packets that wait, as of the last tick or later.
    names: HashSet<NameHash>,
    /// No packet is doubted earlier.
    next_doubt: Option<Time>,
    searches: HashMap<Name, Search>,
}

impl Waiting {
    pub fn len(&self) -> usize {
        self.parked.len()
    }

    pub fn is_full(&self) -> bool {
        self.len() >= MAX_JOBS
    }

    /// Half of the room is kept for keys that we have not sought in vain. One producer whose certificate is not to be had
    /// must not keep the others' Data from being checked.
    pub fn has_no_room_for_hopeless(&self, rejection: &Rejection) -> bool {
        let is_hopeless = |locator: &Name| self.searches.get(locator).is_some_and(|it| RETRY * it.tries >= PATIENCE);
        self.len() >= MAX_JOBS / 2 && rejection.wanted.iter().all(is_hopeless)
    }

    pub fn park(&mut self, mut job: Job, rejection: Rejection, now: Time) {
        // Only a chain that has got longer earns more time.
        if rejection.wanted.len() > job.links_sought {
            job.links_sought = rejection.wanted.len();
            job.gives_up = now.after(PATIENCE);
        }
        job.rounds = job.rounds.saturating_add(1);
        // After a hit, the forwarder has already served it from its store once.
        let doubted_at = if job.occasion == Occasion::Hit { now } else { now.after(DOUBT) };
        self.next_doubt = Some(self.next_doubt.map_or(doubted_at, |next| next.min(doubted_at)));
        self.names.insert(job.name);
        self.parked.push(Parked { job, rejection, doubted_at: Some(doubted_at), is_suspect: false });
    }

    /// The forwarder has sent this packet. If it waits here, the forwarder has it in its store, so it is doubted at once.
    pub fn on_sent_again(&mut self, name: NameHash, wire: &[u8], now: Time) {
        if self.names.contains(&name) {
            for parked in self.parked.iter_mut().filter(|it| it.job.name == name && it.job.wire == wire) {
                parked.doubted_at = Some(now);
                self.next_doubt = Some(now);
            }
        }
    }

    /// The places of the packets that have waited too long for the benefit of the doubt.
    pub fn take_doubtful(&mut self, now: Time) -> Vec<usize> {
        if self.next_doubt.is_none_or(|next| now < next) {
            return Vec::new();
        }
        let due = (0..self.len()).filter(|&place| self.parked[place].doubted_at.take_if(|at| *at <= now).is_some());
        let due = due.collect();
        self.next_doubt = self.parked.iter().filter_map(|parked| parked.doubted_at).min();
        due
    }

    pub fn get(&self, place: usize) -> (&Job, &Rejection) {
        (&self.parked[place].job, &self.parked[place].rejection)
    }

    pub fn suspect(&mut self, place: usize) {
        self.parked[place].is_suspect = true;
    }

    /// The jobs that a certificate of `key` might help.
    pub fn wake(&mut self, key: &KeyName) -> Vec<Job> {
        let is_helped = |parked: &mut Parked| {
            parked.job.rounds < MAX_ROUNDS
                && parked.rejection.wanted.iter().any(|locator| key.name.is_prefix_of(locator.as_bytes()))
        };
        self.parked.extract_if(.., is_helped).map(|parked| parked.job).collect()
    }

    pub fn on_fetched(&mut self, locator: &Name, found: Option<Name>) {
        if let Some(search) = self.searches.get_mut(locator) {
            search.found = found;
        }
    }

    /// The jobs whose time is up. One for which there was no turn to fetch has not failed.
    pub fn take_overdue(&mut self, now: Time) -> Vec<(Job, Option<Rejection>)> {
        let was_tried = |locator: &Name| self.searches.get(locator).is_some_and(|search| search.tries > 0);
        let overdue = self.parked.extract_if(.., |parked| parked.job.gives_up <= now);
        let overdue = overdue.map(|it| (it.job, Some(it.rejection).filter(|it| it.wanted.iter().all(was_tried))));
        let overdue = overdue.collect();
        self.names = self.parked.iter().map(|parked| parked.job.name).collect();
        overdue
    }

    pub fn start_fetches(&mut self, may_erase: bool, now: Time) -> Vec<Decision> {
        // Each locator, and whether there is cause to think that the forwarder holds a false certificate for it.
        let mut wanted = HashMap::<&Name, bool>::new();
        for Parked { rejection, is_suspect, .. } in &self.parked {
            for locator in &rejection.wanted {
                *wanted.entry(locator).or_default() |= *is_suspect || rejection.chain.has_forged_certificate();
            }
        }
        self.searches.retain(|locator, search| now < search.next_try || wanted.contains_key(locator));
        let recent = self.searches.values().filter(|search| now < search.next_try).count();
        let tries_if_due =
            |locator: &Name| self.searches.get(locator).map_or(Some(0), |it| (it.next_try <= now).then_some(it.tries));
        let mut due: Vec<(u32, &Name)> =
            wanted.keys().filter_map(|&locator| Some((tries_if_due(locator)?, locator))).collect();
        due.sort_by_key(|due| due.0);
        let start = |(_, locator): (u32, &Name)| {
            let search = self.searches.entry(locator.clone()).or_default();
            search.next_try = now.after(RETRY);
            search.tries += 1;
            // It did not help, and the forwarder's store would only give it to us again.
            let erase_first = search.found.take().filter(|_| may_erase && wanted[locator]);
            Decision::FetchCertificate { locator: locator.clone(), erase_first }
        };
        due.into_iter().take(MAX_FETCHES.saturating_sub(recent)).map(start).collect()
    }
}
