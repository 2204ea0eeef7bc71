//! Matching a pattern with a name. From the left, each item is tried on its longest run of components first.

use std::{cell::OnceCell, ops::Range};

use super::{Atom, Bounds, Group, Item, NameRegex};
use crate::{
    defence::poisoning::schema::{Steps, TooCostly},
    name,
};

type Found = Result<bool, TooCostly>;
/// What must also hold for a match to count.
type Then<'t, 'a> = &'t mut dyn FnMut(&mut Matcher<'a>) -> Found;

/// The encoded components of the whole name, and then of each group.
#[derive(Clone, Default)]
pub struct Captures(Vec<Vec<u8>>);

impl Captures {
    pub(super) fn get(&self, number: usize) -> &[u8] {
        self.0.get(number).map_or(&[], Vec::as_slice)
    }
}

impl NameRegex {
    pub fn is_match(&self, name: &[u8], steps: &mut Steps) -> Found {
        self.matches(name, &Captures::default(), steps)
    }

    /// `earlier` is what its references stand for.
    pub fn matches(&self, name: &[u8], earlier: &Captures, steps: &mut Steps) -> Found {
        Matcher::new(self, name, earlier, steps).run(&mut |_| Ok(true))
    }

    /// The match that ndn-cxx finds.
    pub fn first_match(&self, name: &[u8], steps: &mut Steps) -> Result<Option<Captures>, TooCostly> {
        let mut first = None;
        self.any_match(name, steps, &mut |captures, _| {
            first = Some(captures.clone());
            Ok(true)
        })?;
        Ok(first)
    }

    /// Whether `test` holds for any of the ways in which the name matches.
    pub fn any_match(
        &self,
        name: &[u8],
        steps: &mut Steps,
        test: &mut dyn FnMut(&Captures, &mut Steps) -> Found,
    ) -> Found {
        Matcher::new(self, name, &Captures::default(), steps).run(&mut |it| test(&it.captures(), it.steps))
    }
}

struct Matcher<'a> {
    regex: &'a NameRegex,
    name: &'a [u8],
    /// Where each component starts, and then where the last ends. Ranges below count components.
    starts: Vec<usize>,
    uris: Vec<OnceCell<String>>,
    /// For each set and component, whether they match, once that is known.
    known: Vec<Option<bool>>,
    /// What each group and each set matched last.
    group_ranges: Vec<Range<usize>>,
    set_ends: Vec<usize>,
    earlier: &'a Captures,
    steps: &'a mut Steps,
}

impl<'a> Matcher<'a> {
    fn new(regex: &'a NameRegex, name: &'a [u8], earlier: &'a Captures, steps: &'a mut Steps) -> Self {
        let starts: Vec<usize> = [0].into_iter().chain(name::components(name).map(|it| it.value.end())).collect();
        let count = starts.len() - 1;
        Self {
            regex,
            name,
            starts,
            uris: vec![OnceCell::new(); count],
            known: vec![None; regex.sets.len() * count],
            group_ranges: vec![0..0; regex.groups.len()],
            set_ends: vec![0; regex.sets.len()],
            earlier,
            steps,
        }
    }

    fn run(&mut self, then: Then<'_, 'a>) -> Found {
        let items = &self.regex.items[..];
        let whole = 0..self.uris.len();
        // Setting up has cost a step for each component.
        whole.clone().try_for_each(|_| self.steps.take())?;
        // A pattern that is not anchored is still tried at the name's start first.
        Ok(self.sequence(&items[1..], whole.clone(), then)?
            || items[0].len.max > 0 && self.sequence(items, whole, then)?)
    }

