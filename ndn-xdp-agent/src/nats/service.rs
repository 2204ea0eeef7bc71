//! A running controller. Each one hears every report, so a new leader can plan at once.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, Result};
use async_nats::{Client, Subscriber};
use futures_util::StreamExt;
use ndn_xdp_common::hash::Secret;
use ndn_xdp_core::{
    controller::{
        ReceivedReport, State,
        config::Config,
        message,
        message::{Error, MAX_REPORT, Report},
    },
    name::Name,
    policy::RouterName,
};
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::watch,
    time::{sleep_until, timeout},
};
use tracing::warn;

use super::{
    CONTROLLER, Login, PLANS, REPORTS,
    jetstream_store::STATUS,
    lease,
    lease::Term,
    log_health, parts,
    parts::Joiner,
    saver::Saver,
    status::{Listed, Status},
};

const MAX_ROUTERS: usize = 10_000;
/// A router is taken for dead when it has missed a report, and is half a period late for the next.
const SILENT_PERIODS: f64 = 2.5;
const NAMES_SHOWN: usize = 100;

struct Reporter {
    joiner: Joiner,
    heard: Instant,
    latest: Option<(Instant, Arc<[u8]>)>,
    has_been_named: bool,
}

#[derive(Default)]
struct Inbox {
    senders: HashMap<String, Reporter>,
    rejected: u64,
}

fn lock(inbox: &Mutex<Inbox>) -> MutexGuard<'_, Inbox> {
    inbox.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Inbox {
    fn take(&mut self, router: &str, part: &[u8], silence: Duration) {
        let now = Instant::now();
        if !self.senders.contains_key(router) {
            self.senders.retain(|_, sender| now - sender.heard < silence);
            if self.senders.len() >= MAX_ROUTERS || router.parse::<RouterName>().is_err() {
                return self.rejected += 1;
            }
        }
        let new = || Reporter { joiner: Joiner::default(), heard: now, latest: None, has_been_named: false };
        let sender = self.senders.entry(router.into()).or_insert_with(new);
        sender.heard = now;
        let checked = |report: Vec<u8>| Report::check(&report).map(|()| report);
        match sender.joiner.push(part, MAX_REPORT).and_then(|whole| whole.map(checked).transpose()) {
            Ok(Some(report)) => sender.latest = Some((now, report.into())),
            Ok(None) => {}
            Err(error) => {
                self.rejected += 1;
                if !std::mem::replace(&mut sender.has_been_named, true) {
                    warn!("refused a report of {router}: {error}");
                }
            }
        }
    }
}

async fn listen(mut reports: Subscriber, inbox: Arc<Mutex<Inbox>>, silence: Duration) {
    while let Some(part) = reports.next().await {
        lock(&inbox).take(part.subject.strip_prefix(REPORTS).unwrap_or_default(), &part.payload, silence);
    }
}

/// Serves until a signal.
pub async fn run(config: Config) -> Result<()> {
    let login = Login::read(&config.nats, CONTROLLER)?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    tokio::select! {
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
        failed = serve(config, login) => failed,
    }
}

async fn serve(config: Config, login: Login) -> Result<()> {
    let period = config.period.0;
    let (health, healths) = watch::channel(Ok(()));
    tokio::spawn(log_health(healths));
    let client = login.connect(period, &health).await;
    let inbox = Arc::default();
    tokio::spawn(listen(
        client.subscribe(format!("{REPORTS}*")).await?,
        Arc::clone(&inbox),
        period.mul_f64(SILENT_PERIODS),
    ));
    let host = nix::sys::utsname::uname()?.nodename().to_string_lossy().into_owned();
    let id = format!("{host}-{:08x}", rand::random::<u32>());
    let (term, mut terms) = watch::channel(None);
    tokio::spawn(lease::contend(client.clone(), id.clone(), period, term));

    let config = Arc::new(config);
    let secret = Secret(rand::random());
    let mut leader = Leader {
        id,
        config,
        client,
        inbox,
        secret,
        state: State::default(),
        saver: Saver::default(),
        term: 0,
        counted_until: None,
        silent_at: None,
    };
    // A controller that has only just started has not heard every router.
    let mut due = Instant::now() + period;
    loop {
        sleep_until(due.into()).await;
        let term = terms.wait_for(is_running).await?.clone().context("the lease was lost")?;
        let began = Instant::now();
        let has_planned = leader.take_up(&term).await? && leader.end_period(&term, &terms).await?;
        due = if has_planned { (due + period).max(began + period * 9 / 10) } else { Instant::now() + period / 4 };
    }
}

fn is_running(term: &Option<Term>) -> bool {
    term.as_ref().is_some_and(|term| Instant::now() < term.ends)
}

