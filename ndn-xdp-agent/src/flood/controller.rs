//! The flood controller's thread. It has one of its own, so that no command or other work of the agent can make
//! limits expire.

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    thread,
    thread::JoinHandle,
    time::Duration,
};

use anyhow::Result;
use bytemuck::Zeroable;
use ndn_xdp_common::{
    face::Direction,
    hash::Secret,
    pit::{Account, Peer},
    set_hash::SetHasher,
    time::Time,
    wire::envelope::{Endpoint, FlowKey, Transport},
};
use ndn_xdp_core::{
    defence::flooding::{FloodLimiter, FloodTables, Holder, LimitedHolder, Reading, START_UP, TICK},
    policy::{FaceUri, Policy},
};
use tokio::{
    sync::{mpsc, oneshot},
    time::{Instant, MissedTickBehavior, interval, sleep},
};

use super::blind_spots::BlindSpots;
use crate::{
    forwarder::{Address, Error, Forwarder, datasets::ForwarderFace},
    kernel,
    kernel::KernelFloodTables,
};

pub const MAX_LIMITS: usize = 100;
/// How often the forwarder is asked for the size of its PIT while much is pending, and otherwise.
const BUSY_POLL: Duration = Duration::from_millis(200);
const CALM_POLL: Duration = Duration::from_secs(5);
/// It is half of the time for which a face stays known.
const FACE_LIST_POLL: Duration = Duration::from_mins(5);

/// What the thread and the rest of the agent tell each other. Neither holds the lock for more than a copy.
#[derive(Default)]
pub struct Mailbox {
    pub limits: Vec<LimitedHolder>,
    pub forwarders_count: Option<u64>,
    /// Those that are to be sent a push-back alert.
    pub to_alert: Vec<Account>,
    pub has_been_alerted: bool,
    /// The interfaces whose leaving frames our programs see.
    watched_exits: Vec<u32>,
    has_face_list: bool,
}

pub struct FloodControl {
    mailbox: Arc<Mutex<Mailbox>>,
    flood_tables: KernelFloodTables,
    /// Dropping the sender stops the thread.
    thread: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

enum Report {
    Pit(Option<Reading>),
    Faces(Vec<FaceUri>),
}

struct Controller {
    limiter: FloodLimiter,
    flood_tables: KernelFloodTables,
    blind_spots: BlindSpots,
    hasher: Box<SetHasher>,
    capacity: u64,
    mailbox: Arc<Mutex<Mailbox>>,
}

fn lock(mailbox: &Mutex<Mailbox>) -> MutexGuard<'_, Mailbox> {
    mailbox.lock().unwrap_or_else(PoisonError::into_inner)
}

impl FloodControl {
    /// Limits hold from when it returns. Gives nothing if the policy has none.
    pub fn start(
        policy: &Policy,
        flood_tables: KernelFloodTables,
        (forwarder, secret): (Address, Secret),
        watched_exits: Vec<u32>,
    ) -> Result<Option<Self>> {
        let Some(limiter) = FloodLimiter::new(policy) else { return Ok(None) };
        let mailbox = Arc::new(Mutex::new(Mailbox { watched_exits, ..Mailbox::default() }));
        let capacity = policy.flooding.pit_capacity.0 as u64;
        let mut controller = Controller {
            limiter,
            flood_tables: flood_tables.clone(),
            blind_spots: BlindSpots::new()?,
            hasher: SetHasher::new(secret).into(),
            capacity,
            mailbox: mailbox.clone(),
        };
        controller.tick();
        let (stop, stopped) = oneshot::channel();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let run = move || runtime.block_on(controller.run(forwarder, stopped));
        Ok(Some(Self {
            mailbox,
            flood_tables,
            thread: Some((stop, thread::Builder::new().name("flood-control".into()).spawn(run)?)),
        }))
    }

    /// Call before the programs start work on an interface.
    pub fn watch(&mut self, exits: Vec<u32>) {
        let mut mailbox = lock(&self.mailbox);
        if !mailbox.has_face_list && exits.iter().any(|exit| !mailbox.watched_exits.contains(exit)) {
            self.flood_tables.set_starting_until(kernel::now().after(START_UP));
        }
        mailbox.watched_exits = exits;
    }

    pub fn mailbox(&self) -> MutexGuard<'_, Mailbox> {
        lock(&self.mailbox)
    }
}