    /// Matches the items with the whole of `range`.
    fn sequence(&mut self, items: &'a [Item], range: Range<usize>, then: Then<'_, 'a>) -> Found {
        let Some((item, rest)) = items.split_first() else {
            return if range.is_empty() { then(self) } else { Ok(false) };
        };
        let Some(room) = range.len().checked_sub(item.len_of_rest.min) else { return Ok(false) };
        let shortest = item.len.min.max(range.len().saturating_sub(item.len_of_rest.max));
        let mut longest = item.len.max.min(room);
        if let Atom::Set(set) = item.atom {
            longest = self.run_of(set, range.start..range.start + longest)?;
        }
        for len in (shortest..=longest).rev() {
            self.steps.take()?;
            let middle = range.start + len;
            if self.item(item, range.start..middle, &mut |it| it.sequence(rest, middle..range.end, then))? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The range has a length that the item can have, and a set's components have been tested.
    fn item(&mut self, item: &'a Item, range: Range<usize>, then: Then<'_, 'a>) -> Found {
        match &item.atom {
            Atom::Any => then(self),
            Atom::Set(set) => {
                self.set_ends[*set] = range.end;
                then(self)
            }
            Atom::Reference(number) => Ok(self.bytes(range) == self.earlier.get(*number) && then(self)?),
            Atom::Group(group, items) if item.repeats == (Bounds { min: 1, max: 1 }) => {
                self.group_ranges[*group] = range.clone();
                self.sequence(items, range, then)
            }
            Atom::Group(group, items) => Ok(self.repeat((*group, items), item.repeats, range)? && then(self)?),
        }
    }

    /// Matches a repeated group with the whole of `range`. It captures its last repeat.
    fn repeat(&mut self, (group, items): (usize, &'a [Item]), repeats: Bounds, range: Range<usize>) -> Found {
        if range.is_empty() || repeats.max == 0 {
            return Ok(range.is_empty() && repeats.min == 0);
        }
        let left = Bounds { min: repeats.min.saturating_sub(1), max: repeats.max - 1 };
        // A repeat may also match nothing, but that helps only to reach the least number of them.
        for middle in (range.start + usize::from(left.min == 0)..=range.end).rev() {
            self.steps.take()?;
            self.group_ranges[group] = range.start..middle;
            if self.sequence(items, range.start..middle, &mut |_| Ok(true))?
                && self.repeat((group, items), left, middle..range.end)?
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// How many components at the start of `range` are in the set.
    fn run_of(&mut self, set: usize, range: Range<usize>) -> Result<usize, TooCostly> {
        for component in range.clone() {
            self.steps.take()?;
            if !self.is_in(set, component) {
                return Ok(component - range.start);
            }
        }
        Ok(range.len())
    }

    fn is_in(&mut self, set: usize, component: usize) -> bool {
        let place = set * self.uris.len() + component;
        let set = &self.regex.sets[set];
        let is_in = self.known[place].unwrap_or_else(|| {
            let uri = self.uri(component);
            set.members.iter().any(|member| member.as_ref().is_none_or(|it| it.is_match(uri))) != set.is_negated
        });
        self.known[place] = Some(is_in);
        is_in
    }

    fn bytes(&self, range: Range<usize>) -> &'a [u8] {
        &self.name[self.starts[range.start]..self.starts[range.end]]
    }

    fn uri(&self, component: usize) -> &str {
        self.uris[component].get_or_init(|| name::component_uri(self.bytes(component..component + 1)))
    }

    fn captures(&self) -> Captures {
        let groups = self.regex.groups.iter().zip(&self.group_ranges).map(|(group, range)| match *group {
            Group::Components => self.bytes(range.clone()).to_vec(),
            Group::Text { set, index } => name::generic(&[self.text_in(set, index).unwrap_or_default().as_bytes()]),
            Group::Optional => Vec::new(),
        });
        Captures([self.name.to_vec()].into_iter().chain(groups).collect())
    }

    fn text_in(&self, set: usize, index: usize) -> Option<&str> {
        let member = self.regex.sets[set].members.first()?.as_ref()?;
        Some(member.captures(self.uri(self.set_ends[set].checked_sub(1)?))?.get(index)?.as_str())
    }
}
