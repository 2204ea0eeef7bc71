//! The thread that checks signatures, within its share of a core.

use std::{
    sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError},
    thread,
    time::{Duration, SystemTime},
};

use nix::time::ClockId;
use tokio::sync::Notify;

use super::job::Job;
use crate::{
    defence::poisoning::{
        backlog::{Backlog, Occasion},
        certificate::Certificate,
        keyring::{Keyring, Verdict},
        trust::Trust,
    },
    kernel,
};

/// Certificates that may wait to be learned.
const MAX_CERTIFICATES: usize = 1024;

struct Desk {
    backlog: Backlog<Job>,
    certificates: Vec<Certificate>,
    learned: u64,
    done: Vec<(Job, Verdict)>,
    is_checking: bool,
    is_closed: bool,
}

struct Shared {
    desk: Mutex<Desk>,
    has_work: Condvar,
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, Desk> {
        self.desk.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The thread ends when this is dropped, and its jobs are forgotten.
pub struct Checker(Arc<Shared>);

impl Checker {
    /// `finished` is notified of each verdict.
    pub fn start(trust: Arc<Trust>, cpu_percent: f64, finished: Arc<Notify>) -> std::io::Result<Self> {
        let desk = Desk {
            backlog: Backlog::new(cpu_percent),
            certificates: Vec::new(),
            learned: 0,
            done: Vec::new(),
            is_checking: false,
            is_closed: false,
        };
        let shared = Arc::new(Shared { desk: Mutex::new(desk), has_work: Condvar::new() });
        let theirs = shared.clone();
        thread::Builder::new().name("checker".into()).spawn(move || work(&theirs, Keyring::new(trust), &finished))?;
        Ok(Self(shared))
    }

    pub fn has_room(&self, occasion: Occasion) -> bool {
        self.0.lock().backlog.has_room(occasion)
    }

    pub fn is_exhausted(&self) -> bool {
        self.0.lock().backlog.is_exhausted(kernel::now())
    }

    /// Jobs whose verdicts have yet to be taken.
    pub fn queued(&self) -> usize {
        let desk = self.0.lock();
        desk.backlog.len() + usize::from(desk.is_checking) + desk.done.len()
    }

    pub fn submit(&self, job: Job) {
        let (occasion, asker, mut desk) = (job.occasion, job.asker, self.0.lock());
        let job = Job { certificates_known: desk.learned, ..job };
        desk.backlog.push(job, occasion, asker);
        self.0.has_work.notify_one();
    }

    /// Every job that is taken after this knows the certificate.
    pub fn learn(&self, certificate: Certificate) {
        let mut desk = self.0.lock();
        if desk.certificates.len() < MAX_CERTIFICATES {
            desk.certificates.push(certificate);
            desk.learned += 1;
        }
        self.0.has_work.notify_one();
    }

    pub fn has_learned_since(&self, job: &Job) -> bool {
        self.0.lock().learned != job.certificates_known
    }

    pub fn take_verdicts(&self) -> Vec<(Job, Verdict)> {
        std::mem::take(&mut self.0.lock().done)
    }
}

impl Drop for Checker {
    fn drop(&mut self) {
        self.0.lock().is_closed = true;
        self.0.has_work.notify_one();
    }
}

fn cpu_time() -> Duration {
    ClockId::CLOCK_THREAD_CPUTIME_ID.now().map_or(Duration::ZERO, Into::into)
}

fn work(shared: &Shared, mut keyring: Keyring, finished: &Notify) {
    let (mut desk, mut charged) = (shared.lock(), cpu_time());
    while !desk.is_closed {
        desk.certificates.drain(..).for_each(|certificate| keyring.learn(certificate));
        let began = kernel::now();
        let job = match desk.backlog.next(began) {
            Ok(job) => job,
            Err(wait) => {
                let wait = wait.unwrap_or(Duration::from_hours(1));
                desk = shared.has_work.wait_timeout(desk, wait).unwrap_or_else(PoisonError::into_inner).0;
                continue;
            }
        };
        desk.is_checking = true;
        drop(desk);
        let verdict = keyring.check(&job.data(), SystemTime::now());
        let used = cpu_time();
        desk = shared.lock();
        desk.backlog.spend(used.saturating_sub(std::mem::replace(&mut charged, used)), began);
        desk.done.push((job, verdict));
        desk.is_checking = false;
        finished.notify_one();
    }
}
