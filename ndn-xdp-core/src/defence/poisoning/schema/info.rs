//! Boost's INFO format, in which NFD, NLSR and ndn-cxx keep their settings: a key, a value, and perhaps a section in braces.

use std::{iter::Peekable, str::Chars};

use crate::{text, text::excerpt};

const MAX_DEPTH: usize = 16;

/// A line, and what is wrong there.
pub type Error = (usize, String);

#[derive(Default)]
pub struct InfoNode {
    pub key: String,
    pub value: String,
    pub line: usize,
    pub children: Vec<Self>,
}

impl InfoNode {
    pub fn error(&self, cause: impl AsRef<str>) -> Error {
        (self.line, format!("{}: {}", excerpt(&self.key), cause.as_ref()))
    }

    pub fn all(&self, key: &'static str) -> impl Iterator<Item = &Self> {
        self.children.iter().filter(move |child| child.key.eq_ignore_ascii_case(key))
    }

    pub fn optional(&self, key: &'static str) -> Result<Option<&Self>, Error> {
        match self.all(key).nth(1) {
            Some(second) => Err(second.error("it is given twice")),
            None => Ok(self.all(key).next()),
        }
    }

    pub fn required(&self, key: &'static str) -> Result<&Self, Error> {
        self.optional(key)?.ok_or_else(|| self.error(format!("it has no `{key}`")))
    }

    /// Refuses any other key, so that none is ignored in silence.
    pub fn allow_only(&self, keys: &[&str]) -> Result<(), Error> {
        match self.children.iter().find(|child| !keys.iter().any(|key| child.key.eq_ignore_ascii_case(key))) {
            Some(other) => Err(other.error(format!("it is not supported here (valid: {})", keys.join(", ")))),
            None => Ok(()),
        }
    }

    /// What its value stands for.
    pub fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T, Error> {
        let words: Vec<&str> = choices.iter().map(|choice| choice.0).collect();
        let index = text::choose("or unsupported value", &self.value, &words).map_err(|cause| self.error(cause))?;
        Ok(choices[index].1)
    }

    pub fn parsed<T>(&self, parse: impl FnOnce(&str) -> Result<T, String>) -> Result<T, Error> {
        parse(&self.value).map_err(|cause| self.error(cause))
    }
}

enum Token {
    Open,
    Close,
    Text(String),
}

/// Gives an entry that has the file's own as its children.
pub fn parse(text: &str) -> Result<InfoNode, Error> {
    // The sections that are open, around `section`.
    let mut outer = Vec::<InfoNode>::new();
    let mut section = InfoNode { line: 1, ..InfoNode::default() };
    let mut is_continued = false;
    for (line, source) in (1..).zip(text.lines()) {
        let fail = |cause: &str| (line, cause.to_owned());
        let mut chars = source.chars().peekable();
        let mut awaits_value = std::mem::take(&mut is_continued);
        while let Some(token) = next_token(&mut chars).map_err(fail)? {
            match (token, section.children.last_mut()) {
                (Token::Text(value), Some(entry)) if awaits_value => {
                    entry.value += &value;
                    is_continued =
                        chars.clone().filter(|next| !next.is_whitespace()).take_while(|&next| next != ';').eq(['\\']);
                    if is_continued {
                        break;
                    }
                }
                (Token::Text(key), _) if key.starts_with("#include") => {
                    return Err(fail("`#include` is not supported"));
                }
                (Token::Text(key), _) if key.starts_with('#') => {
                    return Err(fail("a comment starts with `;`, not `#`"));
                }
                (Token::Text(key), _) => {
                    section.children.push(InfoNode { key, line, ..InfoNode::default() });
                    awaits_value = true;
                    continue;
                }
                (Token::Open, _) if outer.len() >= MAX_DEPTH => {
                    return Err(fail(&format!("sections are nested more than {MAX_DEPTH} deep")));
                }
                (Token::Open, _) => {
                    let inner = section.children.pop().ok_or_else(|| fail("`{` follows no key"))?;
                    outer.push(std::mem::replace(&mut section, inner));
                }
                (Token::Close, _) => {
                    let around = outer.pop().ok_or_else(|| fail("`}` closes nothing"))?;
                    let inner = std::mem::replace(&mut section, around);
                    section.children.push(inner);
                }
            }
            awaits_value = false;
        }
    }
    if outer.is_empty() { Ok(section) } else { Err(section.error("its `{` is never closed")) }
}

/// Gives nothing at the end of the line, or at a comment.
fn next_token(chars: &mut Peekable<Chars<'_>>) -> Result<Option<Token>, &'static str> {
    while chars.next_if(|next| next.is_whitespace()).is_some() {}
    match chars.next_if(|next| "{};\"".contains(*next)) {
        Some('{') => return Ok(Some(Token::Open)),
        Some('}') => return Ok(Some(Token::Close)),
        Some('"') => return quoted(chars).map(|text| Some(Token::Text(text))),
        Some(_) => return Ok(None),
        None => {}
    }
    let mut word = String::new();
    while let Some(next) = chars.next_if(|&next| !next.is_whitespace() && next != ';') {
        word.push(if next == '\\' { escaped(chars) } else { next });
    }
    Ok((!word.is_empty()).then_some(Token::Text(word)))
}

fn quoted(chars: &mut Peekable<Chars<'_>>) -> Result<String, &'static str> {
    let mut text = String::new();
    loop {
        match chars.next().ok_or("a `\"` is never closed")? {
            '"' => return Ok(text),
            '\\' => text.push(escaped(chars)),
            other => text.push(other),
        }
    }
}

/// What a backslash stands for. Boost refuses an unknown escape; we keep it, so `\1` reads as `\\1` does.
fn escaped(chars: &mut Peekable<Chars<'_>>) -> char {
    match chars.next_if(|next| "\\\"'nrt".contains(*next)) {
        Some('n') => '\n',
        Some('r') => '\r',
        Some('t') => '\t',
        other => other.unwrap_or('\\'),
    }
}
