//! What becomes of Data on its way into the store.

use ndn_xdp_common::{
    decide::forgery::Sender,
    layout::{Event, Time},
    wire::data::Data,
};
use sha2::{Digest as _, Sha256};

use super::job::{self, Job};
use crate::{
    agent::{Engine, fill::Fill},
    defence::poisoning::{
        Fault,
        backlog::Occasion,
        examiner::{Plan, Standing},
    },
    name,
};

impl Engine {
    /// Stores Data that is not stored yet: at once, withheld, or after its check.
    pub(in crate::agent) fn vet(&mut self, data: &Data<'_>, fill: Fill, upstream: Option<Sender>, now: Time) {
        if self.verifier.checker_for(data.name()).is_some() {
            return self.vet_under_rule(data, fill, upstream, now);
        }
        match self.verifier.settle(data) {
            Ok(standing) => {
                let checks = &mut self.verifier.checks;
                match standing {
                    Some(Standing::Verified(_)) => checks.digests += 1,
                    _ => checks.unverifiable += 1,
                }
                match standing {
                    Some(standing) => self.store_as(data, fill, standing, None, now),
                    None => self.fills.refused += 1,
                }
            }
            Err(fault) => {
                self.verifier.checks.digests += 1;
                self.condemn(&Job::new(data.wire, fill.name, upstream, Occasion::BeforeStore), fault, now);
            }
        }
    }

    /// NFD stores some packets that we do not read, such as those with a length that is not in its
    /// shortest form. Under a rule, that must not be a forger's way in.
    pub(in crate::agent) fn vet_unreadable(&mut self, wire: &[u8], event: &Event, now: Time) {
        let is_ruled = |name: &&[u8]| self.verifier.checker_for(name).is_some() && Data::parse(wire).is_err();
        if let Some(name) = job::name_in(wire).filter(is_ruled).filter(|_| event.flags & Event::ADMITTED != 0) {
            let name = name::hash(&self.cache.secret, name);
            let upstream = self.arrivals.of(name, wire).map(|arrival| arrival.sender);
            self.condemn(&Job::new(wire, name, upstream, Occasion::BeforeStore), Fault::Malformed, now);
        }
    }

    fn vet_under_rule(&mut self, data: &Data<'_>, fill: Fill, upstream: Option<Sender>, now: Time) {
        let job = || Job { fill: Some(fill), ..Job::new(data.wire, fill.name, upstream, Occasion::BeforeStore) };
        let examiner = &mut self.verifier.examiner;
        if examiner.has_failures()
            && let Some(fault) = examiner.known_fault(&Sha256::digest(data.wire).into())
            // Any other gets a new check, as its certificate may have turned up.
            && fault.proves_forgery()
        {
            return self.condemn(&job(), fault, now);
        }
        let (rival, face) = (self.cache.store.slot(fill.name), self.face_id(fill.face));
        match self.verifier.examiner.plan(fill.name, rival.is_some(), now) {
            Plan::Withhold => self.store_as(data, fill, Standing::NEW, upstream, now),
            Plan::Skip => self.fills.refused += 1,
            Plan::CheckFirst => {
                // One of the two is likely to be forged, and the forwarder may have either.
                rival.inspect(|&rival| self.on_withheld_hit(rival, face, now));
                let (job, verifier) = (Job { asker: Some(face), ..job() }, &mut self.verifier);
                let Some(checker) = &verifier.checker else { return };
                if !checker.has_room(job.occasion) || verifier.examiner.restrains(face, checker.is_exhausted()) {
                    verifier.checks.shed += 1;
                } else if verifier.on_trial.insert(job.digest) {
                    checker.submit(job);
                }
            }
        }
    }

    pub(super) fn store_as(
        &mut self,
        data: &Data<'_>,
        fill: Fill,
        standing: Standing,
        upstream: Option<Sender>,
        now: Time,
    ) {
        let Some(slot) = self.store(data, fill, standing.is_withheld(), now) else { return };
        self.set_standing(slot, standing);
        let (upstreams, index) = (&mut self.verifier.upstreams, slot.0 as usize);
        if upstream.is_some() || index < upstreams.len() {
            upstreams.resize(upstreams.len().max(index + 1), None);
            upstreams[index] = upstream;
        }
    }
}
