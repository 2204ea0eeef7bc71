//! Checks that wait for a certificate, and the fetching of those certificates.

use std::{
    collections::{HashMap, HashSet},
    time::Duration,
};

use ndn_xdp_common::time::Time;
use ndn_xdp_core::{
    defence::poisoning::{Fault, signature::KeyName},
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
    fault: Fault,
    wanted: Vec<Name>,
    /// None once it has been erased from the forwarder.
    doubted_at: Option<Time>,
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
    searches: HashMap<Name, Search>,
}

impl Waiting {
    pub fn len(&self) -> usize {
        self.parked.len()
    }

    pub fn is_full(&self) -> bool {
        self.len() >= MAX_JOBS
    }

    pub fn park(&mut self, mut job: Job, fault: Fault, wanted: Vec<Name>, now: Time) {
        // Only a chain that has got longer earns more time.
        if wanted.len() > job.links_sought {
            job.links_sought = wanted.len();
            job.gives_up = now.after(PATIENCE);
        }
        job.rounds = job.rounds.saturating_add(1);
        self.parked.push(Parked { job, fault, wanted, doubted_at: Some(now.after(DOUBT)) });
    }

    /// The jobs that a certificate of `key` might help.
    pub fn wake(&mut self, key: &KeyName) -> Vec<Job> {
        let is_helped = |parked: &mut Parked| {
            parked.job.rounds < MAX_ROUNDS
                && parked.wanted.iter().any(|locator| key.name.is_prefix_of(locator.as_bytes()))
        };
        self.parked.extract_if(.., is_helped).map(|parked| parked.job).collect()
    }

    pub fn on_fetched(&mut self, locator: &Name, found: Option<Name>) {
        if let Some(search) = self.searches.get_mut(locator) {
            search.found = found;
        }
    }

    /// Starts the fetches that are due, and gives the jobs whose time is up. One for which there was
    /// no turn to fetch has no fault.
    pub fn tick(&mut self, decisions: &mut Vec<Decision>, may_erase: bool, now: Time) -> Vec<(Job, Option<Fault>)> {
        let was_tried = |locator: &Name| self.searches.get(locator).is_some_and(|search| search.tries > 0);
        let overdue = self.parked.extract_if(.., |parked| parked.job.gives_up <= now);
        let overdue =
            overdue.map(|parked| (parked.job, parked.wanted.iter().all(was_tried).then_some(parked.fault))).collect();
        for parked in self.parked.iter_mut().filter(|_| may_erase) {
            if parked.doubted_at.take_if(|at| *at <= now).is_some() {
                decisions.push(Decision::EraseFromForwarder(parked.job.full_name()));
            }
        }

        let wanted: HashSet<&Name> = self.parked.iter().flat_map(|parked| &parked.wanted).collect();
        self.searches.retain(|locator, search| now < search.next_try || wanted.contains(locator));
        let recent = self.searches.values().filter(|search| now < search.next_try).count();
        let tries_if_due =
            |locator: &Name| self.searches.get(locator).map_or(Some(0), |it| (it.next_try <= now).then_some(it.tries));
        let mut due: Vec<(u32, &Name)> =
            wanted.into_iter().filter_map(|locator| Some((tries_if_due(locator)?, locator))).collect();
        due.sort_by_key(|due| due.0);
        for (_, locator) in due.into_iter().take(MAX_FETCHES.saturating_sub(recent)) {
            let search = self.searches.entry(locator.clone()).or_default();
            // It did not help, and the forwarder's store would only give it to us again.
            let erase_first = search.found.take().filter(|_| may_erase);
            decisions.push(Decision::FetchCertificate { locator: locator.clone(), erase_first });
            search.next_try = now.after(RETRY);
            search.tries += 1;
        }
        overdue
    }
}
