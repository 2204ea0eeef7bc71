//! The speed-up from a second sender, on a core and a veth of its own, as a NIC's second queue would be.

use anyhow::Result;

use super::{
    SMALL, Settings,
    cable::{Cable, Consumer, Contender, Face, Veth, producer_on},
    figures::Figures,
    load::{Load, Offer},
    name, two_cores,
};
use crate::{port::Batches, process};

pub fn measure(settings: &Settings, figures: &mut Figures) -> Result<()> {
    let [first, second, ..] = process::allowed_cpus()?[..] else {
        eprintln!("there is only one core, so the rows with two senders are skipped");
        return Ok(());
    };
    let mirror = Cable::new(Veth::ForXdpTx)?;
    let cable = Cable::new(Veth::Plain)?;
    let reflected = [&mirror.consumer, &Consumer::join(&mirror.router, 1, Veth::ForXdpTx)?];
    let served = [&cable.consumer, &Consumer::join(&cable.router, 1, Veth::Plain)?];
    let _reflectors = [mirror.with_reflector("lan")?, mirror.with_reflector("lan2")?];
    let _agent = cable.start_agent(settings.ours(), settings.mode, "--iface lan2", "")?;
    // The producers then leave, so that every reply is a hit.
    let warm = || {
        served.into_iter().try_for_each(|consumer| {
            let producer = producer_on(&cable.router, &consumer.interface)?;
            Contender::warm("two-senders", consumer.small_load(), Some(&producer)).map(drop)
        })
    };

    let rate = |loads: &[Load<'_>]| -> Result<f64> {
        let send = |sender: usize| {
            process::pin_to([first, second][sender])?;
            loads[sender].rate(Offer::inline(Batches::SIZE), settings.each)
        };
        Ok(process::side_by_side(loads.len(), send)?.iter().sum())
    };
    let rows = [
        ("two-senders-reflector", reflected.map(Consumer::reflected_load)),
        ("two-senders", served.map(Consumer::small_load)),
        (
            "two-senders-one-name",
            served.map(|it| it.load(Face::Ethernet, vec![name("small", 0); Batches::SIZE], SMALL)),
        ),
    ];
    for _ in 0..settings.rounds {
        warm()?;
        for (row, loads) in &rows {
            let [one, two, two_again, one_again] = [1, 2, 2, 1].map(|senders| rate(&loads[..senders]));
            figures.add(row, "x one sender", (two? + two_again?) / (one? + one_again?));
        }
    }
    two_cores::measure(settings, [first, second], figures)
}
