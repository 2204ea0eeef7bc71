//! Which tests may run side by side. `cargo xtask test` starts them all at once, and they wait here.
//!
//! The aim is to keep every core busy, and yet to hold up no traffic. So most tests that run together are waiting for the
//! clock, and whatever only computes has a low priority.

use std::{
    cell::RefCell,
    collections::BTreeSet,
    sync::{Condvar, LazyLock, Mutex, PoisonError},
    time::{Duration, Instant},
};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// No other test may use the kernel meanwhile. These go first.
    Alone,
    /// Its traffic takes half of a core or more.
    Heavy,
    /// It runs light traffic for many seconds, mostly waiting for the clock.
    Long,
    /// Most of it is the BPF verifier's work at the start of an agent.
    Short,
    /// It only computes. Its commands have the lowest priority, and take the time that the others leave.
    Background,
}

impl Kind {
    /// How many run at one time.
    fn places(self) -> usize {
        static CORES: LazyLock<usize> =
            LazyLock::new(|| std::thread::available_parallelism().map_or(2, usize::from).clamp(2, 4));
        match self {
            Self::Alone => 1,
            Self::Heavy => *CORES / 2,
            Self::Long => *CORES + 1,
            Self::Short | Self::Background => *CORES,
        }
    }
}

struct Queue {
    waiting: BTreeSet<(Kind, u64)>,
    running: Vec<Kind>,
    tickets: u64,
}

static QUEUE: Mutex<Queue> = Mutex::new(Queue { waiting: BTreeSet::new(), running: Vec::new(), tickets: 0 });
static HAS_CHANGED: Condvar = Condvar::new();
/// By then every test has joined the queue. A long one that got in before would keep those waiting that must run alone.
static OPENS: LazyLock<Instant> = LazyLock::new(|| Instant::now() + Duration::from_millis(500));

impl Queue {
    fn lets_in(&self, ticket: (Kind, u64)) -> bool {
        let kind = ticket.0;
        let is_first = self.waiting.iter().find(|other| other.0 == kind) == Some(&ticket);
        let running = |kind: Kind| self.running.iter().filter(|&&other| other == kind).count();
        // Short tests wait a little too, which leaves a core idle once the long ones have ended.
        let is_last_kind = kind == Kind::Short && running(Kind::Long) + running(Kind::Heavy) == 0;
        let has_place = running(kind) < kind.places() * if is_last_kind { 2 } else { 1 };
        let is_kept_out = match kind {
            Kind::Alone => self.running.iter().any(|&other| other != Kind::Background),
            Kind::Heavy | Kind::Long | Kind::Short => {
                self.running.contains(&Kind::Alone) || self.waiting.iter().any(|other| other.0 == Kind::Alone)
            }
            Kind::Background => false,
        };
        is_first && has_place && !is_kept_out
    }
}

struct Turn {
    kind: Kind,
    test: String,
    began: Instant,
}

thread_local! {
    /// Each test has a thread of its own, so its turn ends with it.
    static TURN: RefCell<Option<Turn>> = const { RefCell::new(None) };
}

/// Waits for a turn that lasts for the rest of the test. It gives up any turn that the test had.
pub fn take(kind: Kind) {
    TURN.set(None);
    let mut queue = QUEUE.lock().unwrap_or_else(PoisonError::into_inner);
    queue.tickets += 1;
    let ticket = (kind, queue.tickets);
    queue.waiting.insert(ticket);
    let to_opening = OPENS.saturating_duration_since(Instant::now());
    queue = HAS_CHANGED.wait_timeout_while(queue, to_opening, |_| true).unwrap_or_else(PoisonError::into_inner).0;
    queue = HAS_CHANGED.wait_while(queue, |queue| !queue.lets_in(ticket)).unwrap_or_else(PoisonError::into_inner);
    queue.waiting.remove(&ticket);
    queue.running.push(kind);
    HAS_CHANGED.notify_all();
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    TURN.set(Some(Turn { kind, test, began: Instant::now() }));
}

/// Call before computing. A test that has no turn yet waits for one in the background. Gives the turn that it has.
pub fn ensure() -> Kind {
    TURN.with_borrow(|turn| turn.as_ref().map(|turn| turn.kind)).unwrap_or_else(|| {
        take(Kind::Background);
        Kind::Background
    })
}

/// Raises the priority of this test's thread, and of all that it starts. For a light test that a stall would spoil.
pub fn run_before_others() {
    ndn_xdp_lab::priority::set(nix::unistd::gettid(), -8).unwrap();
}

impl Drop for Turn {
    fn drop(&mut self) {
        if std::env::var_os("NDN_XDP_TIMES").is_some() {
            super::say(&format!("{:.1} s in {}", self.began.elapsed().as_secs_f64(), self.test));
        }
        let mut queue = QUEUE.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(place) = queue.running.iter().position(|&kind| kind == self.kind) {
            queue.running.remove(place);
        }
        HAS_CHANGED.notify_all();
    }
}
