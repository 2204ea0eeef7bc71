//! What follows a failed check, here and in the forwarder.

use std::collections::BTreeMap;

use hashlink::LinkedHashMap;
use ndn_xdp_common::{
    decide::forgery::{Sender, fingerprint},
    layout::Time,
};

use super::job::Job;
use crate::{agent::Engine, bounded, defence::poisoning::Fault, name::Name, policy::Forged};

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

impl Engine {
    pub(super) fn condemn(&mut self, job: &Job, fault: Fault, now: Time) {
        if self.slot_of(job).is_some() {
            self.cache.store.erase(job.name);
        }
        let (examiner, failures) = (&mut self.verifier.examiner, &mut self.verifier.failures);
        match examiner.known_fault(&job.digest) {
            Some(_) => failures.repeats += 1,
            None => *failures.by_fault.entry(fault).or_default() += 1,
        }
        let until = examiner.on_failure(job.name, job.digest, fault, now);
        let id = job.upstream.map(|sender| sender.id(&self.cache.secret));
        let count = 1 + failures.upstreams.get(&id).map_or(0, |known| known.failures);
        let last = (now, Name::from_components(job.components()), fault);
        bounded::insert(
            &mut failures.upstreams,
            MAX_UPSTREAMS,
            id,
            Upstream { sender: job.upstream, failures: count, last },
        );

        if self.cache.policy.observe_only {
            return;
        }
        // Tagging starts first, so that the forwarder does not store it again just after erasing it.
        self.tables.list_poison(job.name.0, until);
        let may_drop = fault.proves_forgery() && self.cache.policy.verification.forged == Forged::Drop;
        if let Some(sender) = job.upstream.filter(|_| may_drop) {
            self.tables.list_poison(fingerprint(&self.cache.secret, &sender, &job.wire), until);
        }
        self.errands.erase(job.full_name());
    }
}
