//! The entries of the store, for `cs list` and `top`. Scripts rely on the keys of an entry.
//!
//! The store keeps its names in no order. So each page of a listing is a sweep for the least names after the last page's,
//! and nothing is held between pages.

use std::{cmp::Reverse, ops::Range, time::Duration};

use anyhow::Result;
use ndn_xdp_common::{hash::NameHash, time::Time};
use ndn_xdp_core::{
    name::Name,
    store::{SlotId, Storage},
};
use serde::{Deserialize, Serialize};

use super::verification_report::label;
use crate::{Engine, handle::EngineHandle, kernel};

/// The most memory for a page's entries. The first page is small, so that it comes soon.
const FIRST_PAGE_BYTES: usize = 256 << 10;
const PAGE_BYTES: usize = 8 << 20;
const HOT_SHOWN: usize = 1000;
const LATELY: Duration = Duration::from_secs(10);

#[derive(Serialize, Deserialize)]
pub struct EntryList {
    pub entries: Vec<EntryReport>,
    /// What the next page comes after, if there may be one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct EntryReport {
    pub name: String,
    pub size: usize,
    pub hits: u64,
    /// Zero once it is stale.
    pub fresh_ms: u64,
    pub idle_ms: u64,
    pub pinned: bool,
    /// `verified`, `digest_only`, `unchecked` or `unverifiable`.
    pub verification: String,
}

/// What the loop copies of an entry. Making text of it is left to the control thread.
pub(super) struct ListedEntry {
    name: Name,
    size: usize,
    hits: u64,
    fresh: Duration,
    idle: Duration,
    is_pinned: bool,
    verification: &'static str,
}

impl ListedEntry {
    pub(super) fn of(engine: &Engine, name: NameHash, slot: SlotId, now: Time) -> Self {
        let storage = &engine.cache.store.storage;
        let packet = storage.packet(slot);
        let usage = storage.usage(slot);
        Self {
            name: Name::from_components(storage.name(slot)),
            size: packet.wire.len(),
            hits: usage.hits,
            fresh: packet.fresh_until.since(now),
            idle: now.since(usage.last_used),
            is_pinned: engine.cache.pins.contains(&name),
            verification: label(engine.fill.verification.verifier.state(slot)),
        }
    }

    fn memory(&self) -> usize {
        size_of::<Self>() + self.name.as_bytes().len()
    }

    pub(super) fn report(self) -> EntryReport {
        EntryReport {
            name: self.name.to_string(),
            size: self.size,
            hits: self.hits,
            fresh_ms: self.fresh.as_millis() as u64,
            idle_ms: self.idle.as_millis() as u64,
            pinned: self.is_pinned,
            verification: self.verification.into(),
        }
    }
}

struct Page {
    prefix: Name,
    after: Option<Vec<u8>>,
    /// Once the page has been too full, the last name that it has room for.
    up_to: Option<Name>,
    entries: Vec<ListedEntry>,
    memory: usize,
}

impl Page {
    fn visit(engine: &mut Engine, page: &mut Self, slots: Range<u32>) {
        let store = &engine.cache.store;
        let now = kernel::now();
        for (hash, slot) in store.entries_in(slots) {
            let name = store.storage.name(slot);
            if page.up_to.as_ref().is_none_or(|last| name <= last.as_bytes())
                && page.after.as_deref().is_none_or(|after| name > after)
                && page.prefix.is_prefix_of(name)
            {
                page.push(ListedEntry::of(engine, hash, slot, now));
            }
        }
    }

    fn push(&mut self, entry: ListedEntry) {
        self.memory += entry.memory();
        self.entries.push(entry);
        if self.memory > if self.after.is_none() { FIRST_PAGE_BYTES } else { PAGE_BYTES } {
            let last = self.entries.len() * 2 / 3;
            self.up_to = Some(self.entries.select_nth_unstable_by(last, |a, b| a.name.cmp(&b.name)).1.name.clone());
            self.entries.truncate(last + 1);
            self.memory = self.entries.iter().map(ListedEntry::memory).sum();
        }
    }
}

/// In NDN's canonical order. `after` is an earlier page's `next`.
pub(super) async fn page(engine: &EngineHandle, prefix: Name, after: Option<String>) -> Result<EntryList> {
    let after = after.map(hex::decode).transpose()?;
    let page = Page { prefix, after, up_to: None, entries: Vec::new(), memory: 0 };
    let Page { mut entries, up_to, .. } = engine.sweep(page, Page::visit).await?;
    entries.sort_unstable_by(|a, b| a.name.cmp(&b.name));
    // An entry that was replaced during the sweep may have been seen in two slots.
    entries.dedup_by(|a, b| a.name == b.name);
    let next = up_to.map(|last| hex::encode(last.as_bytes()));
    Ok(EntryList { entries: entries.into_iter().map(ListedEntry::report).collect(), next })
}

/// Of the entries that were used lately, those with the most hits.
pub(super) async fn hot(engine: &EngineHandle) -> Result<EntryList> {
    let keep_hottest = |entries: &mut Vec<ListedEntry>| {
        entries.sort_by_key(|entry| Reverse(entry.hits));
        entries.truncate(HOT_SHOWN);
    };
    let visit = move |engine: &mut Engine, (entries, bar): &mut (Vec<ListedEntry>, Option<u64>), slots| {
        let store = &engine.cache.store;
        let now = kernel::now();
        for (name, slot) in store.entries_in(slots) {
            let usage = store.storage.usage(slot);
            if now.since(usage.last_used) < LATELY && bar.is_none_or(|bar| usage.hits > bar) {
                entries.push(ListedEntry::of(engine, name, slot, now));
            }
        }
        if entries.len() > 2 * HOT_SHOWN {
            keep_hottest(entries);
            *bar = entries.last().map(|coolest| coolest.hits);
        }
    };
    let (mut entries, _) = engine.sweep((Vec::new(), None), visit).await?;
    keep_hottest(&mut entries);
    Ok(EntryList { entries: entries.into_iter().map(ListedEntry::report).collect(), next: None })
}
