//! A pattern and a template, as they are after parsing.

use crate::name::Name;

pub(super) const UNBOUNDED: usize = usize::MAX;

#[derive(Clone)]
pub struct NameRegex {
    pub(super) text: String,
    /// They match the whole name. The first stands for what may come before the pattern, and the last for what may follow.
    pub(super) items: Vec<Item>,
    pub(super) sets: Vec<ComponentSet>,
    /// Group 1 is first.
    pub(super) groups: Vec<Group>,
    pub(super) references: Vec<usize>,
}

#[derive(Clone)]
pub(super) struct Item {
    pub(super) atom: Atom,
    pub(super) repeats: Bounds,
    /// How many components it can match, and how many the items after it in its sequence can.
    pub(super) len: Bounds,
    pub(super) len_of_rest: Bounds,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Bounds {
    pub(super) min: usize,
    pub(super) max: usize,
}

#[derive(Clone)]
pub(super) enum Atom {
    Any,
    /// An index of `sets`.
    Set(usize),
    /// An index of `groups`.
    Group(usize, Vec<Item>),
    Reference(usize),
}

/// `<a>`, `[<a><b>]` or `[^<a><b>]`. Each member is an ordinary regular expression for a component's URI.
#[derive(Clone)]
pub(super) struct ComponentSet {
    /// None matches any component.
    pub(super) members: Vec<Option<regex_lite::Regex>>,
    pub(super) is_negated: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Group {
    Components,
    /// Part of one component, as in `<(.*)\.jpg>`.
    Text {
        set: usize,
        index: usize,
    },
    /// A match need not pass through it. ndn-cxx then gives what it held for an earlier name.
    Optional,
}

#[derive(Clone, PartialEq, Eq)]
pub(super) enum Piece {
    Literal(Name),
    Capture(usize),
}
