//! Reading a pattern's text.

use ndn_xdp_common::wire::MAX_NAME;
use regex_lite::RegexBuilder;

use super::{Atom, Bounds, ComponentSet, Group, Item, NameRegex, Piece, UNBOUNDED};
use crate::text::excerpt;

const MAX_TEXT: usize = 1024;
const MAX_DEPTH: usize = 16;
const MAX_COMPONENTS: usize = MAX_NAME / 2;
/// For the compiled expression of one component.
const MAX_COMPILED: usize = 16 << 10;

const NOTHING: Bounds = Bounds { min: 0, max: 0 };
const ONCE: Bounds = Bounds { min: 1, max: 1 };
const ANY_NUMBER: Bounds = Bounds { min: 0, max: UNBOUNDED };

struct Parser<'a> {
    rest: &'a str,
    sets: Vec<ComponentSet>,
    groups: Vec<Group>,
    references: Vec<usize>,
}

pub fn parse(text: &str) -> Result<NameRegex, String> {
    if text.len() > MAX_TEXT {
        return Err(format!("it is over the limit of {MAX_TEXT} bytes"));
    }
    if text.is_empty() {
        return Err("it is empty".into());
    }
    let start = text.starts_with('^');
    let end = text.ends_with('$');
    let mut parser = Parser::new(&text[usize::from(start)..text.len() - usize::from(end)]);
    let margin = |is_anchored: bool| Item::new(Atom::Any, if is_anchored { NOTHING } else { ANY_NUMBER });
    let mut items = vec![margin(start)];
    items.extend(parser.sequence(0)?);
    items.push(margin(end));
    if !parser.rest.is_empty() {
        return Err("unexpected `)`".into());
    }
    measure(&mut items);
    let Parser { sets, groups, references, .. } = parser;
    Ok(NameRegex { text: text.into(), items, sets, groups, references })
}

pub fn parse_template(text: &str) -> Result<Vec<Piece>, String> {
    let mut parser = Parser::new(text);
    let mut pieces = Vec::new();
    while !parser.rest.is_empty() {
        pieces.push(if parser.skip('\\') {
            Piece::Capture(parser.group_number()?)
        } else if parser.skip('<') {
            Piece::Literal(format!("/{}", parser.component_text()?).parse()?)
        } else {
            return Err("expected a reference such as \\1, or a component such as <KEY>".into());
        });
    }
    Ok(pieces)
}

/// Sets each item's `len_of_rest`, and gives the length of them all.
fn measure(items: &mut [Item]) -> Bounds {
    let mut total = NOTHING;
    for item in items.iter_mut().rev() {
        item.len_of_rest = total;
        total = Bounds { min: total.min.saturating_add(item.len.min), max: total.max.saturating_add(item.len.max) };
    }
    total
}

impl Item {
    fn new(mut atom: Atom, repeats: Bounds) -> Self {
        let each = match &mut atom {
            Atom::Any | Atom::Set(_) => ONCE,
            Atom::Group(_, items) => measure(items),
            Atom::Reference(_) => ANY_NUMBER,
        };
        let len = Bounds { min: each.min.saturating_mul(repeats.min), max: each.max.saturating_mul(repeats.max) };
        Self { atom, repeats, len, len_of_rest: NOTHING }
    }
}

impl<'a> Parser<'a> {
    fn new(text: &'a str) -> Self {
        Self { rest: text, sets: Vec::new(), groups: Vec::new(), references: Vec::new() }
    }

    fn skip(&mut self, expected: char) -> bool {
        self.rest.strip_prefix(expected).map(|rest| self.rest = rest).is_some()
    }

    /// Reads up to the end, or to a `)`.
    fn sequence(&mut self, depth: usize) -> Result<Vec<Item>, String> {
        let mut items = Vec::new();
        while let Some(next) = self.rest.chars().next().filter(|&next| next != ')') {
            self.skip(next);
            let groups_before = self.groups.len();
            let atom = self.atom(next, depth)?;
            let repeats = self.repeats()?;
            if repeats.min == 0 {
                self.groups[groups_before..].fill(Group::Optional);
            }
            if matches!(atom, Atom::Reference(_)) && repeats != ONCE {
                return Err("a repeated reference is not supported".into());
            }
            items.push(Item::new(atom, repeats));
        }
        Ok(items)
    }

