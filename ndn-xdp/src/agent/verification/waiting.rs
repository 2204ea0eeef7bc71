//! Checks that wait for a certificate, and the fetching of those certificates.

use std::{collections::HashMap, time::Duration};

use ndn_xdp_common::layout::Time;

use super::Job;
use crate::{
    agent::errands::Errands,
    defence::poisoning::{Fault, signature::KeyName},
    name::Name,
};

/// How long a check waits for each link of its chain.
const PATIENCE: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_secs(1);
const MAX_JOBS: usize = 4096;
/// Locators that are fetched at one time, so that forged ones cannot make us flood the network.
const MAX_SEARCHES: usize = 64;
/// Useless certificates must not keep a check going round for ever.
const MAX_ROUNDS: u8 = 40;

struct Parked {
    job: Job,
    fault: Fault,
    wanted: Vec<Name>,
    until: Time,
    is_doubted: bool,
}

#[derive(Default)]
struct Search {
    next_try: Time,
    has_been_tried: bool,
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
            (job.links_sought, job.gives_up) = (wanted.len(), now.after(PATIENCE));
        }
        job.rounds += 1;
        let until = if job.rounds < MAX_ROUNDS { job.gives_up } else { now };
        for locator in &wanted {
            if self.searches.len() < MAX_SEARCHES {
                self.searches.entry(locator.clone()).or_default();
            }
        }
        self.parked.push(Parked { job, fault, wanted, until, is_doubted: false });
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
            (search.has_been_tried, search.found) = (true, found);
        }
    }

    /// Starts the fetches that are due, and gives the jobs whose time is up.
    pub fn tick(&mut self, errands: &mut Errands, may_erase: bool, now: Time) -> Vec<(Job, Fault)> {
        let overdue = self.parked.extract_if(.., |parked| parked.until <= now);
        let overdue = overdue.map(|parked| (parked.job, parked.fault)).collect();
        let parked = &mut self.parked;
        self.searches.retain(|locator, search| {
            if now < search.next_try {
                return true;
            }
            if parked.iter().all(|parked| !parked.wanted.contains(locator)) {
                return false;
            }
            // It did not help, and the forwarder's store would only give it to us again.
            let useless = search.found.take().filter(|_| may_erase);
            errands.fetch_certificate(locator.clone(), useless);
            search.next_try = now.after(RETRY);
            true
        });
        // Consumers need not get this packet from the forwarder's store for as long as we wait.
        let is_tried = |locator: &Name| self.searches.get(locator).is_some_and(|search| search.has_been_tried);
        for parked in
            parked.iter_mut().filter(|parked| may_erase && !parked.is_doubted && parked.wanted.iter().all(is_tried))
        {
            parked.is_doubted = true;
            errands.erase(parked.job.full_name());
        }
        overdue
    }
}
