//! What the agent asks of the forwarder, at a pace that does not burden it.

use std::{collections::VecDeque, time::Duration};

use hashlink::LinkedHashSet;
use ndn_xdp_common::layout::Time;
use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;
use tracing::warn;

use crate::{
    forwarder::{Address, Error, Forwarder},
    kernel,
    name::Name,
};

/// NFD signs its answer to each command, so it gets at most 200 a second, and 20 at once.
const ERASE_INTERVAL: Duration = Duration::from_millis(5);
const ERASE_BURST: Duration = Duration::from_millis(100);
const MAX_ERASURES: usize = 4096;

pub enum Done {
    Erased(Result<u64, Error>),
    /// The locator that was asked for, and the Data that came.
    Certificate(Name, Option<Vec<u8>>),
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Erasures {
    pub erased: u64,
    pub failed: u64,
    /// Why the latest one failed, if it did.
    pub error: Option<String>,
}

pub struct Errands {
    address: Address,
    forwarder: Option<Forwarder>,
    to_erase: LinkedHashSet<Name>,
    next_erasure: Time,
    /// Each with what to erase first.
    certificates: VecDeque<(Name, Option<Name>)>,
    running: JoinSet<Done>,
    pub erasures: Erasures,
}

impl Errands {
    pub fn new(address: Address) -> Self {
        Self {
            address,
            forwarder: None,
            to_erase: LinkedHashSet::new(),
            next_erasure: Time(0),
            certificates: VecDeque::new(),
            running: JoinSet::new(),
            erasures: Erasures::default(),
        }
    }

    pub fn set_address(&mut self, address: Address) {
        (self.address, self.forwarder) = (address, None);
    }

    pub fn erase(&mut self, full_name: Name) {
        self.to_erase.get_or_insert(full_name);
        if self.to_erase.len() > MAX_ERASURES {
            self.to_erase.pop_front();
            self.erasures.failed += 1;
        }
    }

    pub fn fetch_certificate(&mut self, locator: Name, erase_first: Option<Name>) {
        self.certificates.push_back((locator, erase_first));
    }

    /// Starts what is due, and waits for the next errand to end. It may be cancelled.
    pub async fn next(&mut self) -> Done {
        let forwarder = self.forwarder.get_or_insert_with(|| Forwarder::new(self.address.clone()));
        for (locator, useless) in self.certificates.drain(..) {
            let forwarder = forwarder.clone();
            self.running.spawn(async move {
                if let Some(useless) = useless {
                    // If it stays, the fetch brings it again and the check fails in its time.
                    _ = forwarder.erase(&useless).await;
                }
                let found = forwarder.fetch(&locator, true).await.ok();
                Done::Certificate(locator, found)
            });
        }
        let now = kernel::now();
        while self.next_erasure.since(now) < ERASE_BURST
            && let Some(name) = self.to_erase.pop_front()
        {
            self.next_erasure = self.next_erasure.max(now).after(ERASE_INTERVAL);
            let forwarder = forwarder.clone();
            self.running.spawn(async move { Done::Erased(forwarder.erase(&name).await) });
        }
        match self.running.join_next().await {
            Some(done) => done.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic())),
            None => std::future::pending().await,
        }
    }

    pub fn on_erased(&mut self, result: Result<u64, Error>) {
        let error = result.as_ref().err().map(Error::to_string);
        if let Some(error) = error.as_ref().filter(|_| self.erasures.error.is_none()) {
            warn!("forged Data stays in the forwarder's store: {error}; see `ndn-xdp doctor`");
        }
        self.erasures.failed += u64::from(error.is_some());
        self.erasures.erased += result.unwrap_or(0);
        self.erasures.error = error;
    }
}
