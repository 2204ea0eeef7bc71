//! GML, as the Internet Topology Zoo, networkx and igraph write it.

use super::{
    ParseError, Topology,
    attributes::{Attributes, Element},
};
use crate::text::{excerpt, line_at};

const MAX_DEPTH: usize = 100;

pub fn is_gml(text: &str) -> bool {
    let mut tokens = Tokens { text, at: 0 }.take(64).map(|token| token.1).peekable();
    while let Some(token) = tokens.next() {
        if token.eq_ignore_ascii_case("graph") && tokens.peek() == Some(&"[") {
            return true;
        }
    }
    false
}

/// Words, brackets and quoted strings, each with its offset.
struct Tokens<'a> {
    text: &'a str,
    at: usize,
}

impl<'a> Iterator for Tokens<'a> {
    type Item = (usize, &'a str);

    fn next(&mut self) -> Option<Self::Item> {
        let mut rest = self.text[self.at..].trim_start();
        while rest.starts_with('#') {
            rest = rest.split_once('\n').map_or("", |(_, next)| next.trim_start());
        }
        let len = match rest.chars().next()? {
            '[' | ']' => 1,
            '"' => rest[1..].find('"').map_or(rest.len(), |end| end + 2),
            _ => rest.find(|c: char| c.is_whitespace() || "[]\"".contains(c)).unwrap_or(rest.len()),
        };
        let start = self.text.len() - rest.len();
        self.at = start + len;
        Some((start, &rest[..len]))
    }
}

pub fn parse(text: &str) -> Result<Topology, ParseError> {
    let at = |offset: usize, cause: String| (Some(line_at(text, offset)), cause);
    let mut tokens = Tokens { text, at: 0 };
    let mut open = Vec::<String>::new();
    let (mut nodes, mut edges) = (Vec::<Element>::new(), Vec::<Element>::new());
    while let Some((offset, key)) = tokens.next() {
        if key == "]" {
            open.pop().ok_or_else(|| at(offset, "this `]` closes nothing".into()))?;
            continue;
        }
        let value = tokens.next().filter(|value| value.1 != "]" && key.starts_with(char::is_alphabetic));
        let (_, value) =
            value.ok_or_else(|| at(offset, format!("expected a key and a value at `{}`", excerpt(key))))?;
        if value == "[" {
            if open.len() == MAX_DEPTH {
                return Err(at(offset, format!("its lists nest deeper than the limit of {MAX_DEPTH}")));
            }
            open.push(key.to_lowercase());
        }
        let elements = match &open[..] {
            [graph, kind] if graph == "graph" && kind == "node" => &mut nodes,
            [graph, kind] if graph == "graph" && kind == "edge" => &mut edges,
            _ => continue,
        };
        match elements.last_mut() {
            Some(element) if value != "[" => element.attributes.push((key.into(), unquoted(value))),
            _ => elements.push(Element { offset, attributes: Attributes::new() }),
        }
    }
    if !open.is_empty() {
        return Err(at(text.len(), "a list is not closed; is the file cut short?".into()));
    }
    super::attributes::build("GML", &nodes, &edges).map_err(|(offset, cause)| at(offset, cause))
}

/// GML writes what is not ASCII as XML does.
fn unquoted(value: &str) -> String {
    let mut parts = value.trim_matches('"').split('&');
    let mut text = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let entity = part.split_once(';').and_then(|(name, rest)| {
            let named = [("amp", '&'), ("quot", '"'), ("lt", '<'), ("gt", '>')].into_iter().find(|it| it.0 == name);
            let numbered = || char::from_u32(name.strip_prefix('#')?.parse().ok()?);
            Some((named.map(|it| it.1).or_else(numbered)?, rest))
        });
        let (first, rest) = entity.unwrap_or(('&', part));
        text.push(first);
        text.push_str(rest);
    }
    text
}
