//! A quarter of an hour of abuse.

use std::{
    fs,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use nix::sys::signal::Signal;

use crate::support::{
    flood::{Flood, Interests, Network, Source, WARM_UP},
    testbed::Socket,
    *,
};

const ROUNDS: usize = 45;
const ROUND: Duration = Duration::from_secs(20);
/// Long enough for the ring buffer to fill.
const FREEZE: Duration = Duration::from_secs(4);

fn repeat_until(is_over: &AtomicBool, per_second: u32, mut step: impl FnMut(u64)) -> u64 {
    let began = Instant::now();
    let mut steps = 0;
    while !is_over.load(Relaxed) && began.elapsed() < 2 * ROUND * ROUNDS as u32 {
        if steps as f64 > began.elapsed().as_secs_f64() * f64::from(per_second) {
            sleep_ms(2);
        } else {
            step(steps);
            steps += 1;
        }
    }
    steps
}

/// Data of a new name in three fragments. Three times in four, one is lost, cut short or another's.
fn mostly_broken(number: u64) -> Vec<Vec<u8>> {
    let cut = |fragment| fragments(&sized_data(&name(&format!("/soak/{number}")), 4000), fragment, number * 8);
    let mut parts = cut(1400);
    match number % 4 {
        0 => drop(parts.pop()),
        1 => parts[1].truncate(700),
        2 => parts[1] = cut(900).swap_remove(1),
        _ => {}
    }
    parts
}

/// The KiB that the agent has of its own, and those of its maps.
fn memory(agent: &Agent) -> [u64; 2] {
    let field = |path: &std::path::Path, key: &str| -> Option<u64> {
        let text = fs::read_to_string(path).ok()?;
        text.lines().find_map(|line| line.strip_prefix(key)?.split_whitespace().next()?.parse().ok())
    };
    let process = std::path::PathBuf::from(format!("/proc/{}", agent.process.pid()));
    let descriptors = fs::read_dir(process.join("fdinfo")).unwrap().flatten();
    let maps: u64 = descriptors.filter_map(|descriptor| field(&descriptor.path(), "memlock:")).sum();
    [field(&process.join("status"), "RssAnon:").unwrap(), maps / 1024]
}

#[test]
#[ignore = "it takes 15 minutes; `cargo xtask soak` runs it"]
fn memory_stays_flat_the_forwarder_reachable_and_ip_untouched() {
    needs_root!(Long);
    let network = Network::new().unwrap();
    let agent = network.start_agent(binary(), "").unwrap();
    let _forwarder = network.start_forwarder(100_000).unwrap();
    network.outside.run("ip address add 192.0.2.1/24 dev eth0").unwrap();
    network.router.run("ip address add 192.0.2.2/24 dev lan").unwrap();
    let near = Socket::open(&network.outside, "192.0.2.1:7", "192.0.2.2:7");
    let far = Socket::open(&network.router, "192.0.2.2:7", "192.0.2.1:7");
    let [inward, outward] = [(&network.outside, "eth0"), (&network.router, "lan")]
        .map(|(netns, name)| Port::for_sending(netns, name).unwrap());
    let counter = |path: &str| agent.json("status").unwrap()["counters"].pointer(path).unwrap().as_u64().unwrap();
    network.satisfaction(WARM_UP, None).unwrap();

    let is_over = AtomicBool::new(false);
    let (rounds, datagrams) = thread::scope(|scope| {
        let stop = StopOnDrop(&is_over);
        // Datagrams of up to three IP fragments must cross both ways unchanged.
        let echoes = scope.spawn(|| {
            repeat_until(&is_over, 200, |number| {
                let payload = sized_data(&name(&format!("/ip/{number}")), 400 + number as usize * 7 % 3600);
                for (from, to) in [(&near, &far), (&far, &near)] {
                    from.send(&payload);
                    assert!(to.next() == payload, "datagram {number} was changed");
                }
            })
        });
        scope.spawn(|| {
            repeat_until(&is_over, 2000, |number| {
                let stranger = Mac(0x0a | number << 8);
                for fragment in mostly_broken(number) {
                    inward.send(&ethernet(stranger, ROUTER, &fragment)).unwrap();
                    outward.send(&ethernet(ROUTER, stranger, &fragment)).unwrap();
                }
            })
        });
        let round = |number: usize| {
            let source = if number.is_multiple_of(3) { Source::OneAddress } else { Source::Forged };
            let flood = Flood { rate: Some(5000), source, interests: Interests::Blended };
            let answered = thread::scope(|scope| {
                scope.spawn(|| {
                    agent.process.signal(Signal::SIGSTOP).unwrap();
                    thread::sleep(FREEZE);
                    agent.process.signal(Signal::SIGCONT).unwrap();
                });
                network.satisfaction(ROUND, Some(flood)).unwrap()
            });
            let memory = memory(&agent);
            let overflows = counter("/egress/ring_full");
            say(&format!("round {number}: {answered:.4} answered, {memory:?} KiB, {overflows} ring overflows"));
            (answered, memory, overflows)
        };
        let rounds: Vec<_> = (0..ROUNDS).map(round).collect();
        drop(stop);
        (rounds, echoes.join().unwrap())
    });

    say(&format!("{datagrams} IP datagrams crossed each way; {}", agent.json("status").unwrap()["counters"]));
    assert!(rounds.iter().all(|round| round.0 >= 0.99), "the forwarder was not reachable");
    assert!(rounds.windows(2).all(|pair| pair[1].2 > pair[0].2), "the ring buffer did not fill in every round");
    // Once the store is full, the default policy refuses names that were asked for only once.
    assert_eq!(agent.json("status").unwrap()["store"]["entries"], 65_536);
    assert!(counter("/fills/reassembly_failed") > 100_000 && counter("/fills/refused") > 100_000);
    for kind in 0..2 {
        let peaks: Vec<u64> =
            rounds.chunks(ROUNDS / 3).map(|third| third.iter().map(|round| round.1[kind]).max().unwrap()).collect();
        assert!(peaks[2] * 100 <= peaks[0] * 110 && peaks[2] * 100 <= peaks[1] * 102, "memory grew: {peaks:?}");
    }
}
