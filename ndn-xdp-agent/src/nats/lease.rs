//! Which controller leads. The leader rewrites one key four times a period, by compare-and-set, and
//! another takes it once it has stood still for a period. No clocks are compared.

use std::time::{Duration, Instant};

use anyhow::Result;
use async_nats::Client;
use tokio::{
    sync::watch,
    time::{MissedTickBehavior, interval, timeout},
};
use tracing::{info, warn};

use super::jetstream_store::JetStreamStore;

const KEY: &str = "lease";
/// A shorter lease would be lost to any hiccup.
const MIN_LEASE: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub struct Term {
    /// It rises whenever another controller may have led in between.
    pub number: u64,
    pub ends: Instant,
    pub jetstream_store: JetStreamStore,
}

struct Contender {
    id: String,
    lease: Duration,
    jetstream_store: Option<JetStreamStore>,
    /// The latest revision, and when we first saw it.
    seen: (u64, Instant),
    terms: u64,
    /// Whether nobody else has had the key since our last term began.
    is_unbroken: bool,
}

impl Contender {
    async fn try_for_it(&mut self, client: &Client) -> Result<Option<Term>> {
        // After an error the buckets are opened anew, as the server may have lost them.
        let jetstream_store = match self.jetstream_store.take() {
            Some(jetstream_store) => jetstream_store,
            None => JetStreamStore::open(client, self.lease.max(Duration::from_secs(5))).await?,
        };
        let began = Instant::now();
        let entry = jetstream_store.keys.entry(KEY).await?;
        let (revision, is_ours) = entry.map_or((0, false), |entry| (entry.revision, entry.value == self.id));
        if revision != self.seen.0 {
            self.seen = (revision, began);
        }
        let mut term = None;
        self.is_unbroken &= is_ours;
        if is_ours || revision == 0 || began.duration_since(self.seen.1) >= self.lease {
            jetstream_store.keys.update(KEY, self.id.clone().into(), revision).await?;
            self.terms += u64::from(!std::mem::replace(&mut self.is_unbroken, true));
            term =
                Some(Term { number: self.terms, ends: began + self.lease, jetstream_store: jetstream_store.clone() });
        }
        self.jetstream_store = Some(jetstream_store);
        Ok(term)
    }
}

/// Keeps `term` current, for ever.
pub async fn contend(client: Client, id: String, period: Duration, term: watch::Sender<Option<Term>>) {
    let lease = period.max(MIN_LEASE);
    let mut candidate =
        Contender { id, lease, jetstream_store: None, seen: (0, Instant::now()), terms: 0, is_unbroken: false };
    let mut beats = interval(lease / 4);
    let mut last_said = String::new();
    beats.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        beats.tick().await;
        let reason = timeout(lease.min(Duration::from_secs(10)), candidate.try_for_it(&client)).await;
        let reason = reason.unwrap_or_else(|_| Err(anyhow::anyhow!("JetStream did not answer")));
        let message = match &reason {
            Ok(Some(_)) => "leading".to_owned(),
            Ok(None) => "standing by".to_owned(),
            Err(error) => format!("cannot hold the lease: {error}"),
        };
        if message != last_said {
            if reason.is_ok() {
                info!("{message}")
            } else {
                warn!("{message}")
            }
            last_said = message;
        }
        if let Ok(current) = reason {
            term.send_replace(current);
        }
    }
}
