//! The agent's loop.

use std::{
    net::{SocketAddr, TcpListener},
    path::PathBuf,
    sync::{Arc, atomic::Ordering::SeqCst},
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, Result};
use ndn_xdp_core::{defence::poisoning::trust::Trust, policy::Policy};
use sd_notify::NotifyState;
use tokio::{
    signal::unix::{SignalKind, signal},
    time::{MissedTickBehavior, interval, sleep},
};
use tracing::{info, warn};

use crate::{
    Engine,
    control::{
        alarms::AlarmLog,
        server,
        socket::{Instance, SocketGuard},
        status,
    },
    coordination::next_plan,
    handle::{Call, EngineHandle},
    interfaces::Interfaces,
    kernel,
    kernel::{Changes, Devices, Error, Interface, Mode},
    reconfigure::{Due, Reconfigurer},
    steering::Steering,
    trust_watch::TrustWatch,
};

const TICK: Duration = Duration::from_millis(20);
const INTERFACE_CHECK: Duration = Duration::from_millis(250);
const ALARM_CHECK: Duration = Duration::from_secs(1);
/// While Data flows, the ring buffer is read this often and the kernel wakes nobody.
const POLL: Duration = Duration::from_millis(1);
/// After this much quiet we ask to be woken. We poll as long again, for a program that had
/// already decided not to wake us.
const QUIET: Duration = Duration::from_millis(10);

pub struct Options {
    /// The built BPF programs.
    pub object: &'static [u8],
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
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hang_up = signal(SignalKind::hangup())?;
    let mut hand_over = signal(SignalKind::user_defined2())?;
    let mut changes = Changes::watch()?;
    let devices = Devices::read()?;
    let mut interfaces = Vec::new();
    let mut missing = Vec::new();
    for name in &options.interfaces {
        match Interface::named(name, &devices) {
            Err(Error::NoInterface { name, .. }) if options.allows_missing => missing.push(name),
            found => interfaces.push((name.clone(), found?)),
        }
    }
    let (claim, socket) = SocketGuard::take(&options.instance)?;
    let listen = |address| TcpListener::bind(address).with_context(|| format!("cannot serve metrics at {address}"));
    let metrics = options.metrics.map(listen).transpose()?;
    let pins = match options.instance.prepare_pins() {
        Err(error) if options.keeps => return Err(error).context("--keep needs the BPF file system"),
        Err(error) => {
            warn!("{error}; the store will be lost when the agent stops");
            None
        }
        Ok(pins) => Some(pins),
    };
    let steering = inherited_steering(&options.instance);
    let started = Engine::new(options.object, options.policy, options.wants_trace, options.mode, pins.clone())
        .and_then(|engine| attach(engine, steering, interfaces));
    let mut engine = started.inspect_err(|_| {
        if let Some(pins) = &pins {
            pins.abandon_next();
        }
    })?;
    missing.into_iter().for_each(|name| engine.interfaces.await_interface(name, None));
    for interface in status::interface_reports(&engine)? {
        info!("serving on {} in {} mode", interface.name, interface.mode);
        if let Some(why) = &interface.xdp_tx_obstacle {
            info!("{} replies by TC alone: {why}", interface.name);
        }
        interface.obstacles.iter().for_each(|obstacle| warn!("{}: {}; {}", interface.name, obstacle.why, obstacle.fix));
    }

    let (handle, mut calls) = EngineHandle::new();
    let due = Arc::new(Due::default());
    let reconfigurer = Reconfigurer::new(handle.clone(), options.policy_file, engine.forwarder_client.address.clone());
    server::start(handle, reconfigurer, due.clone(), &options.instance, (socket, metrics))?;

    // It does nothing unless systemd has started us.
    sd_notify::notify(false, &[NotifyState::Ready])
        .unwrap_or_else(|error| warn!("cannot tell systemd that we serve: {error}"));

    let ring_buffer = engine.events.readiness()?;
    let [mut ticks, mut interface_checks, mut alarm_checks] = [TICK, INTERFACE_CHECK, ALARM_CHECK].map(|period| {
        let mut timer = interval(period);
        timer.set_missed_tick_behavior(MissedTickBehavior::Delay);
        timer
    });
    let mut last_frame = Instant::now();
    let mut keeps = options.keeps;
    let mut alarm_log = AlarmLog::default();
    let mut trust_watch = TrustWatch::new(kernel::now());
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
            () = ring_buffer.ready() => Ok(()),
            () = engine.fill.verification.finished.notified() => Ok(()),
            plan = next_plan(&mut engine.coordination) => engine.on_plan(plan),
            event = engine.forwarder_client.next() => {
                engine.on_forwarder_event(event);
                Ok(())
            }
            _ = ticks.tick() => {
                if engine.next_sizes().is_some() {
                    due.growth.notify_one();
                }
                engine.tick()
            }
            _ = interface_checks.tick() => engine.check_interfaces(),
            _ = alarm_checks.tick() => {
                watch_trust(&mut trust_watch, &engine.fill.verification.trust, &due);
                alarm_log.update(&mut engine)
            }
            _ = hang_up.recv() => {
                due.reload.notify_one();
                Ok(())
            }
            () = changes.announced() => engine.on_network_change(&changes.take()),
            Some(call) = calls.recv() => match call {
                Call::Detach(client) => break Some(client),
                Call::Job(job) => {
                    // What changed, and what the forwarder sent, before a command counts as before it.
                    let caught_up = engine.on_network_change(&changes.take());
                    engine.drain();
                    job(&mut engine);
                    caught_up
                }
            },
        };
        step.unwrap_or_else(|error| warn!("{error}"));
    };

    if keeps && farewell.is_none() {
        info!("left the programs and the store in place");
    } else {
        engine.interfaces.detach()?;
        options.instance.forget_steering();
        info!("detached");
    }
    drop(claim);
    if let Some(client) = farewell {
        _ = client.send(());
        // Lets the control thread write the reply.
        sleep(Duration::from_millis(50)).await;
    }
    Ok(())
}

fn attach(mut engine: Engine, steering: Steering, interfaces: Vec<(String, Interface)>) -> Result<Engine> {
    engine.steer(steering)?;
    for (name, interface) in interfaces {
        engine.interfaces.attach(&mut engine.programs, name, interface)?;
    }
    Interfaces::refresh_addresses(&mut engine.tables)?;
    engine.refresh_interfaces()?;
    engine.interfaces.switch_to(&mut engine.programs);
    // A pinned link is dead if its interface has gone, and left its index to this one.
    engine.refresh_interfaces()?;
    Ok(engine)
}

/// What the operator had ordered of the programs that are still attached.
fn inherited_steering(instance: &Instance) -> Steering {
    let file = instance.steering_file();
    if !instance.pins().is_attached() || !file.exists() {
        instance.forget_steering();
        return Steering::default();
    }
    Steering::read(&file).unwrap_or_else(|error| {
        warn!("{error:#}; the blocks, weights and switches that commands had set are lifted");
        Steering::default()
    })
}

fn watch_trust(watch: &mut TrustWatch, trust: &Arc<Trust>, due: &Due) {
    let now = kernel::now();
    if watch.is_refresh_due(trust, now) {
        due.trust.notify_one();
    }
    if watch.is_warning_due(trust, now) {
        for warning in trust.warnings(SystemTime::now()) {
            warn!("{warning}");
        }
    }
}
