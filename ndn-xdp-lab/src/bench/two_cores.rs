//! The speed-up of misses and drops from a second core, with a veth and a neighbour of its own.

use std::{
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    thread,
    time::Duration,
};

use anyhow::Result;
use aya::programs::ProgramFd;
use ndn_xdp_agent::kernel::Program;

use super::{
    Settings,
    cable::Veth,
    figures::{Figures, Spread},
    program_time::Timer,
    router::{Router, flood_interests, new_interests},
};
use crate::{
    baselines::{Frames, Hook},
    process,
};

/// Two such bursts leave the PIT far from full.
const MISSES: u32 = 12_000;
const DROPS: u32 = 200_000;
/// In which the agent finds that a burst has expired.
const PAUSE: Duration = Duration::from_millis(150);
const LIFETIME_MS: u64 = 20;
const PASSES: usize = 3;

struct Cores {
    cpus: [usize; 2],
    timers: [Timer; 2],
    router: Router,
}

pub fn measure(settings: &Settings, cpus: [usize; 2], figures: &mut Figures) -> Result<()> {
    let router = Router::start(settings.ours(), &[Veth::ForXdpTx; 2], "")?;
    Router::establish_consumers(std::slice::from_ref(&router))?;
    let ours = router.program(Program::Xdp)?;
    let timers = [Timer::new()?, Timer::new()?];
    let reflector = timers[0].baselines.reflector()?;
    let mut cores = Cores { cpus, timers, router };
    let mut next_name = 0;
    let mut misses = || {
        next_name += MISSES as usize;
        new_interests(next_name, MISSES as usize, LIFETIME_MS)
    };
    let passes = PASSES.div_ceil(settings.divisor as usize);
    let mut add = |row: &str, speed_up: &mut dyn FnMut() -> Result<f64>| -> Result<()> {
        let speed_ups = (0..passes).map(|_| speed_up()).collect::<Result<Vec<f64>>>()?;
        figures.add(row, "x one core", Spread::of(speed_ups.into_iter()).median);
        Ok(())
    };
    for _ in 0..settings.rounds {
        add("two-cores-reflector", &mut || cores.speed_up(&reflector, &mut flood_interests, DROPS, None))?;
        add("two-cores-misses", &mut || cores.speed_up(&ours, &mut misses, MISSES, Some("missed")))?;
    }
    let flood = [flood_interests()?, flood_interests()?];
    let Cores { cpus, timers, router } = &mut cores;
    router.await_limit(2 * u64::from(DROPS), || rate(router, cpus, timers, (&ours, &flood), DROPS).map(drop))?;
    for _ in 0..settings.rounds {
        add("two-cores-drops", &mut || cores.speed_up(&ours, &mut flood_interests, DROPS, Some("dropped")))?;
    }
    Ok(())
}

impl Cores {
    /// The frames must be counted in `group`, if there is one.
    fn speed_up(
        &mut self,
        program: &ProgramFd,
        frames: &mut dyn FnMut() -> Result<Frames>,
        repeat: u32,
        group: Option<&str>,
    ) -> Result<f64> {
        let Self { cpus, timers, router } = self;
        let mut rates = [0.0; 2];
        for cores in [1, 2, 2, 1] {
            let frames = (0..cores).map(|_| frames()).collect::<Result<Vec<Frames>>>()?;
            let mut run = || rate(router, cpus, timers, (program, &frames), repeat);
            rates[cores - 1] += match group {
                Some(group) => router.expect(cores as u64 * u64::from(repeat), group, run)?,
                None => run()?,
            };
            if group == Some("missed") {
                thread::sleep(PAUSE);
            }
        }
        Ok(rates[1] / rates[0])
    }
}

/// Frames a nanosecond, on as many cores as there are runs of frames.
fn rate(
    router: &Router,
    cpus: &[usize; 2],
    timers: &mut [Timer; 2],
    (program, runs): (&ProgramFd, &[Frames]),
    repeat: u32,
) -> Result<f64> {
    for (timer, frames) in timers.iter_mut().zip(runs) {
        timer.baselines.set_frames(frames)?;
        timer.baselines.feed(Hook::Xdp, program)?;
    }
    let timers = &*timers;
    let ready = &AtomicUsize::new(0);
    let run = move |core: usize| -> Result<f64> {
        let pinned = process::pin_to(cpus[core]);
        // A run is too short for a thread to be woken in time.
        ready.fetch_add(1, Relaxed);
        while ready.load(Relaxed) < runs.len() {
            std::hint::spin_loop();
        }
        let time = timers[core].baselines.run(Hook::Xdp, router.links[core].ifindex, &runs[core], repeat)?.1;
        pinned.map(|()| 1.0 / time.as_nanos() as f64)
    };
    router.netns.enter(|| process::side_by_side(runs.len(), run).map(|rates| rates.iter().sum()))
}
