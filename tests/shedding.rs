//! A flood that is too fast to judge is dropped unread, and nothing else is.

use std::{
    net::SocketAddr,
    time::{Duration, Instant},
};

use ndn_xdp_common::pit::Account;
use ndn_xdp_core::defence::flooding::FloodTables;

use crate::{
    programs::{XDP_DROP, XDP_PASS, XDP_TX},
    support::{interpreter::Interpreter, *},
};

pub const POLICY: &str = "[flooding]\npit_capacity = 1000\n";
/// More refusals than are judged at once.
pub const BURST: u32 = 10_100;
const FLOODER: Mac = mac(66);

pub fn flood(number: u32) -> Vec<u8> {
    ethernet(FLOODER, ROUTER, &interest_lasting(&name(&format!("/bench/flood/video/{number:07}")), 40_000))
}

pub fn await_limit(harness: &mut Harness) -> anyhow::Result<()> {
    await_limit_on(harness, flood)
}

/// Floods until the PIT has no room left for it. The agent's scans move that point, so it must have stood for several.
fn await_limit_on(harness: &mut Harness, flood: impl Fn(u32) -> Vec<u8>) -> anyhow::Result<()> {
    const SCANS: Duration = Duration::from_millis(400);
    let mut numbers = 1_000_000..;
    let mut last_admitted = Instant::now();
    wait_for("the flood to be limited", || {
        for number in numbers.by_ref().take(200) {
            if harness.run(Program::Xdp, &flood(number))?.0 != XDP_DROP {
                last_admitted = Instant::now();
            }
        }
        let has_own_limit = account(harness).holding.limit_index != 0;
        Ok((has_own_limit && last_admitted.elapsed() >= SCANS).then_some(()))
    })
}

fn account(harness: &Harness) -> Account {
    harness.engine.flood_tables.accounts().into_iter().find(|(_, account)| account.peer.mac == FLOODER).unwrap().1
}

/// Gives an Interest that hits, from the consumer and from the flooder.
fn store_one(harness: &mut Harness) -> anyhow::Result<Vec<u8>> {
    for neighbour in [CONSUMER, FLOODER] {
        harness.introduce(neighbour, ROUTER, ROUTER)?;
    }
    harness.run(Program::Learn, &from_router(&data(&name("/stored"), HOUR, b"")))?;
    Ok(interest(&name("/stored")))
}

/// The frames that have been dropped, those of them that were not read, and the drops in the flooder's account.
fn drops(harness: &mut Harness) -> anyhow::Result<[u64; 3]> {
    let counters = harness.scratch()?.counters;
    let dropped = counters[Reason::OverShare as usize] + counters[Reason::Probation as usize];
    Ok([dropped, counters[Reason::Unread as usize], account(harness).drops])
}

#[test]
fn each_unread_drop_is_counted_and_the_neighbour_is_served_as_soon_as_it_slows_down() {
    needs_root!();
    Harness::with(OBJECT, POLICY, ROUTER, |harness| {
        let hit = ethernet(FLOODER, ROUTER, &store_one(harness)?);
        await_limit(harness)?;
        assert_eq!(drops(harness)?[1], 0, "a slow flood was not judged in full");
        wait_for("a flood too fast to judge", || {
            harness.repeat(Program::Xdp, &flood(0), 300_000)?;
            Ok((drops(harness)?[1] > 0).then_some(()))
        })?;
        // At high rates the programs' clock lags by up to a timer tick.
        sleep_ms(20);
        assert_eq!(harness.run(Program::Xdp, &hit)?.0, XDP_TX);
        assert_eq!(harness.run(Program::Xdp, &flood(1))?.0, XDP_DROP);
        let [dropped, _, in_account] = drops(harness)?;
        assert_eq!(dropped, in_account);
        Ok(())
    })
    .unwrap();
}

/// The interpreter's clock stands still, so there the flood is infinitely fast.
#[test]
fn at_any_rate_other_neighbours_data_and_exempt_names_get_through() {
    needs_root!();
    for exempt in ["", "exempt_prefixes = ['/routing']"] {
        Harness::with(OBJECT, &format!("{POLICY}{exempt}"), ROUTER, |harness| {
            let hit = store_one(harness)?;
            await_limit(harness)?;
            let mut program = Interpreter::of(harness);
            assert!((0..BURST).all(|number| program.run(Program::Xdp, &flood(number)).0 == XDP_DROP));
            let mut verdict = |from, to, packet: &[u8]| program.run(Program::Xdp, &ethernet(from, to, packet)).0;
            let answer = data(&name("/answer"), HOUR, b"");
            let routing = interest(&name("/routing/hello"));
            assert_eq!(verdict(CONSUMER, ROUTER, &hit), XDP_TX);
            assert_eq!(verdict(FLOODER, mac(9), &hit), XDP_PASS);
            for packet in [with_token(b"token", &answer), answer, lp_packet(&[&element(lp::NACK, b"")], &hit)] {
                assert_eq!(verdict(FLOODER, ROUTER, &packet), XDP_PASS);
            }
            let own = [with_token(b"token", &hit), hit, routing].map(|packet| verdict(FLOODER, ROUTER, &packet));
            assert_eq!(own, if exempt.is_empty() { [XDP_DROP; 3] } else { [XDP_TX, XDP_TX, XDP_PASS] });
            Ok(())
        })
        .unwrap();
    }
}

#[test]
fn an_exempt_port_of_a_flooding_host_gets_through() {
    needs_root!();
    for (exempt, expected) in [("", XDP_DROP), ("exempt_faces = ['udp4://192.0.2.1:7000']", XDP_PASS)] {
        Harness::with(OBJECT, &format!("{POLICY}{exempt}"), ROUTER, |harness| {
            let router: SocketAddr = "192.0.2.2:6363".parse()?;
            harness.engine.tables.set_addresses([router.ip().into()].into())?;
            let from_port = |port, number| {
                let interest = interest_lasting(&name(&format!("/flood/{number}")), 40_000);
                udp((FLOODER, ([192, 0, 2, 1], port).into()), (ROUTER, router), &interest)
            };
            await_limit_on(harness, |number| from_port(7001, number))?;
            let mut program = Interpreter::of(harness);
            assert!((0..BURST).all(|number| program.run(Program::Xdp, &from_port(7001, number)).0 == XDP_DROP));
            assert_eq!(program.run(Program::Xdp, &from_port(7000, 0)).0, expected);
            Ok(())
        })
        .unwrap();
    }
}
