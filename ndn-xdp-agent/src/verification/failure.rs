//! The record of failed checks, for `status`, `explain` and the alarms.

use std::{collections::BTreeMap, sync::Arc};

use hashlink::LinkedHashMap;
use ndn_xdp_common::{
    cs::forgery::Sender,
    hash::{NameHash, Secret},
    time::Time,
};
use ndn_xdp_core::{
    bounded,
    defence::poisoning::{Diagnosis, Fault, chain::Link, verifier::Failure},
    name::Name,
};

use super::job::Job;

const MAX_UPSTREAMS: usize = 1024;
const MAX_FOLDERS: usize = 1024;
const MAX_CHAINS: usize = 4096;

pub struct Upstream {
    /// None for a local producer, the forwarder's own store, or an interface that we are not on.
    pub sender: Option<Sender>,
    pub failures: u64,
    pub last: (Time, Name, Fault),
}

/// A folder in which Data fails, and none has verified.
pub struct Mismatch {
    pub failures: u64,
    pub last: (Time, Fault, Arc<Link>),
}

/// In each table, the entry that failed most recently is last.
#[derive(Default)]
pub struct Failures {
    /// Distinct packets.
    pub by_fault: BTreeMap<Fault, u64>,
    pub repeats: u64,
    /// Those who are to blame.
    pub upstreams: LinkedHashMap<Option<u64>, Upstream>,
    pub mismatches: LinkedHashMap<Name, Mismatch>,
    pub chains: LinkedHashMap<NameHash, (Diagnosis, Arc<Link>)>,
}

impl Failures {
    pub fn count(&mut self, failure: &Failure) {
        if failure.is_repeat {
            self.repeats += 1;
        } else {
            *self.by_fault.entry(failure.fault).or_default() += 1;
        }
    }

    pub fn note_chain(&mut self, name: NameHash, diagnosis: Diagnosis, chain: Arc<Link>) {
        bounded::insert(&mut self.chains, MAX_CHAINS, name, (diagnosis, chain));
    }

    pub fn note_mismatch(&mut self, folder: Name, fault: Fault, chain: Arc<Link>, now: Time) {
        let failures = 1 + self.mismatches.get(&folder).map_or(0, |known| known.failures);
        bounded::insert(&mut self.mismatches, MAX_FOLDERS, folder, Mismatch { failures, last: (now, fault, chain) });
    }

    pub fn blame(&mut self, job: &Job, fault: Fault, secret: &Secret, now: Time) {
        let id = job.upstream.map(|sender| sender.id(secret));
        let failures = 1 + self.upstreams.get(&id).map_or(0, |known| known.failures);
        let last = (now, Name::from_components(job.components()), fault);
        bounded::insert(&mut self.upstreams, MAX_UPSTREAMS, id, Upstream { sender: job.upstream, failures, last });
    }

    pub fn on_passed(&mut self, name: NameHash) {
        self.chains.remove(&name);
    }

    /// For when the rules have changed.
    pub fn forget_all_but_forgeries(&mut self) {
        self.mismatches.clear();
        self.chains.retain(|_, chain| chain.0 == Diagnosis::Forged);
    }
}
