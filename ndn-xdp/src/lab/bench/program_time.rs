//! How long the XDP program takes for one frame.

use std::time::Duration;

use anyhow::{Ok, Result, bail, ensure};
use etherparse::PacketBuilder;
use ndn_xdp_common::wire::{envelope::Mac, tlv};

use super::{
    Figures, Plan, SMALL,
    figures::Spread,
    link::{CONSUMER, ROUTER},
    names,
};
use crate::lab::{Program, Rig, carry_on, packets};

const FLOODER: Mac = packets::mac(66);
const XDP_DROP: i32 = 1;
const XDP_PASS: i32 = 2;
const XDP_TX: i32 = 3;
const REPEATS: u32 = 200_000;
const PASSES: usize = 7;

pub fn measure(plan: Plan, figures: &mut Figures) -> Result<()> {
    Rig::with("", ROUTER, |rig| {
        for name in names("small") {
            rig.run(Program::Learn, &packets::ethernet(ROUTER, CONSUMER, &packets::sized_data(&name, SMALL)))?;
        }
        let interests = |kind| -> Vec<Vec<u8>> {
            names(kind).iter().map(|name| packets::ethernet(CONSUMER, ROUTER, &packets::interest(name))).collect()
        };
        let (hits, misses, mut tcp) = (interests("small"), interests("other"), Vec::new());
        establish_consumer(rig)?;
        let flooded = flood(rig)?;
        let one_name = vec![hits[0].clone(); hits.len()];
        let link = PacketBuilder::ethernet2(CONSUMER.octets(), ROUTER.octets());
        link.ipv4([192, 0, 2, 1], [192, 0, 2, 2], 64).tcp(40000, 443, 1, 1024).write(&mut tcp, &[0; 64])?;

        for _ in 0..plan.rounds {
            let mut passes = Vec::new();
            for _ in 0..PASSES {
                carry_on()?;
                rig.introduce(CONSUMER, ROUTER, ROUTER)?;
                let bare = rig.time(Program::Bare, &tcp, REPEATS)?.1.as_nanos() as f64;
                let other = rig.time(Program::Xdp, &tcp, REPEATS)?.1.as_nanos() as f64;
                // Each repeated run costs an RCU grace period, so one name stands for all.
                let miss = mean_time(
                    rig,
                    Program::Xdp,
                    &[misses[rand::random_range(0..misses.len())].clone()],
                    REPEATS,
                    XDP_PASS,
                )?;
                let drop = mean_time(rig, Program::Xdp, std::slice::from_ref(&flooded), REPEATS, XDP_DROP)?;
                let hit = mean_time(rig, Program::RepeatableHit, &hits[..1], REPEATS, XDP_TX)?;
                let new_names: Vec<Vec<u8>> = hits.iter().map(|_| new_interest(CONSUMER, "other", 100)).collect();
                // A repeated hit would see its own reply. Single runs also carry the cost of the
                // clock, which the bare program's single runs show.
                let overhead = mean_time(rig, Program::Bare, &hits, 1, XDP_PASS)? - bare;
                let mut singly =
                    |frames: &[Vec<u8>], verdict| Ok(mean_time(rig, Program::Xdp, frames, 1, verdict)? - overhead);
                passes.push([
                    bare,
                    other,
                    miss,
                    drop,
                    hit,
                    singly(&hits, XDP_TX)?,
                    singly(&new_names, XDP_PASS)?,
                    singly(&one_name, XDP_TX)?,
                ]);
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
fn establish_consumer(rig: &mut Rig) -> Result<()> {
    for number in 0..10 {
        let name = packets::name(&format!("/bench/hello/{number}"));
        rig.run(Program::Xdp, &packets::ethernet(CONSUMER, ROUTER, &packets::interest(&name)))?;
        rig.run(Program::Learn, &packets::ethernet(ROUTER, CONSUMER, &packets::data(&name, 0, b"")))?;
        std::thread::sleep(Duration::from_millis(230));
    }
    Ok(())
}

/// Fills the PIT to its pressure mark. Gives one more of its Interests, which is dropped.
fn flood(rig: &mut Rig) -> Result<Vec<u8>> {
    for _ in 0..100_000 {
        let frame = new_interest(FLOODER, "flood", 3_600_000);
        if rig.time(Program::Xdp, &frame, 1)?.0 == XDP_DROP {
            // Lets the agent find the flood's prefix.
            std::thread::sleep(Duration::from_millis(200));
            return Ok(frame);
        }
    }
    bail!("a flood was not limited")
}

/// The mean time for each of `frames`, in nanoseconds.
fn mean_time(rig: &mut Rig, program: Program, frames: &[Vec<u8>], repeat: u32, expected: i32) -> Result<f64> {
    rig.tick()?;
    let (mut total, mut unexpected) = (0, 0);
    for frame in frames {
        let (verdict, time) = rig.time(program, frame, repeat)?;
        total += time.as_nanos();
        unexpected += usize::from(verdict != expected);
    }
    rig.engine.drain();
    // One hit a minute is passed up to keep the face alive.
    ensure!(unexpected <= 1, "{unexpected} frames did not get the verdict {expected}");
    Ok(total as f64 / frames.len() as f64)
}
