//! The thread that checks signatures, within its share of a core.

use std::{
    sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError},
    thread,
    time::{Duration, SystemTime},
};

use ndn_xdp_core::defence::poisoning::{
    certificate::Certificate,
    check_queue::{CheckQueue, Load, Occasion},
    keyring::{CheckResult, Keyring},
};
use nix::time::ClockId;
use tokio::sync::Notify;

use super::job::Job;
use crate::kernel;

/// Certificates that may wait to be learned.
const MAX_CERTIFICATES: usize = 1024;

/// The thread holds it for one check at a time.
#[derive(Clone, Default)]
pub struct SharedKeyring(Arc<Mutex<Keyring>>);

impl SharedKeyring {
    pub fn lock(&self) -> MutexGuard<'_, Keyring> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

struct Work {
    check_queue: CheckQueue<Job>,
    certificates: Vec<Certificate>,
    learned: u64,
    done: Vec<(Job, CheckResult)>,
    is_checking: bool,
    is_closed: bool,
}

struct Shared {
    state: Mutex<Work>,
    has_work: Condvar,
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, Work> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The thread ends when this is dropped, and its jobs are forgotten.
pub struct Checker(Arc<Shared>);

impl Checker {
    /// `finished` is notified of each verdict.
    pub fn start(keyring: SharedKeyring, cpu_percent: f64, finished: Arc<Notify>) -> std::io::Result<Self> {
        let state = Work {
            check_queue: CheckQueue::new(cpu_percent),
            certificates: Vec::new(),
            learned: 0,
            done: Vec::new(),
            is_checking: false,
            is_closed: false,
        };
        let shared = Arc::new(Shared { state: Mutex::new(state), has_work: Condvar::new() });
        let theirs = shared.clone();
        thread::Builder::new().name("checker".into()).spawn(move || work(&theirs, &keyring, &finished))?;
        Ok(Self(shared))
    }

    pub fn has_room(&self, occasion: Occasion) -> bool {
        self.0.lock().check_queue.has_room(occasion)
    }

    pub fn load(&self) -> Load {
        self.0.lock().check_queue.load(kernel::now())
    }

    pub fn is_exhausted(&self) -> bool {
        self.0.lock().check_queue.is_exhausted(kernel::now())
    }

    /// Jobs whose verdicts have yet to be taken.
    pub fn queued(&self) -> usize {
        let state = self.0.lock();
        state.check_queue.len() + usize::from(state.is_checking) + state.done.len()
    }

    pub fn submit(&self, job: Job) {
        let occasion = job.occasion;
        let asker = job.asker;
        let mut state = self.0.lock();
        let job = Job { certificates_known: state.learned, ..job };
        state.check_queue.push(job, occasion, asker);
        self.0.has_work.notify_one();
    }

    /// Every job that is taken after this knows the certificate.
    pub fn learn(&self, certificate: Certificate) {
        let mut state = self.0.lock();
        if state.certificates.len() < MAX_CERTIFICATES {
            state.certificates.push(certificate);
            state.learned += 1;
        }
        self.0.has_work.notify_one();
    }

    pub fn has_learned_since(&self, job: &Job) -> bool {
        self.0.lock().learned != job.certificates_known
    }

    pub fn take_results(&self) -> Vec<(Job, CheckResult)> {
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

fn work(shared: &Shared, keyring: &SharedKeyring, finished: &Notify) {
    let mut state = shared.lock();
    let mut counted = cpu_time();
    loop {
        state.certificates.drain(..).for_each(|certificate| keyring.lock().learn(certificate));
        if state.is_closed {
            return;
        }
        let began = kernel::now();
        let job = match state.check_queue.next(began) {
            Ok(job) => job,
            Err(wait) => {
                let wait = wait.unwrap_or(Duration::from_hours(1));
                state = shared.has_work.wait_timeout(state, wait).unwrap_or_else(PoisonError::into_inner).0;
                continue;
            }
        };
        state.is_checking = true;
        drop(state);
        let result = keyring.lock().check(&job.data(), SystemTime::now());
        let used = cpu_time();
        state = shared.lock();
        state.check_queue.spend(used.saturating_sub(std::mem::replace(&mut counted, used)), began);
        state.done.push((job, result));
        state.is_checking = false;
        finished.notify_one();
    }
}
