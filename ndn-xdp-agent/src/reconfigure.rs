//! Changing the policy, the trust anchors and the store's size, one change at a time.
//!
//! Files are read on a thread of their own, and what must be done for each entry is done in slices.

use std::{path::PathBuf, sync::Arc, time::Duration};

use anyhow::{Context, Result, anyhow};
use ndn_xdp_core::{
    cache::Conforming,
    policy::{Policy, values::Count},
    store::Limits,
    text::FileError,
};
use ndn_xdp_files as files;
use tokio::{
    sync::{Mutex, Notify, watch},
    task::spawn_blocking,
    time::timeout,
};
use tracing::{info, warn};

use crate::{
    Engine, Setup, flood::pushback::Pushback, forwarder::Address, growth, handle::EngineHandle, kernel, kernel::Sizes,
    verification::Review,
};

/// For a file system that has stopped answering.
const READING: Duration = Duration::from_secs(20);

/// What the loop finds to be due.
#[derive(Default)]
pub struct Due {
    pub reload: Notify,
    pub trust: Notify,
    pub growth: Notify,
}

pub struct Reconfigurer {
    engine: EngineHandle,
    /// What SIGHUP reads.
    policy_file: Option<PathBuf>,
    pub forwarder: watch::Sender<Address>,
    turn: Mutex<()>,
}

impl Reconfigurer {
    pub fn new(engine: EngineHandle, policy_file: Option<PathBuf>, forwarder: Address) -> Self {
        Self { engine, policy_file, forwarder: watch::Sender::new(forwarder), turn: Mutex::new(()) }
    }

    /// Does whatever falls due, for ever.
    pub async fn serve(self: Arc<Self>, due: Arc<Due>) {
        loop {
            let (done, otherwise) = tokio::select! {
                () = due.reload.notified() => (self.reload().await, "the old policy stands"),
                () = due.trust.notified() => (self.reread_trust().await, "the old anchors and rules stand"),
                () = due.growth.notified() => (self.grow_store().await, "the store stays as large as it is"),
            };
            done.unwrap_or_else(|error| warn!("{error:#}; {otherwise}"));
        }
    }

    async fn reload(&self) -> Result<()> {
        let _turn = self.turn.lock().await;
        let load = async {
            let file = self.policy_file.clone();
            let file = file.context("there is no file to reload, as the agent was started without --policy")?;
            self.swap_policy(
                read_files(move || files::refuse_stream(&file).and_then(|()| files::read_policy(&file))).await?,
            )
            .await
        };
        self.note_load(load.await).await
    }

    /// On failure the old policy stands. The future must not be dropped, or the store may not conform to the new one.
    pub async fn load(&self, policy: Policy) -> Result<()> {
        let _turn = self.turn.lock().await;
        self.note_load(self.swap_policy(policy).await).await
    }

    /// The same for the running policy with another capacity.
    pub async fn resize(&self, capacity: usize) -> Result<()> {
        let _turn = self.turn.lock().await;
        let mut policy = self.engine.call(|engine| engine.cache.policy.clone()).await?;
        policy.store.capacity = capacity.to_string().parse::<Count<1, _>>().map_err(|cause| anyhow!(cause))?;
        self.swap_policy(policy).await
    }

    pub async fn note_load(&self, outcome: Result<()>) -> Result<()> {
        let trouble = outcome.as_ref().err().map(|error| format!("{error:#}"));
        self.engine.call(|engine| engine.troubles.policy = trouble).await?;
        outcome
    }

    async fn swap_policy(&self, policy: Policy) -> Result<()> {
        policy.check().map_err(|(key, cause)| anyhow!("{key}: {cause}"))?;
        let (setup, policy) = read_files(move || Ok((Setup::read(&policy)?, policy))).await?;
        let limits = policy.limits_within(kernel::stores_share());
        let forwarder = setup.forwarder.clone();
        let old_sizes = self.engine.call(|engine| engine.blueprint.sizes).await?;
        let sizes = old_sizes.max(Sizes::of(&policy, limits));
        if sizes != old_sizes {
            growth::grow(&self.engine, sizes).await?;
        }
        let swapped = self.engine.call(move |engine| swap(engine, policy, setup, limits)).await?;
        if let Ok(Some(review)) = swapped {
            self.review_store(review).await?;
        }
        // Even an attempt that failed may have replaced the admission policy's state.
        self.conform().await?;
        swapped?;
        if !self.forwarder.borrow().is_same(&forwarder) {
            self.forwarder.send_replace(forwarder);
        }
        info!("loaded a new policy");
        Ok(())
    }

