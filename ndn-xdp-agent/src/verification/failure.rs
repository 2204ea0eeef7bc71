//! The record of failed checks, for `status` and the alarm.

use std::collections::BTreeMap;

use hashlink::LinkedHashMap;
use ndn_xdp_common::{cs::forgery::Sender, hash::Secret, time::Time};
use ndn_xdp_core::{
    bounded,
    defence::poisoning::{Fault, verifier::Failure},
    name::Name,
};

use super::job::Job;

const MAX_UPSTREAMS: usize = 1024;

pub struct Upstream {
    /// None for a local producer, the forwarder's own store, or an interface that we are not on.
    pub sender: Option<Sender>,
    pub failures: u64,
    pub last: (Time, Name, Fault),
}

#[derive(Default)]
pub struct Failures {
    /// Distinct packets.
    pub by_fault: BTreeMap<Fault, u64>,
    pub repeats: u64,
    /// The one that failed most recently is last.
    pub upstreams: LinkedHashMap<Option<u64>, Upstream>,
}

impl Failures {
    pub fn record(&mut self, job: &Job, failure: &Failure, secret: &Secret, now: Time) {
        if failure.is_repeat {
            self.repeats += 1;
        } else {
            *self.by_fault.entry(failure.fault).or_default() += 1;
        }
        let id = job.upstream.map(|sender| sender.id(secret));
        let failures = 1 + self.upstreams.get(&id).map_or(0, |known| known.failures);
        let last = (now, Name::from_components(job.components()), failure.fault);
        bounded::insert(&mut self.upstreams, MAX_UPSTREAMS, id, Upstream { sender: job.upstream, failures, last });
    }
}
