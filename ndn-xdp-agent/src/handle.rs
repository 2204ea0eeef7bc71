//! How other threads use the engine. The loop runs one short job at a time, and takes the kernel's events between any two.

use std::{
    ops::Range,
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow};
use tokio::sync::{mpsc, oneshot};

use crate::Engine;

/// How long a slice of long work keeps the loop. The ring buffer holds about 100 ms of Data at 1 Gb/s.
const SLICE: Duration = Duration::from_millis(4);
/// The slots of one step of a sweep.
pub const STEP: u32 = 256;

pub enum Call {
    Job(Box<dyn FnOnce(&mut Engine) + Send>),
    /// The sender is told once the programs are gone.
    Detach(oneshot::Sender<()>),
}

#[derive(Clone)]
pub struct EngineHandle(mpsc::Sender<Call>);

impl EngineHandle {
    pub fn new() -> (Self, mpsc::Receiver<Call>) {
        let (sender, calls) = mpsc::channel(16);
        (Self(sender), calls)
    }

    async fn exchange<T>(&self, call: Call, reply: oneshot::Receiver<T>) -> Result<T> {
        // If the loop has ended, the reply's sender is dropped with the call.
        _ = self.0.send(call).await;
        reply.await.map_err(|_| anyhow!("the agent is stopping"))
    }

    pub async fn detach(&self) -> Result<()> {
        let (sender, reply) = oneshot::channel();
        self.exchange(Call::Detach(sender), reply).await
    }

    /// `job` must take no longer than a few slices, whatever the size of the store.
    pub async fn call<T: Send + 'static>(&self, job: impl FnOnce(&mut Engine) -> T + Send + 'static) -> Result<T> {
        let (sender, reply) = oneshot::channel();
        // A caller that has left needs no answer.
        self.exchange(Call::Job(Box::new(move |engine| _ = sender.send(job(engine)))), reply).await
    }

    /// Repeats `step` until it gives true. If the future is dropped, the work ends with the slice that is under way.
    pub async fn repeat<S: Send + 'static>(
        &self,
        mut state: S,
        step: impl Fn(&mut Engine, &mut S) -> bool + Copy + Send + 'static,
    ) -> Result<S> {
        loop {
            let slice = move |engine: &mut Engine| {
                let began = Instant::now();
                let mut is_done = false;
                while !is_done && began.elapsed() < SLICE {
                    is_done = step(engine, &mut state);
                }
                (state, is_done)
            };
            match self.call(slice).await? {
                (last, true) => return Ok(last),
                (next, false) => state = next,
            }
        }
    }

    /// Visits every slot of the store. An entry that stays throughout is seen once; one that comes or goes may not be.
    pub async fn sweep<S: Send + 'static>(
        &self,
        state: S,
        visit: impl Fn(&mut Engine, &mut S, Range<u32>) + Copy + Send + 'static,
    ) -> Result<S> {
        let step = move |engine: &mut Engine, (state, next): &mut (S, u32)| {
            visit(engine, state, *next..*next + STEP);
            *next += STEP;
            *next >= engine.cache.store.slot_count()
        };
        Ok(self.repeat((state, 0), step).await?.0)
    }
}