impl Drop for FloodControl {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.thread.take() {
            drop(stop);
            // A panic there has been printed, and its limits have expired.
            _ = thread.join();
        }
    }
}

impl Controller {
    async fn run(mut self, forwarder: Address, mut stopped: oneshot::Receiver<()>) {
        let (sender, mut reports) = mpsc::channel(1);
        tokio::spawn(poll(forwarder, self.flood_tables.clone(), self.capacity, sender));
        let mut ticks = interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                _ = &mut stopped => return self.limiter.hand_over(&mut self.flood_tables),
                _ = ticks.tick() => self.tick(),
                Some(report) = reports.recv() => match report {
                    Report::Pit(reading) => self.limiter.on_reading(reading),
                    Report::Faces(faces) => self.on_faces(&faces),
                },
            }
        }
    }

    fn tick(&mut self) {
        let now = kernel::now();
        if std::mem::take(&mut lock(&self.mailbox).has_been_alerted) {
            self.limiter.on_alert(now);
        }
        let to_alert = self.limiter.tick(&mut self.flood_tables, now);
        if self.limiter.scan_time() == now {
            let watched_exits = lock(&self.mailbox).watched_exits.clone();
            // The forwarder's own count needs no sight of the answers.
            let is_in_danger = self.limiter.forwarders_count().is_some_and(|count| count >= self.capacity / 2);
            self.blind_spots.review(
                self.limiter.accounts(),
                (&watched_exits, is_in_danger),
                &mut self.flood_tables,
                now,
            );
            let limits = self.limiter.limits().take(MAX_LIMITS).collect();
            lock(&self.mailbox).limits = limits;
        }
        let mut mailbox = lock(&self.mailbox);
        mailbox.forwarders_count = self.limiter.forwarders_count();
        if !to_alert.is_empty() {
            mailbox.to_alert = to_alert;
        }
    }

    fn on_faces(&mut self, faces: &[FaceUri]) {
        let now = kernel::now();
        for face in faces {
            let (transport, to) = match *face {
                FaceUri::Ethernet(mac) => (Transport::ETHERNET, Endpoint { mac, ..Endpoint::zeroed() }),
                FaceUri::Udp(address) | FaceUri::Zoned(address, _) => (
                    if address.is_ipv4() { Transport::UDP4 } else { Transport::UDP6 },
                    Endpoint { ip: address.ip().into(), port: address.port().into(), ..Endpoint::zeroed() },
                ),
                FaceUri::Interface(_) => continue,
            };
            // A peer's `face` does not depend on its interface.
            let peer = Peer::of(&FlowKey { to, transport, ..FlowKey::zeroed() }, Direction::Out, (0, 0), &self.hasher);
            self.flood_tables.note_face(&peer, now);
        }
        lock(&self.mailbox).has_face_list = true;
        self.flood_tables.set_starting_until(Time(0));
    }
}

/// Reads the forwarder's PIT size and faces, for as long as anyone listens.
async fn poll(
    address: Address,
    flood_tables: KernelFloodTables,
    capacity: u64,
    reports: mpsc::Sender<Report>,
) -> Option<()> {
    let (forwarder, mut incoming) = Forwarder::new(address);
    // Nothing is routed to us, and a failed call tells of a closed connection.
    tokio::spawn(async move { while incoming.recv().await.is_some() {} });
    let mut next_list = Instant::now();
    loop {
        if Instant::now() >= next_list {
            let list = forwarder.faces().await;
            // A long list is much work for the forwarder, also when it fails.
            if !matches!(list, Err(Error::Unreachable(..))) {
                next_list = Instant::now() + FACE_LIST_POLL;
            }
            if let Ok(faces) = list {
                reports.send(Report::Faces(faces.iter().filter_map(ForwarderFace::uri).collect())).await.ok()?;
            }
        }
        let reading = forwarder.pit_size().await.ok().map(|(pending, age)| Reading {
            pending,
            at: Time(kernel::now().0.saturating_sub(age.as_nanos().try_into().unwrap_or(u64::MAX))),
        });
        reports.send(Report::Pit(reading)).await.ok()?;
        let next_calm = Instant::now() + CALM_POLL;
        let is_busy =
            || flood_tables.holding(Holder::All).pending().max(reading.map_or(0, |it| it.pending)) >= capacity / 8;
        sleep(BUSY_POLL).await;
        while Instant::now() < next_calm && !is_busy() {
            sleep(BUSY_POLL).await;
        }
    }
}
