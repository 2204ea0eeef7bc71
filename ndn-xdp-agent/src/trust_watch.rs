//! Keeping the trust anchors current: reading them again when a schema asks for that, and logging what is amiss.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use ndn_xdp_common::time::Time;
use ndn_xdp_core::defence::poisoning::trust::Trust;
use tracing::warn;

use crate::{kernel, reconfigure::Due};

const REMINDER: Duration = Duration::from_hours(24);

pub struct TrustWatch {
    read_at: Time,
    /// What was last warned of, and when.
    warned: (Arc<Trust>, Time),
}

impl TrustWatch {
    pub fn new() -> Self {
        Self { read_at: kernel::now(), warned: (Arc::default(), kernel::now()) }
    }

    pub fn update(&mut self, trust: &Arc<Trust>, due: &Due) {
        let now = kernel::now();
        if trust.refresh.is_some_and(|period| now.since(self.read_at) >= period) {
            self.read_at = now;
            due.trust.notify_one();
        }
        if !Arc::ptr_eq(trust, &self.warned.0) || now.since(self.warned.1) >= REMINDER {
            self.warned = (trust.clone(), now);
            trust.warnings(SystemTime::now()).iter().for_each(|warning| warn!("{warning}"));
        }
    }
}
