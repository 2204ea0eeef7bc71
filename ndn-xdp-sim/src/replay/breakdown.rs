//! Where each honest request is counted: in the whole, in its step of time, under its face and under its prefix.

use ndn_xdp_common::time::Time;
use ndn_xdp_core::{name, name::Name, text::excerpt};
use rustc_hash::FxHashMap;
use serde::Serialize;

use super::{Extent, Options};
use crate::{score::RequestCounts, trace::Record};

/// Steps of time, faces or prefixes.
const MAX_PARTS: usize = 10_000;
const OTHERS: &str = "(others)";

#[derive(Clone, Serialize)]
pub struct Ratios {
    /// Honest ones, as the ratios count.
    pub requests: u64,
    pub hits: u64,
    pub misses: u64,
    pub hit_ratio: f64,
    /// If the trace gives sizes.
    pub byte_hit_ratio: Option<f64>,
}

impl Ratios {
    pub(super) fn of(counts: &RequestCounts, has_sizes: bool) -> Self {
        Self {
            requests: counts.requests,
            hits: counts.hits,
            misses: counts.requests - counts.hits,
            hit_ratio: counts.hit_ratio(),
            byte_hit_ratio: has_sizes.then(|| counts.byte_hit_ratio()),
        }
    }
}

#[derive(Clone, Serialize)]
pub struct Moment {
    /// The end of the step, in seconds from the first request.
    pub time: f64,
    #[serde(flatten)]
    pub ratios: Ratios,
}

/// One face or one prefix.
#[derive(Clone, Serialize)]
pub struct Part {
    pub name: String,
    #[serde(flatten)]
    pub ratios: Ratios,
}

/// One request's index in each list of [`Counts`] that it belongs in.
#[derive(Clone, Copy, Default)]
pub struct Cells {
    is_measured: bool,
    step: Option<u32>,
    face: Option<u32>,
    prefix: Option<u32>,
}

#[derive(Clone, Default)]
pub struct Counts {
    pub all: RequestCounts,
    steps: Vec<RequestCounts>,
    faces: Vec<RequestCounts>,
    prefixes: Vec<RequestCounts>,
}

impl Counts {
    #[inline]
    pub fn add(&mut self, cells: &Cells, is_hit: bool, size: u32) {
        if cells.is_measured {
            self.all.add(is_hit, size);
        }
        let add_to = |list: &mut Vec<RequestCounts>, cell: Option<u32>| {
            if let Some(index) = cell.map(|index| index as usize) {
                list.resize(list.len().max(index + 1), RequestCounts::default());
                list[index].add(is_hit, size);
            }
        };
        add_to(&mut self.steps, cells.step);
        add_to(&mut self.faces, cells.face);
        add_to(&mut self.prefixes, cells.prefix);
    }
}

/// Faces or prefixes in the order of their first request. Those past the limit are counted together.
#[derive(Default)]
struct Labels {
    indexes: FxHashMap<Vec<u8>, u32>,
    texts: Vec<String>,
}

impl Labels {
    fn index_of(&mut self, key: &[u8], text: impl FnOnce() -> String) -> u32 {
        if let Some(&index) = self.indexes.get(key) {
            return index;
        }
        if self.indexes.len() < MAX_PARTS {
            self.indexes.insert(key.into(), self.texts.len() as u32);
            self.texts.push(text());
        } else if self.texts.len() == MAX_PARTS {
            self.texts.push(OTHERS.into());
        }
        self.texts.len() as u32 - 1
    }

    /// The busiest come first.
    fn parts(&self, counts: &[RequestCounts], has_sizes: bool) -> Vec<Part> {
        let part = |(name, counts): (&String, _)| Part { name: name.clone(), ratios: Ratios::of(counts, has_sizes) };
        let mut parts: Vec<Part> = self.texts.iter().zip(counts).map(part).collect();
        parts.sort_by_key(|part| std::cmp::Reverse(part.ratios.requests));
        parts
    }
}

pub struct Breakdown {
    warm_up: Option<Extent>,
    every: Option<Extent>,
    /// The number and the end of each step that has had an honest request.
    steps: Vec<(u64, Time)>,
    /// Of the latest request, which ends the last step.
    latest: Time,
    faces: Option<Labels>,
    /// With the number of components.
    prefixes: Option<(Labels, usize)>,
    is_measuring: bool,
    pub warm_up_requests: u64,
    pub attack_span: Option<[f64; 2]>,
}

fn seconds(time: Time) -> f64 {
    time.since(Time(0)).as_secs_f64()
}

/// A whole URL starts with two components that tell nothing: `https:` and an empty one.
fn split_scheme(components: &[u8]) -> (Option<&[u8]>, &[u8]) {
    let mut values = name::components(components).map(|component| component.value);
    match (values.next(), values.next()) {
        (Some(first), Some(second)) if first.of(components).ends_with(b":") && second.len == 0 => {
            (Some(first.of(components)), &components[second.end()..])
        }
        _ => (None, components),
    }
}

