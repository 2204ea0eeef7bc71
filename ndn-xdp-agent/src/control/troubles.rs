//! The faults of the agent and its host that raise an alarm.

use std::time::Duration;

use ndn_xdp_common::{Reason, time::Time};
use ndn_xdp_core::text::printable;

use super::alarm::{Alarm, alarm};

const FAULTS: [(Reason, &str); 2] = [
    (Reason::RingFull, "the agent fell behind, and some Data was not learned"),
    (Reason::Lost, "the kernel ran out of memory, and some Interests were lost"),
];
/// A fault's alarm stands for this long after its counter last rose.
const FAULT_STANDS: Duration = Duration::from_mins(1);

/// For each of [`FAULTS`], its count when we last looked, and when its alarm ends.
#[derive(Default)]
pub(super) struct Faults([(u64, Time); FAULTS.len()]);

impl Faults {
    pub(super) fn note(&mut self, count: impl Fn(Reason) -> u64, now: Time) {
        for (seen, (reason, _)) in self.0.iter_mut().zip(FAULTS).filter(|(seen, fault)| count(fault.0) > seen.0) {
            *seen = (count(reason), now.after(FAULT_STANDS));
        }
    }

    pub(super) fn alarms(&self, count: impl Fn(Reason) -> u64, now: Time) -> Vec<Alarm> {
        let standing = FAULTS.iter().zip(self.0).filter(|(fault, (seen, ends))| count(fault.0) > *seen || now < *ends);
        standing.map(|((reason, message), _)| alarm(reason.label(), message, Vec::new(), Vec::new())).collect()
    }
}

/// What has gone wrong outside the traffic, and why. Each stands until the next try succeeds.
#[derive(Default)]
pub struct Troubles {
    pub(super) faults: Faults,
    pub forwarder: Option<String>,
    pub policy: Option<String>,
    pub trust: Option<String>,
    pub growth: Option<String>,
}

impl Troubles {
    pub(super) fn alarms(&self) -> impl Iterator<Item = Alarm> {
        let troubles = [
            ("forwarder_down", "the forwarder is down", &self.forwarder),
            ("reload_failed", "a policy was not loaded, and the old one stands", &self.policy),
            ("reload_failed", "the trust anchors were not read again, and the old ones stand", &self.trust),
            ("store_cannot_grow", "the store stays as large as it is until the next reload", &self.growth),
        ];
        troubles.into_iter().filter_map(|(kind, what, why)| {
            Some(alarm(kind, &format!("{what}: {}", printable(why.as_ref()?)), Vec::new(), Vec::new()))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_faults_alarm_ends_a_minute_after_its_counter_last_rose() {
        let mut faults = Faults::default();
        let at = |seconds| Time(0).after(Duration::from_secs(seconds));
        let overflows = |times: u64| move |reason| if reason == Reason::RingFull { times } else { 0 };
        assert_eq!(faults.alarms(overflows(1), at(5))[0].kind, "ring_full");
        faults.note(overflows(1), at(5));
        faults.note(overflows(1), at(60));
        assert_eq!([64, 65].map(|seconds| faults.alarms(overflows(1), at(seconds)).len()), [1, 0]);
        assert_eq!(faults.alarms(overflows(2), at(65)).len(), 1);
    }
}
