//! Ceilings on the instructions that the programs run for usual frames. Unlike a time, a count is the same on any
//! machine. It varies by a few with the secret, and each ceiling is up to 6% above it.

use ndn_xdp_common::{iface::IfaceConfig, wire::envelope::Ip};

use crate::{
    programs::{XDP_DROP, XDP_PASS, XDP_TX},
    shedding,
    support::{interpreter::Interpreter, *},
};

/// Enough that the agent's samples of a sender's requests are used up, as at line rate.
const WARM_UP: u32 = 2100;
const COUNTED: u32 = 64;
const TC_ACT_REDIRECT: i32 = 7;

/// The benchmark's: 30 bytes.
fn numbered(number: u32) -> Vec<u8> {
    name(&format!("/bench/small/video/{number:07}"))
}

fn over_udp(packet: &[u8], is_from_router: bool) -> Vec<u8> {
    let [consumer, router] = [(CONSUMER, "192.0.2.1:6363"), (ROUTER, "192.0.2.2:6363")];
    let (from, to) = if is_from_router { (router, consumer) } else { (consumer, router) };
    udp((from.0, from.1.parse().unwrap()), (to.0, to.1.parse().unwrap()), packet)
}

/// XDP's verdict, or TC's if XDP hands the frame to it, and the frame afterwards.
fn follow(frame: &[u8], mut run: impl FnMut(Program, &[u8]) -> (i32, Vec<u8>)) -> (i32, Vec<u8>) {
    match run(Program::Xdp, frame) {
        (XDP_PASS, marked) if marked != frame => run(Program::Reply, &marked),
        ended => ended,
    }
}

fn check(
    harness: &mut Harness,
    (what, ceiling): (&str, u64),
    warm_up: u32,
    verdict: i32,
    frame: impl Fn(u32) -> Vec<u8>,
) {
    let mut interpreter = Interpreter::of(harness);
    let first = frame(0);
    assert_eq!(
        follow(&first, |program, frame| interpreter.run(program, frame)),
        follow(&first, |program, frame| harness.run(program, frame).unwrap()),
        "the interpreter is unlike the kernel on {what}"
    );
    for number in 1..=warm_up + COUNTED {
        if number == warm_up + 1 {
            interpreter.counts.fill(0);
        }
        assert_eq!(follow(&frame(number), |program, frame| interpreter.run(program, frame)).0, verdict, "{what}");
    }
    let count = interpreter.counts.iter().sum::<u64>() / u64::from(COUNTED);
    say(&format!("{what}: {count} instructions"));
    assert!(count <= ceiling, "{what} takes {count} instructions, and may take {ceiling}");
}

#[test]
fn usual_frames_stay_under_their_ceilings() {
    needs_root!();
    Harness::with(OBJECT, "[faces]\nudp_allowance = '1 GiB'", ROUTER, |harness| {
        harness.engine.tables.set_addresses([Ip::from("192.0.2.2".parse::<std::net::IpAddr>()?)].into())?;
        let stored = interest(&numbered(0));
        let data = sized_data(&numbered(0), 1100);
        for (asking, answer) in
            [(from_consumer(&stored), from_router(&data)), (over_udp(&stored, false), over_udp(&data, true))]
        {
            harness.run(Program::Xdp, &asking)?;
            harness.run(Program::Learn, &answer)?;
        }
        harness.tick()?;
        // The first datagram draws a random IP identifier, from which later ones follow.
        harness.run(Program::Xdp, &over_udp(&stored, false))?;
        check(harness, ("a hit", 1620), WARM_UP, XDP_TX, |_| from_consumer(&stored));
        check(harness, ("a UDP hit", 1930), WARM_UP, XDP_TX, |_| over_udp(&stored, false));
        let new = |number| interest(&numbered(number + 1));
        check(harness, ("a miss", 1400), WARM_UP, XDP_PASS, |number| from_consumer(&new(number)));
        check(harness, ("a UDP miss", 1520), WARM_UP, XDP_PASS, |number| over_udp(&new(number), false));

        let without_xdp_tx = IfaceConfig { xdp_tx: 0, ..Harness::iface(ROUTER) };
        harness.engine.tables.set_ifaces(&[(without_xdp_tx.ifindex, without_xdp_tx)])?;
        check(harness, ("a hit by TC", 2130), WARM_UP, TC_ACT_REDIRECT, |_| from_consumer(&stored));
        check(harness, ("a UDP hit by TC", 2590), WARM_UP, TC_ACT_REDIRECT, |_| over_udp(&stored, false));
        Ok(())
    })
    .unwrap();
}

#[test]
fn drops_stay_under_their_ceilings() {
    needs_root!();
    Harness::with(OBJECT, shedding::POLICY, ROUTER, |harness| {
        shedding::await_limit(harness)?;
        check(harness, ("a drop", 1430), 0, XDP_DROP, shedding::flood);
        check(harness, ("a drop of a sustained flood", 230), shedding::BURST, XDP_DROP, shedding::flood);
        Ok(())
    })
    .unwrap();
}