impl Breakdown {
    /// `requests` matters only to shares.
    pub fn new(options: &Options, requests: u64) -> Self {
        Self {
            warm_up: options.warm_up.map(|extent| extent.within(requests)),
            every: options.every.map(|extent| extent.within(requests)),
            steps: Vec::new(),
            latest: Time(0),
            faces: options.by_face.then(Labels::default),
            prefixes: options.by_prefix.map(|depth| (Labels::default(), depth)),
            is_measuring: false,
            warm_up_requests: 0,
            attack_span: None,
        }
    }

    pub fn is_warming_up(&self, index: u64, at: Time) -> bool {
        match self.warm_up {
            Some(Extent::Requests(requests)) => index < requests,
            Some(Extent::Time(length)) => at.since(Time(0)) < length,
            _ => false,
        }
    }

    /// `index` counts the requests before this one. The series shows the warm-up too.
    #[inline]
    pub fn cells_of(&mut self, record: &Record<'_>, index: u64) -> Cells {
        let is_plain = self.is_measuring && self.every.is_none() && self.faces.is_none() && self.prefixes.is_none();
        if is_plain && !record.is_attack {
            Cells { is_measured: true, ..Cells::default() }
        } else {
            self.find_cells(record, index)
        }
    }

    fn find_cells(&mut self, record: &Record<'_>, index: u64) -> Cells {
        self.latest = record.at;
        let is_warming_up = self.is_warming_up(index, record.at);
        self.warm_up_requests += u64::from(is_warming_up);
        if record.is_attack {
            self.attack_span.get_or_insert([seconds(record.at); 2])[1] = seconds(record.at);
            return Cells::default();
        }
        let step = self.every.and_then(|every| self.step_of(every, index, record.at));
        if is_warming_up {
            return Cells { step, ..Cells::default() };
        }
        self.is_measuring = true;
        let face_name = || excerpt(&String::from_utf8_lossy(record.face_name));
        let face = self.faces.as_mut().map(|faces| faces.index_of(record.face_name, face_name));
        let prefix = self.prefixes.as_mut().map(|(prefixes, depth)| {
            let (scheme, path) = split_scheme(record.components);
            let end = name::components(path).take(*depth).last().map_or(0, |last| last.value.end());
            prefixes.index_of(&record.components[..record.components.len() - path.len() + end], || {
                let scheme = scheme.map(|scheme| format!("{}/", excerpt(&String::from_utf8_lossy(scheme))));
                format!("{}{}", scheme.unwrap_or_default(), Name::from_components(&path[..end]))
            })
        });
        Cells { is_measured: true, step, face, prefix }
    }

    fn step_of(&mut self, every: Extent, index: u64, at: Time) -> Option<u32> {
        let step = match every {
            Extent::Time(length) => {
                let length = Time(0).after(length).0.max(1);
                (at.0 / length, Time((at.0 / length + 1).saturating_mul(length)))
            }
            Extent::Requests(requests) => (index / requests.max(1), at),
            Extent::Percent(_) => return None,
        };
        self.steps.pop_if(|last| last.0 == step.0);
        if self.steps.len() > MAX_PARTS {
            return None;
        }
        self.steps.push(step);
        Some(self.steps.len() as u32 - 1)
    }

    /// Gives what the user should know of the figures.
    pub fn finish(&self) -> Result<Vec<String>, String> {
        if self.steps.len() > MAX_PARTS {
            return Err(format!("--every makes more steps than the limit of {MAX_PARTS}; take a longer one"));
        }
        if !self.is_measuring && self.warm_up.is_some() {
            return Err("no honest request comes after the warm-up, so nothing is measured".into());
        }
        if !self.is_measuring {
            return Ok(vec!["every request is marked as an attack, so the hit ratios mean nothing".into()]);
        }
        let lists = [("faces", self.faces.as_ref()), ("prefixes", self.prefixes.as_ref().map(|prefixes| &prefixes.0))];
        let overfull = lists.into_iter().filter(|(_, labels)| labels.is_some_and(|it| it.texts.len() > MAX_PARTS));
        Ok(overfull
            .map(|(what, _)| format!("the {what} after the first {MAX_PARTS} are counted as {OTHERS}"))
            .collect())
    }

    pub fn over_time(&self, counts: &Counts, has_sizes: bool) -> Vec<Moment> {
        let moment = |(step, counts): (&(u64, Time), _)| Moment {
            time: seconds(step.1.min(self.latest)),
            ratios: Ratios::of(counts, has_sizes),
        };
        self.steps.iter().zip(&counts.steps).map(moment).collect()
    }

    pub fn by_face(&self, counts: &Counts, has_sizes: bool) -> Vec<Part> {
        self.faces.as_ref().map_or(Vec::new(), |faces| faces.parts(&counts.faces, has_sizes))
    }

    pub fn by_prefix(&self, counts: &Counts, has_sizes: bool) -> Vec<Part> {
        self.prefixes.as_ref().map_or(Vec::new(), |(prefixes, _)| prefixes.parts(&counts.prefixes, has_sizes))
    }
}
