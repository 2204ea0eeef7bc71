//! What the agent asks of the forwarder, at a pace that does not burden it.

use std::time::Duration;

use hashlink::LinkedHashSet;
use ndn_xdp_common::time::Time;
use ndn_xdp_core::name::Name;
use serde::{Deserialize, Serialize};
use tokio::{sync::mpsc, task::JoinSet};
use tracing::warn;

use super::{Address, Error, Forwarder, Incoming, Selector};
use crate::kernel;

/// NFD signs its answer to each command, so it gets at most 200 a second, and 20 at once.
const ERASE_INTERVAL: Duration = Duration::from_millis(5);
const ERASE_BURST: Duration = Duration::from_millis(100);
const MAX_ERASURES: usize = 4096;
const REGISTER_INTERVAL: Duration = Duration::from_millis(500);

/// What has come from the forwarder, for the rest of the agent.
pub enum ForwarderEvent {
    /// The locator that was asked for, and the Data that came.
    Certificate(Name, Option<Vec<u8>>),
    Content(Option<Vec<u8>>),
    Interest(Vec<u8>),
}

enum Done {
    Erased(Result<u64, Error>),
    Registered(Result<(), Error>),
    ForwarderEvent(ForwarderEvent),
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Erasures {
    pub erased: u64,
    pub failed: u64,
    /// Why the latest one failed, if it did.
    pub error: Option<String>,
}

/// A prefix that the forwarder is to route to us.
struct Service {
    prefix: Name,
    /// None once it is registered, and while that is being tried.
    next_try: Option<Time>,
    error: Option<Error>,
}

/// It needs a tokio runtime from its first call on.
pub struct ForwarderClient {
    pub address: Address,
    connection: Option<(Forwarder, mpsc::Receiver<Incoming>)>,
    to_erase: LinkedHashSet<Name>,
    next_erasure: Time,
    service: Option<Service>,
    running: JoinSet<Done>,
    pub erasures: Erasures,
}

impl ForwarderClient {
    pub fn new(address: Address) -> Self {
        Self {
            address,
            connection: None,
            to_erase: LinkedHashSet::new(),
            next_erasure: Time(0),
            service: None,
            running: JoinSet::new(),
            erasures: Erasures::default(),
        }
    }

    pub fn set_address(&mut self, address: Address) {
        if !address.is_same(&self.address) {
            self.address = address;
            self.hang_up();
        }
    }

    /// The forwarder forgets our route with the connection.
    fn hang_up(&mut self) {
        self.connection = None;
        if let Some(service) = &mut self.service {
            service.next_try = Some(Time(0));
        }
    }

    fn start<F: Future<Output = Done> + Send + 'static>(&mut self, call: impl FnOnce(Forwarder) -> F) {
        let (forwarder, _) = self.connection.get_or_insert_with(|| Forwarder::new(self.address.clone()));
        self.running.spawn(call(forwarder.clone()));
    }

    pub fn erase(&mut self, full_name: Name) {
        self.to_erase.get_or_insert(full_name);
        if self.to_erase.len() > MAX_ERASURES {
            self.to_erase.pop_front();
            self.erasures.failed += 1;
        }
    }

    pub fn fetch_certificate(&mut self, locator: Name, erase_first: Option<Name>) {
        self.start(|forwarder| async move {
            if let Some(useless) = erase_first {
                // If it stays, the fetch brings it again and the check fails in its time.
                _ = forwarder.erase(&useless).await;
            }
            let found = forwarder.fetch(&locator, Selector::CanBePrefix).await.ok();
            Done::ForwarderEvent(ForwarderEvent::Certificate(locator, found))
        });
    }

    pub fn fetch_content(&mut self, name: Name, must_be_fresh: bool) {
        let selector = if must_be_fresh { Selector::MustBeFresh } else { Selector::None };
        self.start(|forwarder| async move {
            Done::ForwarderEvent(ForwarderEvent::Content(forwarder.fetch(&name, selector).await.ok()))
        });
    }

    /// Asks for the Interests that are routed to `prefix`, in place of any other.
    pub fn serve(&mut self, prefix: Option<Name>) {
        if self.service.as_ref().map(|service| &service.prefix) != prefix.as_ref() {
            self.service = prefix.map(|prefix| Service { prefix, next_try: None, error: None });
            self.hang_up();
        }
    }

    pub fn serving_error(&self) -> Option<String> {
        self.service.as_ref()?.error.as_ref().map(Error::to_string)
    }

    pub fn reply(&self, packet: Vec<u8>) {
        if let Some((forwarder, _)) = &self.connection {
            forwarder.send(packet);
        }
    }

    /// Starts what is due, and waits for an event. It may be cancelled, and should be now and then.
    pub async fn next(&mut self) -> ForwarderEvent {
        loop {
            self.start_due(kernel::now());
            let incoming = async { self.connection.as_mut()?.1.recv().await };
            let done = tokio::select! {
                Some(done) = self.running.join_next() => done.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic())),
                Some(incoming) = incoming => match incoming {
                    Incoming::Interest(interest) => return ForwarderEvent::Interest(interest),
                    Incoming::Closed(error) => Done::Registered(Err(error)),
                },
                else => std::future::pending().await,
            };
            match done {
                Done::Erased(result) => self.on_erased(result),
                Done::Registered(result) => self.on_registered(result),
                Done::ForwarderEvent(event) => return event,
            }
        }
    }

    fn start_due(&mut self, now: Time) {
        while self.next_erasure.since(now) < ERASE_BURST
            && let Some(name) = self.to_erase.pop_front()
        {
            self.next_erasure = self.next_erasure.max(now).after(ERASE_INTERVAL);
            self.start(|forwarder| async move { Done::Erased(forwarder.erase(&name).await) });
        }
        let due = self.service.as_mut().and_then(|it| it.next_try.take_if(|at| *at <= now).map(|_| it.prefix.clone()));
        if let Some(prefix) = due {
            self.start(|forwarder| async move { Done::Registered(forwarder.register(&prefix).await) });
        }
    }

    fn on_erased(&mut self, result: Result<u64, Error>) {
        let error = result.as_ref().err().map(Error::to_string);
        if let Some(error) = error.as_ref().filter(|_| self.erasures.error.is_none()) {
            warn!("forged Data stays in the forwarder's store: {error}; see `ndn-xdp doctor`");
        }
        self.erasures.failed += u64::from(error.is_some());
        self.erasures.erased += result.unwrap_or(0);
        self.erasures.error = error;
    }

    fn on_registered(&mut self, result: Result<(), Error>) {
        let Some(service) = &mut self.service else { return };
        if let Some(error) = result.as_ref().err().filter(|_| service.error.is_none()) {
            warn!("cannot register {}: {error}", service.prefix);
        }
        service.next_try = result.is_err().then(|| kernel::now().after(REGISTER_INTERVAL));
        service.error = result.err();
    }
}
