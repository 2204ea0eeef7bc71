//! Our copy of what the programs tag or drop, so that a reload can take entries off their list.

use hashlink::LinkedHashMap;
use ndn_xdp_common::{cs::forgery::MAX_POISON, time::Time};
use ndn_xdp_core::{bounded, defence::poisoning::Diagnosis};

use crate::decision::Decision;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    /// Of all Data of a name.
    Tag,
    /// Of one packet from one neighbour.
    Drop,
}

#[derive(Default)]
pub struct PoisonList(LinkedHashMap<u64, (Effect, Diagnosis)>);

impl PoisonList {
    pub fn add(&mut self, key: u64, effect: Effect, diagnosis: Diagnosis, until: Time) -> Decision {
        bounded::insert(&mut self.0, MAX_POISON, key, (effect, diagnosis));
        Decision::ListPoison { key, until }
    }

    /// Gives what takes the others off the programs' list.
    pub fn retain(&mut self, keeps: impl Fn(Effect, Diagnosis) -> bool) -> Vec<Decision> {
        let gone: Vec<u64> = self.0.iter().filter(|(_, it)| !keeps(it.0, it.1)).map(|(&key, _)| key).collect();
        gone.iter().for_each(|key| _ = self.0.remove(key));
        gone.into_iter().map(|key| Decision::ListPoison { key, until: Time(0) }).collect()
    }
}
