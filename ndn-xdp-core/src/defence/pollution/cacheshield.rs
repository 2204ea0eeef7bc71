//! CacheShield (Xie, Widjaja and Wang, 2012): the t-th request for a name admits it with
//! probability 1 / (1 + e^((p - t) / q)). The kernel counts and draws; this makes its table.

use ndn_xdp_common::cs::admission::{Gate, ShieldCurve};

use super::Admission;
use crate::{policy::AdmissionSection, store::Limits};

pub fn new(_: &AdmissionSection, _: Limits) -> impl Admission + use<> {
    Gate::SHIELD
}

pub fn curve(p: f64, q: f64) -> ShieldCurve {
    ShieldCurve(std::array::from_fn(|step| {
        let chance = (step as f64 + 0.5) / ShieldCurve::STEPS as f64;
        (p + q * (chance / (1.0 - chance)).ln()).ceil() as u16
    }))
}

#[cfg(test)]
mod tests {
    use ndn_xdp_common::{
        cs::admission::ShieldCount,
        hash::{NameHash, scramble},
        time::Time,
    };

    use super::*;

    #[test]
    fn draws_follow_the_logistic_function() {
        for (p, q, requests) in [(20.0, 1.0, 1), (20.0, 1.0, 18), (20.0, 1.0, 20), (20.0, 1.0, 23), (50.0, 50.0, 1)] {
            let curve = curve(p, q);
            let count = ShieldCount { requests, last: Time(0) };
            let admitted = (0..100_000).filter(|&name| curve.admits(NameHash(scramble(name)), count)).count();
            let expected = 1.0 / (1.0 + ((p - requests as f64) / q).exp());
            assert!((admitted as f64 / 1e5 - expected).abs() < 0.006, "{p} {q} {requests}: {admitted}");
        }
    }
}