    async fn reread_trust(&self) -> Result<()> {
        let _turn = self.turn.lock().await;
        let section = self.engine.call(|engine| engine.cache.policy.verification.clone()).await?;
        let trust = read_files(move || files::trust::read(&section)).await;
        let trouble = trust.as_ref().err().map(|error| format!("{error:#}"));
        self.engine.call(|engine| engine.troubles.trust = trouble).await?;
        let trust = trust?;
        let apply = |engine: &mut Engine| {
            let change = engine.fill.verification.prepare(&engine.cache.policy, trust)?;
            let review = change.map(|change| engine.fill.verification.apply(change, &engine.cache.policy));
            anyhow::Ok(review)
        };
        if let Some(review) = self.engine.call(apply).await?? {
            self.review_store(review).await?;
            self.engine.call(Engine::publish_policy).await??;
        }
        Ok(())
    }

    async fn grow_store(&self) -> Result<()> {
        let _turn = self.turn.lock().await;
        let Some(sizes) = self.engine.call(|engine| engine.next_sizes()).await? else { return Ok(()) };
        let grown = growth::grow(&self.engine, sizes).await;
        match grown.as_ref().map_err(ToString::to_string) {
            Ok(()) => info!("the store has grown to {} MiB", sizes.kernel_memory() >> 20),
            Err(cause) => {
                let stop_growing = |engine: &mut Engine| {
                    engine.limits.memory = engine.limits.memory.min(engine.blueprint.sizes.kernel_memory());
                    engine.troubles.growth = Some(cause);
                };
                self.engine.call(stop_growing).await?;
                self.conform().await?;
            }
        }
        grown
    }

    async fn review_store(&self, review: Review) -> Result<()> {
        let visit = move |engine: &mut Engine, (): &mut (), slots| {
            engine.fill.verification.review(&mut engine.cache.store, slots, review);
        };
        self.engine.sweep((), visit).await
    }

    async fn conform(&self) -> Result<()> {
        let conforming = self.engine.call(|engine| Conforming::to(engine.limits)).await?;
        self.engine.repeat(conforming, |engine, it| it.step(&mut engine.cache, kernel::now())).await.map(drop)
    }
}

async fn read_files<T: Send + 'static>(read: impl FnOnce() -> Result<T, FileError> + Send + 'static) -> Result<T> {
    let reading = timeout(READING, spawn_blocking(read)).await;
    Ok(reading.map_err(|_| anyhow!("the policy's files could not be read within {READING:?}"))???)
}

/// Changes all but the entries of the store. On failure the old policy stands.
fn swap(engine: &mut Engine, policy: Policy, setup: Setup, limits: Limits) -> Result<Option<Review>> {
    let Setup { model, pushback_key, trust, forwarder, network } = setup;
    let sender = Pushback::prepare(pushback_key)?;
    let change = engine.fill.verification.prepare(&policy, trust)?;
    let before = engine.cache.policy.clone();
    let model_before = engine.cache.detector.as_ref().map(|it| it.model.clone());
    engine.cache.set_policy(policy, limits, kernel::now());
    engine.cache.set_model(model);
    if let Err(error) = engine.publish_policy() {
        engine.cache.set_policy(before, engine.limits, kernel::now());
        engine.cache.set_model(model_before);
        engine.publish_policy()?;
        return Err(error.into());
    }

    // The new policy stands from here on.
    engine.limits = limits;
    engine.troubles.trust = None;
    engine.troubles.growth = None;
    engine.demand.list(engine.cache.policy.measured_prefixes());
    if before.faces.ethernet != engine.cache.policy.faces.ethernet {
        engine.tables.forget_faces(|face| face.is_answered == 0);
    }
    engine.pushback.set_sender(sender);
    engine.forwarder_client.set_address(forwarder);
    let review = change.map(|change| engine.fill.verification.apply(change, &engine.cache.policy));
    let policy = &engine.cache.policy;
    if (before.flooding != policy.flooding || before.forwarder != policy.forwarder)
        && let Err(error) = engine.restart_flood_control()
    {
        warn!("floods are not limited: {error}");
    }
    // If this fails, the next plan or period tries again.
    if let Err(error) = engine.set_coordination(network) {
        warn!("{error}");
    }
    Ok(review)
}
