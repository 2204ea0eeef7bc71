//! How long the XDP program takes for one frame.

use std::{slice::from_ref, time::Duration};

use anyhow::{Ok, Result, bail, ensure};
use etherparse::PacketBuilder;
use ndn_xdp_common::wire::{envelope::Mac, tlv};

use super::{
    SMALL, Settings,
    cable::{CONSUMER, ROUTER},
    figures::{Figures, Spread},
    names,
};
use crate::{Harness, Program, baselines::Baselines, carry_on, harness::test_run, packets};

const FLOODER: Mac = packets::mac(66);
const XDP_DROP: i32 = 1;
const XDP_PASS: i32 = 2;
const XDP_TX: i32 = 3;
const REPEATS: u32 = 200_000;
const PASSES: usize = 7;

pub fn measure(settings: Settings, figures: &mut Figures) -> Result<()> {
    Harness::with(settings.object, "", ROUTER, |harness| {
        for name in names("small") {
            harness.run(Program::Learn, &packets::ethernet(ROUTER, CONSUMER, &packets::sized_data(&name, SMALL)))?;
        }
        let interests = |kind| -> Vec<Vec<u8>> {
            names(kind).iter().map(|name| packets::ethernet(CONSUMER, ROUTER, &packets::interest(name))).collect()
        };
        let (hits, misses, mut tcp) = (interests("small"), interests("other"), Vec::new());
        establish_consumer(harness)?;
        let flooded = flood(harness)?;
        let one_name = vec![hits[0].clone(); hits.len()];
        let cable = PacketBuilder::ethernet2(CONSUMER.octets(), ROUTER.octets());
        cable.ipv4([192, 0, 2, 1], [192, 0, 2, 2], 64).tcp(40000, 443, 1, 1024).write(&mut tcp, &[0; 64])?;

        let mut baselines = Baselines::load()?;
        for _ in 0..settings.rounds {
            let mut passes = Vec::new();
            for _ in 0..PASSES {
                carry_on()?;
                harness.introduce(CONSUMER, ROUTER, ROUTER)?;
                harness.tick()?;
                let ours = harness.engine.programs.loaded(Program::Xdp)?;
                let bare = mean_time(baselines.bare()?, from_ref(&tcp), REPEATS, XDP_PASS)?;
                let other = mean_time(ours, from_ref(&tcp), REPEATS, XDP_PASS)?;
                // Each repeated run costs an RCU grace period, so one name stands for all.
                let miss = mean_time(ours, from_ref(&misses[rand::random_range(0..misses.len())]), REPEATS, XDP_PASS)?;
                let drop = mean_time(ours, from_ref(&flooded), REPEATS, XDP_DROP)?;
                let repeated_hit = mean_time(baselines.repeater(&hits[0], ours)?, &hits[..1], REPEATS, XDP_TX)?;
                let new_names: Vec<Vec<u8>> = hits.iter().map(|_| new_interest(CONSUMER, "other", 100)).collect();
                // A repeated hit would see its own reply. Single runs also carry the cost of the
                // clock, which the bare program's single runs show.
                let overhead = mean_time(baselines.bare()?, &hits, 1, XDP_PASS)? - bare;
                let singly = |frames: &[Vec<u8>], verdict| Ok(mean_time(ours, frames, 1, verdict)? - overhead);
                let (hit, new_miss, same_hit) =
                    (singly(&hits, XDP_TX)?, singly(&new_names, XDP_PASS)?, singly(&one_name, XDP_TX)?);
                passes.push([bare, other, miss, drop, repeated_hit, hit, new_miss, same_hit]);
                harness.engine.drain();
            }
            for (index, row) in
                ["bare", "non-ndn", "miss", "drop", "hit-repeated", "hit", "miss-single-runs", "hit-one-name"]
                    .into_iter()
                    .enumerate()
            {
                figures.add(row, "ns", Spread::of(passes.iter().map(|pass| pass[index])).median);
            }
        }
        Ok(())
    })
}

/// For a name of 30 encoded bytes, if `kind` has five letters.
fn new_interest(from: Mac, kind: &str, lifetime_ms: u64) -> Vec<u8> {
    let name = packets::name(&format!("/bench/{kind}/{:014x}", rand::random::<u64>() >> 8));
    let lifetime = packets::element(tlv::INTEREST_LIFETIME, &packets::integer(lifetime_ms));
    packets::ethernet(from, ROUTER, &packets::interest_with(&name, &[&packets::nonce(), &lifetime]))
}

/// Otherwise it would share the flooder's probation.
fn establish_consumer(harness: &mut Harness) -> Result<()> {
    for number in 0..10 {
        let name = packets::name(&format!("/bench/hello/{number}"));
        harness.run(Program::Xdp, &packets::ethernet(CONSUMER, ROUTER, &packets::interest(&name)))?;
        harness.run(Program::Learn, &packets::ethernet(ROUTER, CONSUMER, &packets::data(&name, 0, b"")))?;
        std::thread::sleep(Duration::from_millis(230));
    }
    Ok(())
}

/// Fills the PIT to its pressure mark. Gives one more of its Interests, which is dropped.
fn flood(harness: &mut Harness) -> Result<Vec<u8>> {
    for _ in 0..100_000 {
        let frame = new_interest(FLOODER, "flood", 3_600_000);
        if harness.run(Program::Xdp, &frame)?.0 == XDP_DROP {
            // Lets the agent find the flood's prefix.
            std::thread::sleep(Duration::from_millis(200));
            return Ok(frame);
        }
    }
    bail!("a flood was not limited")
}

/// The mean time for each of `frames`, in nanoseconds.
fn mean_time(program: &aya::programs::Program, frames: &[Vec<u8>], repeat: u32, expected: i32) -> Result<f64> {
    let (mut total, mut unexpected) = (0, 0);
    for frame in frames {
        let (verdict, _, time) = test_run(program, frame, repeat)?;
        total += time.as_nanos();
        unexpected += usize::from(verdict != expected);
    }
    // One hit a minute is passed up to keep the face alive.
    ensure!(unexpected <= 1, "{unexpected} frames did not get the verdict {expected}");
    Ok(total as f64 / frames.len() as f64)
}
