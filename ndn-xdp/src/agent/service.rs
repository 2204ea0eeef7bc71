//! The agent's loop.

use std::{
    sync::atomic::Ordering::SeqCst,
    time::{Duration, Instant},
};

use anyhow::Result;
use serde_json::{Value, json, to_value};
use tokio::{
    signal::unix::{SignalKind, signal},
    time::{MissedTickBehavior, interval, sleep},
};
use tracing::{info, warn};

use super::{
    Engine,
    control::{Instance, Request, Server},
    coordination::next_plan,
    links::Links,
};
use crate::{
    kernel::{Changes, Interface, Mode},
    policy::Policy,
};

const TICK: Duration = Duration::from_millis(20);
/// The kernel sends no notice when a veth's peer stops polling, so we also ask.
const LINK_CHECK: Duration = Duration::from_millis(500);
/// While Data flows, the ring buffer is read this often and the kernel wakes nobody.
const POLL: Duration = Duration::from_millis(1);
/// After this much quiet we ask to be woken. We poll as long again, for a program that had
/// already decided not to wake us.
const QUIET: Duration = Duration::from_millis(10);

pub struct Options {
    pub instance: Instance,
    pub interfaces: Vec<String>,
    pub mode: Mode,
    pub policy: Policy,
    pub wants_trace: bool,
}

/// Attaches, and serves until a signal or `detach`.
pub fn run(options: Options) -> Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(serve(options))
}

async fn serve(options: Options) -> Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let changes = Changes::watch()?;
    let interfaces: Vec<Interface> =
        options.interfaces.iter().map(|name| Interface::named(name)).collect::<Result<_, _>>()?;
    let mut engine = Engine::new(options.policy, options.wants_trace)?;
    let mut server = Server::bind(&options.instance)?;
    for interface in interfaces {
        engine.links.attach(&mut engine.programs, interface, options.mode)?;
    }
    Links::refresh_addresses(&mut engine.tables)?;
    engine.links.refresh(&mut engine.tables)?;
    for link in engine.links.report() {
        info!("serving on {} in {} mode", link.name, link.mode);
        link.xdp_tx_obstacle.inspect(|why| info!("{} replies by TC alone: {why}", link.name));
    }

    let mut bell = engine.events.doorbell()?;
    let (mut ticks, mut link_checks) = (interval(TICK), interval(LINK_CHECK));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    link_checks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut last_frame = Instant::now();
    let farewell = loop {
        let drained = engine.drain();
        if drained.has_frames {
            last_frame = Instant::now();
        }
        engine.tables.live().agent_sleeps.store((last_frame.elapsed() >= QUIET).into(), SeqCst);
        let step = tokio::select! {
            _ = terminate.recv() => break None,
            _ = interrupt.recv() => break None,
            () = tokio::task::yield_now(), if drained.has_more => Ok(()),
            () = sleep(POLL), if last_frame.elapsed() < 2 * QUIET => Ok(()),
            () = bell.rung() => Ok(()),
            () = engine.verifier.finished.notified() => Ok(()),
            plan = next_plan(&mut engine.coordination) => engine.on_plan(plan),
            news = engine.errands.next() => {
                engine.on_news(news);
                Ok(())
            }
            _ = ticks.tick() => engine.tick(),
            _ = link_checks.tick() => engine.links.refresh(&mut engine.tables),
            () = changes.next() => {
                engine.links.refresh(&mut engine.tables).and(Links::refresh_addresses(&mut engine.tables))
            }
            Some((request, client)) = server.calls.recv() => {
                if matches!(request, Request::Detach) {
                    break Some(client);
                }
                let may_replace_ring = matches!(request, Request::PolicyLoad(_));
                // A client that has left needs no answer.
                _ = client.send(answer(&mut engine, request).map_err(|error| error.to_string()));
                if may_replace_ring {
                    bell = engine.events.doorbell()?;
                }
                Ok(())
            }
        };
        step.unwrap_or_else(|error| warn!("{error}"));
    };

    engine.links.detach();
    drop(server);
    info!("detached");
    if let Some(client) = farewell {
        _ = client.send(Ok(Value::Null));
        // Lets the client's task write the reply.
        sleep(Duration::from_millis(50)).await;
    }
    Ok(())
}

fn answer(engine: &mut Engine, request: Request) -> Result<Value> {
    // What the forwarder sent before the command counts as before it.
    engine.drain();
    Ok(match request {
        Request::Status => to_value(engine.status()?)?,
        Request::PolicyShow => to_value(&engine.cache.policy)?,
        Request::PolicyLoad(policy) => {
            policy.check().map_err(|(key, cause)| anyhow::anyhow!("{key}: {cause}"))?;
            engine.apply(*policy)?;
            info!("loaded a new policy");
            Value::Null
        }
        Request::List(prefix) => to_value(engine.list(&prefix))?,
        Request::Erase(prefix) => json!({ "erased": engine.erase(&prefix) }),
        Request::Detach => Value::Null,
    })
}
