//! Replacing entries while every core reads them.

use std::{
    collections::HashSet,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use nix::{
    sched::{CpuSet, sched_getaffinity, sched_setaffinity},
    unistd::Pid,
};

use crate::support::{
    decode::{Fields, elements, number, packet_in, reassemble},
    *,
};

const NAMES: u64 = 12;
const SIZES: [usize; 6] = [150, 151, 700, 1400, 1401, 6000];
const DURATION: Duration = Duration::from_secs(4);

/// Each generation of a name differs from the others all the way through.
fn version(index: u64, generation: u64) -> Vec<u8> {
    data(&name(&format!("/stress/{index}")), HOUR, &vec![generation as u8; SIZES[generation as usize % SIZES.len()]])
}

/// Asks from one core until the time is up. Gives the hits, and the tokens of the Interests that we did not answer.
fn read(testbed: &Testbed, cpu: usize, valid: &[HashSet<Vec<u8>>]) -> (u64, HashSet<u64>) {
    let mut only = CpuSet::new();
    only.set(cpu).unwrap();
    sched_setaffinity(Pid::from_raw(0), &only).unwrap();
    let port = Port::tap(&testbed.outside, "eth0").unwrap();
    let me = mac(100 + cpu as u8);
    let mut hits = 0;
    let mut open = HashSet::new();
    let mut frames = Vec::new();
    let began = Instant::now();
    let mut collect = |patience: Duration| {
        let deadline = Instant::now() + patience;
        while let Some(got) = port.receive(deadline.saturating_duration_since(Instant::now())).unwrap() {
            frames.extend((got.frame[..6] == me.octets()).then_some(got.frame));
        }
    };
    for token in (cpu as u64) << 32..((cpu as u64) << 32) + 60_000 {
        let interest = with_token(&token.to_be_bytes(), &interest(&name(&format!("/stress/{}", token % NAMES))));
        // Padding gives XDP room to answer some in place.
        port.send(&[ethernet(me, ROUTER, &interest), vec![0; (token % 5 / 4 * 1400) as usize]].concat()).unwrap();
        open.insert(token);
        collect(Duration::ZERO);
        if began.elapsed() > DURATION {
            break;
        }
    }
    collect(Duration::from_millis(200));

    // A reply that was cut short lacks its later fragments, and its Interest went to the forwarder.
    let mut packets: Vec<(Vec<u64>, Fields, &[u8])> = frames
        .iter()
        .map(|frame| packet_in(frame))
        .map(|packet| (Fields::of(packet).numbers(81), Fields::of(packet), packet))
        .collect();
    packets.sort_by(|a, b| a.0.cmp(&b.0));
    for parts in packets.chunk_by(|_, next| next.1.numbers(82).first().is_some_and(|&index| index > 0)) {
        if parts[0].1.numbers(83).first().is_none_or(|&count| count == parts.len() as u64) {
            let mut each = parts.iter();
            let reply = reassemble(|| each.next().unwrap().2.to_vec());
            let token = number(reply.parts[0].get(lp::PIT_TOKEN).unwrap());
            assert!(
                valid[(token % NAMES) as usize].contains(&reply.data),
                "torn, or of another name: {:?}",
                elements(&reply.data)
            );
            assert!(open.remove(&token), "answered twice");
            hits += 1;
        }
    }
    (hits, open)
}

#[test]
fn no_reply_is_torn_and_no_interest_is_lost() {
    needs_root!(Alone);
    let valid: Vec<HashSet<Vec<u8>>> =
        (0..NAMES).map(|index| (0..60).map(|generation| version(index, generation)).collect()).collect();
    let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap();
    let cpus: Vec<usize> = (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu).unwrap()).take(2).collect();
    for setup in Setup::both_modes() {
        let testbed = Testbed::with(setup, "[store]\ncapacity = 8\nmemory = '64 KiB'\n[admission]\npolicy = 'all'");
        let is_over = AtomicBool::new(false);
        let (results, mut passed) = thread::scope(|scope| {
            scope.spawn(|| {
                for step in (0..2_000_000).take_while(|_| !is_over.load(Relaxed)) {
                    let packet = version(rand::random_range(0..NAMES), step % 60);
                    fragments(&packet, 1400, step * 8)
                        .iter()
                        .for_each(|fragment| testbed.forwarder.send(&ethernet(ROUTER, mac(9), fragment)).unwrap());
                    if step % 8 == 0 {
                        thread::sleep(Duration::from_micros(200));
                    }
                }
            });
            let forwarder = scope.spawn(|| {
                let mut passed = Vec::new();
                let mut is_last_round = false;
                while !is_last_round {
                    sleep_ms(10);
                    // Read before the frames, so that a stall of this thread loses none.
                    is_last_round = is_over.load(Relaxed);
                    while let Some(got) = testbed.forwarder.receive(Duration::ZERO).unwrap() {
                        passed.push(number(&got.frame[18..26]));
                    }
                }
                passed
            });
            let readers: Vec<_> = cpus
                .iter()
                .map(|&cpu| (cpu, &testbed, &valid))
                .map(|(cpu, testbed, valid)| scope.spawn(move || read(testbed, cpu, valid)))
                .collect();
            let results: Vec<_> = readers.into_iter().map(|reader| reader.join()).collect();
            is_over.store(true, Relaxed);
            (results, forwarder.join().unwrap())
        });
        let (hits, open): (Vec<u64>, Vec<HashSet<u64>>) = results.into_iter().map(Result::unwrap).unzip();
        let mut unanswered: Vec<u64> = open.into_iter().flatten().collect();
        unanswered.sort_unstable();
        passed.sort_unstable();
        let counters = &testbed.status()["counters"];
        println!("hits {hits:?}, {counters}");
        assert!(
            unanswered == passed,
            "{} not answered by us, {} reached the forwarder",
            unanswered.len(),
            passed.len()
        );
        assert!(
            hits.iter().all(|&hits| hits > 1000)
                && testbed.count("fills/stored") > 1000
                && testbed.count("served/xdp") > 0
        );
        assert!(testbed.count("missed/replaced") > 0, "no entry was replaced while it was being read");
    }
}
