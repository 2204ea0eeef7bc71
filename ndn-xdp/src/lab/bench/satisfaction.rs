//! How an established consumer fares behind NFD while one core floods it, with and without us.

use std::time::Duration;

use anyhow::Result;

use super::{Figures, Plan};
use crate::lab::flood::{Flood, Network, WARM_UP};

/// Each row takes seconds, and a fresh NFD, so it is measured once.
pub fn measure(_: Plan, figures: &mut Figures) -> Result<()> {
    for (row, is_forged, has_agent) in [
        ("flood", false, true),
        ("flood-nfd", false, false),
        ("forged-flood", true, true),
        ("forged-flood-nfd", true, false),
    ] {
        let network = Network::new()?;
        let _nfd = network.start_nfd()?;
        let _agent = has_agent.then(|| network.start_agent(&std::env::current_exe()?, "")).transpose()?;
        network.satisfaction(WARM_UP, Duration::ZERO, None)?;
        let flood = Flood { rate: None, is_forged, is_blended: false };
        figures.add(
            row,
            "% answered",
            100.0 * network.satisfaction(Duration::from_secs(5), Duration::ZERO, Some(flood))?,
        );
    }
    Ok(())
}
