//! What is counted of hops and of signalling in a simulated ISP.

use ndn_xdp_common::time::Time;
use serde::Serialize;

use crate::{ratio, workload::UserRequest};

#[derive(Default)]
pub struct IspScore {
    from: Time,
    honest: u64,
    hops: u64,
    detours: u64,
    data_bytes: u64,
    periods: u64,
    signalling_bytes: u64,
}

#[derive(Serialize)]
pub struct IspFigures {
    /// Links between routers that an honest Interest crosses until it is served, and after that.
    pub hops: f64,
    pub ftbm_hops: f64,
    /// The reports of one period, and its plan once for each router.
    pub signalling_bytes: f64,
    /// Against the Data that all users get.
    pub signalling_overhead: f64,
}

impl IspScore {
    pub fn new(from: Time) -> Self {
        Self { from, ..Self::default() }
    }

    pub fn on_walk(&mut self, demand: &UserRequest, hops: u64, detour: u64) {
        if demand.at >= self.from {
            let honest = u64::from(demand.is_honest);
            self.honest += honest;
            self.hops += honest * hops;
            self.detours += honest * detour;
            self.data_bytes += u64::from(demand.object().size);
        }
    }

    pub fn on_period(&mut self, end: Time, bytes: u64) {
        if end >= self.from {
            self.periods += 1;
            self.signalling_bytes += bytes;
        }
    }

    /// Adds another run of the same row.
    pub fn merge(&mut self, other: &Self) {
        self.honest += other.honest;
        self.hops += other.hops;
        self.detours += other.detours;
        self.data_bytes += other.data_bytes;
        self.periods += other.periods;
        self.signalling_bytes += other.signalling_bytes;
    }

    pub fn figures(&self) -> Option<IspFigures> {
        (self.honest > 0).then(|| IspFigures {
            hops: ratio(self.hops, self.honest),
            ftbm_hops: ratio(self.detours, self.honest),
            signalling_bytes: ratio(self.signalling_bytes, self.periods),
            signalling_overhead: ratio(self.signalling_bytes, self.data_bytes),
        })
    }
}
