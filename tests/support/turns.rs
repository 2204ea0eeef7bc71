//! Which tests may run side by side. `cargo xtask test` starts them all at once, and they wait here.

use std::{
    collections::BTreeSet,
    sync::{Condvar, LazyLock, Mutex, PoisonError},
};

/// The order is that in which they are let in, so that no long test starts last.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// It needs the cores to itself.
    Alone,
    /// It runs traffic for many seconds, mostly waiting for the clock.
    Long,
    Live,
    /// It only computes, and is run at the lowest priority, in the time that the others leave.
    Background,
}

/// Tests that only compute, at one time.
const BACKGROUND_PLACES: usize = 2;

/// Tests that use the kernel, at one time. With more than one for each core, they stall each other's traffic, and
/// the suite ends only a tenth sooner.
fn live_places() -> usize {
    static PLACES: LazyLock<usize> =
        LazyLock::new(|| std::thread::available_parallelism().map_or(2, usize::from).clamp(2, 4));
    *PLACES
}

struct Queue {
    waiting: BTreeSet<(Kind, u64)>,
    running: Vec<Kind>,
    tickets: u64,
}

static QUEUE: Mutex<Queue> = Mutex::new(Queue { waiting: BTreeSet::new(), running: Vec::new(), tickets: 0 });
static HAS_CHANGED: Condvar = Condvar::new();

impl Queue {
    fn lets_in(&self, ticket: (Kind, u64)) -> bool {
        let is_in_same_line = |other: Kind| (other == Kind::Background) == (ticket.0 == Kind::Background);
        let running = self.running.iter().filter(|&&other| is_in_same_line(other)).count();
        let has_alone = || self.running.contains(&Kind::Alone) || self.waiting.iter().any(|it| it.0 == Kind::Alone);
        let has_place = match ticket.0 {
            Kind::Alone => running == 0,
            Kind::Long | Kind::Live => running < live_places() && !self.running.contains(&Kind::Alone),
            // Two cores may be two threads of one, and then even the lowest priority slows the other.
            Kind::Background => running < BACKGROUND_PLACES && !has_alone(),
        };
        has_place && self.waiting.iter().find(|other| is_in_same_line(other.0)) == Some(&ticket)
    }
}

pub struct Turn(Kind, std::time::Instant);

pub fn take(kind: Kind) -> Turn {
    let mut queue = QUEUE.lock().unwrap_or_else(PoisonError::into_inner);
    queue.tickets += 1;
    let ticket = (kind, queue.tickets);
    queue.waiting.insert(ticket);
    queue = HAS_CHANGED.wait_while(queue, |queue| !queue.lets_in(ticket)).unwrap_or_else(PoisonError::into_inner);
    queue.waiting.remove(&ticket);
    queue.running.push(kind);
    HAS_CHANGED.notify_all();
    Turn(kind, std::time::Instant::now())
}

/// Raises the priority of this test's thread, and of all that it starts. For a light test that a stall would spoil.
pub fn run_before_others() {
    let thread = nix::unistd::gettid().to_string();
    let renice = std::process::Command::new("renice").args(["--priority", "-8", "--pid", &thread]).output().unwrap();
    assert!(renice.status.success(), "{}", String::from_utf8_lossy(&renice.stderr));
}

impl Drop for Turn {
    fn drop(&mut self) {
        if std::env::var_os("NDN_XDP_TIMES").is_some() {
            let test = std::thread::current().name().unwrap_or_default().to_owned();
            super::say(&format!("{:.1} s in {test}", self.1.elapsed().as_secs_f64()));
        }
        let mut queue = QUEUE.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(place) = queue.running.iter().position(|&kind| kind == self.0) {
            queue.running.remove(place);
        }
        HAS_CHANGED.notify_all();
    }
}