struct Leader {
    id: String,
    config: Arc<Config>,
    client: Client,
    inbox: Arc<Mutex<Inbox>>,
    secret: Secret,
    state: State,
    saver: Saver,
    /// The term that `state` belongs to.
    term: u64,
    counted_until: Option<Instant>,
    /// When reports were last found missing altogether.
    silent_at: Option<Instant>,
}

impl Leader {
    fn patience(&self) -> Duration {
        self.config.period.0.max(Duration::from_secs(1))
    }

    /// Reads what the last leader stored. False if that must be tried again.
    async fn take_up(&mut self, term: &Term) -> Result<bool> {
        if self.term == term.number {
            return Ok(true);
        }
        match term.jetstream_store.load().await {
            Ok(Some(stored)) => match message::decode(&stored) {
                Ok(state) => self.state = state,
                Err(error @ Error::Version(_)) => return Err(error).context("a newer controller has stored its state"),
                Err(error) => warn!("starting without the stored history, because {error}"),
            },
            Ok(None) => {}
            Err(error) => {
                warn!("cannot read the stored history: {error}");
                return Ok(false);
            }
        }
        self.term = term.number;
        self.counted_until = None;
        Ok(true)
    }

    /// False if there was nothing to plan from.
    async fn end_period(&mut self, term: &Term, terms: &watch::Receiver<Option<Term>>) -> Result<bool> {
        let began = Instant::now();
        let period = self.config.period.0;
        let latest = |(router, sender): (&String, &Reporter)| {
            let (at, report) =
                sender.latest.clone().filter(|latest| began - latest.0 < period.mul_f64(SILENT_PERIODS))?;
            Some((router.clone(), report, self.counted_until.map_or(began - at < period, |until| at > until)))
        };
        let mut reports: Vec<(String, Arc<[u8]>, bool)> = lock(&self.inbox).senders.iter().filter_map(latest).collect();
        if !reports.iter().any(|report| report.2) {
            self.silent_at = Some(began);
            return Ok(false);
        }
        reports.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        let is_silent =
            |monitor: &&RouterName| reports.binary_search_by(|report| report.0.as_str().cmp(monitor.as_str())).is_err();
        let routers = reports.len();
        let silent_monitors = self.config.monitors.iter().filter(is_silent).cloned().collect();

        // After an outage the routers come back one by one. A monitor that is late must not lose its names.
        if !Vec::is_empty(&silent_monitors) && self.silent_at.is_some_and(|at| began - at < period * 5 / 4) {
            return Ok(false);
        }
        self.counted_until = Some(began);

        let mut state = std::mem::take(&mut self.state);
        let config = self.config.clone();
        let secret = self.secret;
        let work = move || {
            let heard: Vec<ReceivedReport<'_>> = reports
                .iter()
                .map(|(router, report, is_new)| ReceivedReport { router, report, is_new: *is_new })
                .collect();
            let plan = state.end_period(&config, &heard, &secret);
            (plan, message::encode(&state), state)
        };
        let (plan, stored, state) = tokio::task::spawn_blocking(work).await?;
        self.state = state;
        if !is_running(&terms.borrow()) {
            return Ok(true);
        }
        let status = serde_json::to_vec(&self.status(routers, silent_monitors, began))?;
        let publish = async { anyhow::Ok(parts::publish(&self.client, PLANS, &plan).await?) };
        // A period that routers have acted on is stored, unless JetStream alone is failing or slow.
        self.saver.save(stored, term, terms.clone(), self.patience()).await;
        let put_status = async { anyhow::Ok(term.jetstream_store.keys.put(STATUS, status.into()).await?) };
        if let Err(error) = timeout(self.patience(), put_status).await.map_err(Into::into).flatten() {
            warn!("cannot store the status: {error}");
        }
        if is_running(&terms.borrow())
            && let Err(error) = timeout(self.patience(), publish).await.map_err(Into::into).flatten()
        {
            warn!("cannot publish the plan: {error}");
        }
        Ok(true)
    }

    fn status(&self, routers: usize, silent_monitors: Vec<RouterName>, began: Instant) -> Status {
        // The status is one message.
        let shown = NAMES_SHOWN.min(self.client.server_info().max_payload / 4096);
        let best = self.state.assignment.iter().take(shown);
        Status {
            leader: self.id.clone(),
            leader_pid: std::process::id(),
            updated: humantime::format_rfc3339_seconds(SystemTime::now()).to_string(),
            periods: self.state.periods,
            history: self.state.history(),
            routers,
            silent_monitors,
            rejected: lock(&self.inbox).rejected,
            seconds: began.elapsed().as_secs_f64(),
            white_list: self.state.assignment.len(),
            names: best
                .map(|(name, monitor)| Listed { name: Name::from_components(name), monitor: monitor.clone() })
                .collect(),
        }
    }
}
