//! What floods and new faces cost NFD, and how an established consumer fares behind it with and without us.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::{Settings, figures::Figures};
use crate::{
    flood::{Flood, Interests, Network, Source, WARM_UP},
    visits::{Address, Visit},
};

const FLOOD: Duration = Duration::from_secs(5);

/// Each row takes seconds, and a fresh NFD, so it is measured once.
pub fn measure(settings: &Settings, figures: &mut Figures) -> Result<()> {
    for (row, source, has_agent) in [
        ("flood", Source::OneAddress, true),
        ("flood-nfd", Source::OneAddress, false),
        ("forged-flood", Source::Forged, true),
        ("forged-flood-nfd", Source::Forged, false),
    ] {
        let network = Network::new()?;
        let nfd = network.start_nfd()?;
        let _agent = has_agent.then(|| network.start_agent(&std::env::current_exe()?, &nfd.policy())).transpose()?;
        network.satisfaction(WARM_UP, None)?;
        let flood = Flood { rate: None, source, interests: Interests::Unanswered };
        figures.add(row, "% answered", 100.0 * network.satisfaction(FLOOD / settings.divisor, Some(flood))?);
    }
    figures.add("ethernet-face-nfd", "ms", time_for_a_face(Address::ethernet)?);
    figures.add("udp-face-nfd", "ms", time_for_a_face(|host| Address::udp(host, 6363))?);
    Ok(())
}

/// How long NFD alone takes for each of a crowd of new addresses.
fn time_for_a_face(address: fn(u32) -> Address) -> Result<f64> {
    const CROWD: u32 = 100;
    let network = Network::new()?;
    let _nfd = network.start_nfd()?;
    let visits = Visit { tries: 1, lifetime_ms: 30_000, ..address(0).into() }.by_each(CROWD, Duration::ZERO, address);
    let waits = network.play(&visits, Duration::from_secs(30))?;
    ensure!(waits.iter().all(Option::is_some), "NFD did not answer a crowd of {CROWD}");
    Ok(waits.into_iter().flatten().max().unwrap_or_default().as_secs_f64() * 1e3 / f64::from(CROWD))
}
