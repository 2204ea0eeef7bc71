//! Which tests may run side by side. `cargo xtask test` starts many at once, and they wait here.

use std::sync::{Condvar, Mutex, PoisonError};

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// It waits for the kernel, and would not bear busy cores.
    Live,
    /// It only computes.
    Offline,
    /// It loads the machine, and waits for the kernel too.
    Alone,
}

static RUNNING: Mutex<Vec<Kind>> = Mutex::new(Vec::new());
static HAS_ENDED: Condvar = Condvar::new();

pub struct Turn;

pub fn take(kind: Kind) -> Turn {
    let must_wait = |running: &mut Vec<Kind>| match running[..] {
        [] => false,
        [other] => other != kind || kind == Kind::Alone,
        _ => true,
    };
    let running = RUNNING.lock().unwrap_or_else(PoisonError::into_inner);
    HAS_ENDED.wait_while(running, must_wait).unwrap_or_else(PoisonError::into_inner).push(kind);
    Turn
}

impl Drop for Turn {
    fn drop(&mut self) {
        RUNNING.lock().unwrap_or_else(PoisonError::into_inner).pop();
        HAS_ENDED.notify_all();
    }
}
