//! No defence: every Data packet is admitted.

use ndn_xdp_common::cs::admission::Gate;

use super::Admission;
use crate::{policy::AdmissionSection, store::Limits};

pub fn new(_: &AdmissionSection, _: Limits) -> impl Admission + use<> {
    Gate::OPEN
}
