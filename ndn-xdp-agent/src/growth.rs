//! Moving the store into larger maps while it serves and fills.
//!
//! Another thread loads the successor. The loop copies the entries a slice at a time, and again those that change
//! meanwhile, and then switches the links.

use anyhow::{Result, ensure};
use ndn_xdp_core::store::SlotId;
use tokio::task::spawn_blocking;
use tracing::warn;

use crate::{
    Engine,
    handle::{EngineHandle, STEP},
    kernel,
    kernel::{Sizes, Successor},
};

struct Move {
    successor: Successor,
    /// The slots below this have been copied.
    next: u32,
    outcome: Result<()>,
}

/// On failure the old maps stand, and nothing of the new ones is left.
pub async fn grow(engine: &EngineHandle, sizes: Sizes) -> Result<()> {
    let (blueprint, programs) = engine.call(|engine| (engine.blueprint.clone(), engine.programs.in_use())).await?;
    let successor = spawn_blocking(move || blueprint.load_successor(sizes, &programs)).await??;
    let Move { successor: retired, outcome, .. } =
        engine.repeat(Move { successor, next: 0, outcome: Ok(()) }, Move::step).await?;
    // Unmapping a large store takes a while.
    spawn_blocking(move || drop(retired)).await?;
    outcome
}

impl Move {
    fn step(engine: &mut Engine, this: &mut Self) -> bool {
        match this.copy(engine) {
            Ok(false) => return false,
            Ok(true) => this.outcome = this.switch(engine),
            Err(error) => this.outcome = Err(error),
        }
        engine.cache.store.storage.stop_noting_changes();
        true
    }

    /// True once the successor has every entry as it is now.
    fn copy(&mut self, engine: &mut Engine) -> Result<bool> {
        let store = &mut engine.cache.store;
        let mut slots = store.storage.take_changed();
        slots.retain(|slot| slot.0 < self.next);
        slots.sort_unstable();
        slots.dedup();
        let end = store.slot_count().min(self.next + STEP);
        slots.extend((self.next..end).map(SlotId));
        self.next = end;
        ensure!(self.successor.storage.copy_slots(&store.storage, &slots), "cannot copy the store into larger maps");
        Ok(end == store.slot_count())
    }

    /// Leaves the old programs and maps in the successor's place.
    fn switch(&mut self, engine: &mut Engine) -> Result<()> {
        let Successor { blueprint, programs, storage, tables, pending } = &mut self.successor;
        if let Some(pins) = &engine.interfaces.pins {
            blueprint.maps.pin(pins)?;
        }
        // There is no way back from here, so the switch goes on whatever fails.
        storage.copy_usage(&engine.cache.store.storage, engine.cache.store.slot_count());
        std::mem::swap(&mut engine.cache.store.storage, storage);
        std::mem::swap(&mut engine.programs, programs);
        std::mem::swap(&mut engine.blueprint, blueprint);
        engine.tables.exchange(tables);
        let published = engine.publish_policy();
        let has_new_pit = pending.take().map(|it| engine.flood_tables.move_entries_to(it, kernel::now())).is_some();
        engine.interfaces.switch_to(&mut engine.programs);
        if has_new_pit && let Err(error) = engine.restart_flood_control() {
            warn!("floods are not limited: {error}");
        }
        Ok(published?)
    }
}