    fn atom(&mut self, first: char, depth: usize) -> Result<Atom, String> {
        match first {
            '<' => self.single_component(),
            '[' => self.set(),
            '(' => self.group(depth + 1),
            '\\' => {
                let number = self.group_number()?;
                self.references.push(number);
                Ok(Atom::Reference(number))
            }
            '/' => Err("components stand in angle brackets; write /a/b as ^<a><b>".into()),
            other => Err(format!("unexpected `{other}`")),
        }
    }

    fn single_component(&mut self) -> Result<Atom, String> {
        let Some(member) = self.member()? else { return Ok(Atom::Any) };
        let set = self.sets.len();
        self.groups.extend((1..member.captures_len()).map(|index| Group::Text { set, index }));
        self.sets.push(ComponentSet { members: vec![Some(member)], is_negated: false });
        Ok(Atom::Set(set))
    }

    fn set(&mut self) -> Result<Atom, String> {
        let mut set = ComponentSet { members: Vec::new(), is_negated: self.skip('^') };
        while !self.skip(']') {
            if !self.skip('<') {
                return Err("after `[`, expected components in angle brackets and then `]`".into());
            }
            let member = self.member()?;
            self.groups.extend((1..member.as_ref().map_or(0, |it| it.captures_len())).map(|_| Group::Optional));
            set.members.push(member);
        }
        self.sets.push(set);
        Ok(Atom::Set(self.sets.len() - 1))
    }

    fn group(&mut self, depth: usize) -> Result<Atom, String> {
        if depth > MAX_DEPTH {
            return Err(format!("its groups are nested more than {MAX_DEPTH} deep"));
        }
        let index = self.groups.len();
        self.groups.push(Group::Components);
        let items = self.sequence(depth)?;
        if self.skip(')') { Ok(Atom::Group(index, items)) } else { Err("`(` is never closed".into()) }
    }

    fn member(&mut self) -> Result<Option<regex_lite::Regex>, String> {
        let text = self.component_text()?;
        let compile = |pattern: &str| {
            let compiled = RegexBuilder::new(pattern).size_limit(MAX_COMPILED).build();
            compiled.map_err(|error| format!("in `<{}>`, {error}", excerpt(text)))
        };
        if text.is_empty() {
            return Ok(None);
        }
        // First by itself, so that a stray `)` cannot close our own group.
        compile(text)?;
        compile(&format!("^(?:{text})$")).map(Some)
    }

    /// What follows a `<`, up to its `>`.
    fn component_text(&mut self) -> Result<&'a str, String> {
        let mut open = 1;
        let end = self.rest.find(|next: char| {
            open += i32::from(next == '<') - i32::from(next == '>');
            open == 0
        });
        let (text, rest) = self.rest.split_at(end.ok_or("`<` is never closed")?);
        self.rest = &rest[1..];
        Ok(text)
    }

    fn group_number(&mut self) -> Result<usize, String> {
        let rest = self.rest.trim_start_matches(|next: char| next.is_ascii_digit());
        let digits = &self.rest[..self.rest.len() - rest.len()];
        self.rest = rest;
        digits.parse().map_err(|_| "expected a group's number after `\\`".into())
    }

    fn repeats(&mut self) -> Result<Bounds, String> {
        for (sign, min, max) in [('?', 0, 1), ('*', 0, UNBOUNDED), ('+', 1, UNBOUNDED)] {
            if self.skip(sign) {
                return Ok(Bounds { min, max });
            }
        }
        if !self.skip('{') {
            return Ok(ONCE);
        }
        let (inside, rest) = self.rest.split_once('}').ok_or("`{` is never closed")?;
        self.rest = rest;
        let (min, max) = inside.split_once(',').unwrap_or((inside, inside));
        let number = |text: &str, absent: usize| if text.is_empty() { Some(absent) } else { text.parse().ok() };
        match number(min, 0).zip(number(max, UNBOUNDED)) {
            Some((least, _)) if least > MAX_COMPONENTS => Err(format!("no name has {least} components")),
            Some((least, most)) if least <= most && !(min.is_empty() && max.is_empty()) => {
                Ok(Bounds { min: least, max: most })
            }
            _ => Err(format!("{{{}}} is no number of repeats", excerpt(inside))),
        }
    }
}
