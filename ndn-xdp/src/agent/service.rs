//! The agent's loop.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::atomic::Ordering::SeqCst,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use serde_json::{Value, json, to_value};
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
    time::{MissedTickBehavior, interval, sleep},
};
use tracing::{info, warn};

use super::{
    Engine,
    control::{Instance, Request, Server},
    coordination::next_plan,
    links::Links,
    metrics,
};
use crate::{
    kernel::{Changes, Devices, Error, Interface, Mode, Pins},
    policy::Policy,
};

const TICK: Duration = Duration::from_millis(20);
const LINK_CHECK: Duration = Duration::from_millis(250);
const ALARM_CHECK: Duration = Duration::from_secs(1);
/// While Data flows, the ring buffer is read this often and the kernel wakes nobody.
const POLL: Duration = Duration::from_millis(1);
/// After this much quiet we ask to be woken. We poll as long again, for a program that had
/// already decided not to wake us.
const QUIET: Duration = Duration::from_millis(10);

pub struct Options {
    pub instance: Instance,
    pub interfaces: Vec<String>,
    /// Whether one that does not exist is awaited, and no error.
    pub allows_missing: bool,
    pub mode: Mode,
    pub policy: Policy,
    /// What SIGHUP reads.
    pub policy_file: Option<PathBuf>,
    pub metrics: Option<SocketAddr>,
    /// Whether a signal leaves the programs attached.
    pub keeps: bool,
    pub wants_trace: bool,
}

/// Attaches, and serves until a signal or `detach`.
pub fn run(options: Options) -> Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(serve(options))
}

async fn serve(options: Options) -> Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let (mut hang_up, mut hand_over) = (signal(SignalKind::hangup())?, signal(SignalKind::user_defined2())?);
    let mut changes = Changes::watch()?;
    let (devices, mut interfaces, mut missing) = (Devices::read()?, Vec::new(), Vec::new());
    for name in &options.interfaces {
        match Interface::named(name, &devices) {
            Err(Error::NoInterface { name, .. }) if options.allows_missing => missing.push(name),
            found => interfaces.push((name.clone(), found?)),
        }
    }
    let mut server = Server::bind(&options.instance)?;
    if let Some(address) = options.metrics {
        let listener =
            TcpListener::bind(address).await.with_context(|| format!("cannot serve metrics at {address}"))?;
        tokio::spawn(metrics::serve(listener, server.caller.clone()));
    }
    let pins = match options.instance.prepare_pins() {
        Err(error) if options.keeps => return Err(error).context("--keep needs the BPF file system"),
        Err(error) => {
            warn!("{error}; the store will be lost when the agent stops");
            None
        }
        Ok(pins) => Some(pins),
    };
    let started = start(options.policy, options.wants_trace, options.mode, pins.clone(), interfaces);
    let mut engine = started.inspect_err(|_| pins.iter().for_each(Pins::abandon_next))?;
    missing.into_iter().for_each(|name| engine.links.await_interface(name, None));
    for link in engine.interface_reports() {
        info!("serving on {} in {} mode", link.name, link.mode);
        link.xdp_tx_obstacle.inspect(|why| info!("{} replies by TC alone: {why}", link.name));
        link.obstacles.iter().for_each(|obstacle| warn!("{}: {}; {}", link.name, obstacle.why, obstacle.fix));
    }

    let mut bell = engine.events.doorbell()?;
    let [mut ticks, mut link_checks, mut alarm_checks] = [TICK, LINK_CHECK, ALARM_CHECK].map(|period| {
        let mut timer = interval(period);
        timer.set_missed_tick_behavior(MissedTickBehavior::Delay);
        timer
    });
    let (mut last_frame, mut keeps) = (Instant::now(), options.keeps);
    let farewell = loop {
        let drained = engine.drain();
        if drained.has_frames {
            last_frame = Instant::now();
        }
        engine.tables.live().agent_sleeps.store((last_frame.elapsed() >= QUIET).into(), SeqCst);
        let step = tokio::select! {
            _ = terminate.recv() => break None,
            _ = interrupt.recv() => break None,
            _ = hand_over.recv() => {
                keeps = true;
                break None;
            }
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
            _ = link_checks.tick() => engine.check_links(),
            _ = alarm_checks.tick() => engine.log_alarms(),
            _ = hang_up.recv() => {
                reload(&mut engine, options.policy_file.as_deref())
                    .unwrap_or_else(|error| warn!("{error:#}; the old policy stands"));
                bell = engine.events.doorbell()?;
                Ok(())
            }
            () = changes.announced() => engine.on_network_change(&changes.take()),
            Some((request, client)) = server.calls.recv() => {
                if matches!(request, Request::Detach) {
                    break Some(client);
                }
                // What changed before the command counts as before it.
                let caught_up = engine.on_network_change(&changes.take());
                let may_replace_ring = matches!(request, Request::PolicyLoad(_));
                // A client that has left needs no answer.
                _ = client.send(answer(&mut engine, request).map_err(|error| error.to_string()));
                if may_replace_ring {
                    bell = engine.events.doorbell()?;
                }
                caught_up
            }
        };
        step.unwrap_or_else(|error| warn!("{error}"));
    };

    if keeps && farewell.is_none() {
        info!("left the programs and the store in place");
    } else {
        engine.links.detach()?;
        info!("detached");
    }
    drop(server);
    if let Some(client) = farewell {
        _ = client.send(Ok(Value::Null));
        // Lets the client's task write the reply.
        sleep(Duration::from_millis(50)).await;
    }
    Ok(())
}

fn start(
    policy: Policy,
    wants_trace: bool,
    mode: Mode,
    pins: Option<Pins>,
    interfaces: Vec<(String, Interface)>,
) -> Result<Engine> {
    let mut engine = Engine::new(policy, wants_trace, mode, pins)?;
    for (name, interface) in interfaces {
        engine.links.attach(&mut engine.programs, name, interface)?;
    }
    Links::refresh_addresses(&mut engine.tables)?;
    engine.refresh_links()?;
    engine.links.switch_to(&mut engine.programs);
    // A pinned link is dead if its interface has gone, and left its index to this one.
    engine.refresh_links()?;
    Ok(engine)
}

fn reload(engine: &mut Engine, file: Option<&Path>) -> Result<()> {
    let policy = Policy::read(file.context("there is no file to reload, as the agent was started without --policy")?)?;
    answer(engine, Request::PolicyLoad(policy.into())).map(drop)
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
        Request::Explain(name) => to_value(engine.explain(name))?,
        Request::Hot => to_value(engine.hot())?,
        Request::Erase(prefix) => json!({ "erased": engine.erase(&prefix) }),
        Request::Detach => Value::Null,
    })
}
